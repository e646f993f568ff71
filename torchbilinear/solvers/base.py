"""The solver interface: the settings that all methods share, and the call."""

from collections.abc import Callable
from typing import Any, Literal, TypedDict, cast

from torch.compiler import is_dynamo_compiling

from torchbilinear import _checks as checks
from torchbilinear._compiling import compilable, uncompiled
from torchbilinear._tensors import Array, full_precision
from torchbilinear.initializers.base import knows_the_model
from torchbilinear.initializers.default import Default
from torchbilinear.linalg.inner_products import InnerProduct
from torchbilinear.operators import Operator
from torchbilinear.operators.base import space_of
from torchbilinear.operators.signature import is_quadratic
from torchbilinear.priors.applying import Prior, checked_prior
from torchbilinear.solvers import schedules
from torchbilinear.solvers.driver import loop
from torchbilinear.solvers.driver.method import Method
from torchbilinear.solvers.driver.progress import reporting
from torchbilinear.solvers.driver.state import State
from torchbilinear.solvers.driver.stopping import Stopping, stopping_for
from torchbilinear.solvers.inputs import (
    Init,
    Inputs,
    read_inputs,
    unchecked_if_underdetermined,
    warn_if_underdetermined,
)
from torchbilinear.solvers.objective import Objective, Point
from torchbilinear.solvers.objective.data_term import LossName, checked_loss
from torchbilinear.solvers.objective.pinning import with_pinned_scale
from torchbilinear.solvers.objective.scaling import ScaledProblem, Terms
from torchbilinear.solvers.solution import Callback, Finding, Iterate, Solution, with_findings

__all__ = ["Objective", "Options", "Point", "Solver", "State"]
"""All that a method imports."""

Backward = Literal["unrolled", "checkpoint", "implicit"]


class Options(TypedDict, total=False):
    """The keywords of `Solver`, which every method passes on."""

    tol: float | None
    patience: int | None
    init: Callable[..., Any] | None
    backward: Backward
    fixed: Literal["h", "x"] | None
    loss: LossName
    penalty: schedules.Schedule
    metric_h: InnerProduct | None
    metric_x: InnerProduct | None
    prior_h: Prior | None
    prior_x: Prior | None


class Solver(Method):
    """Minimises ½‖op(h, x) − y‖² + ½λ(⟨h, H_h h⟩ + ⟨x, H_x x⟩), sample by sample.

    A method subclasses it and defines `update`, and `init_state` if it remembers anything. Batches,
    stopping, history, priors and gradients come from the loop.

    Args:
        max_iter: The most iterations.
        tol: The relative residual at which a sample has converged; by default 1e-5 in single
            precision and 1e-12 in double. With that default, slow samples go on a little further.
            With 0 the solver has fixed depth: it runs all `max_iter` iterations, takes no decision
            on the host, and works with `torch.compile(fullgraph=True)`.
        patience: A sample stalls after this many iterations without a change of its residual;
            None for never.
        init: The initializer for calls that give no start; by default the model's own, or else
            `Spectral`.
        backward: How gradients are found. "unrolled" records every iteration, "checkpoint"
            recomputes each one, and "implicit" differentiates the optimality condition.
        fixed: "h" or "x" holds that factor at the value that `init` gives: a pair, or a start of
            your own.
        loss: "squares" (or "intensity") is the squared norm above. "amplitude", "poisson" or one
            of `tb.losses` takes its place. The default is "amplitude" for phase retrieval.
            "robust" is that default under the weights 3/(2 + e²/s²) for the errors e, whose scale s
            is fitted too. It resists gross errors in up to a third of the measurements.
        penalty: λ, relative to the mean curvature of the data term, or a function of the
            iteration that gives it.
        metric_h, metric_x: The inner products H of the penalty; Euclidean by default. They also
            precondition the steps.
        prior_h, prior_x: One of `tb.priors`, a `denoiser(x, sigma)`, any module or function that
            the factor passes through after each step, or a list of those. A weight of None follows
            the residual. If only one factor has a penalty, the other keeps its norm: that of its
            value in `init`, or else a root mean square of 1.

    >>> import torchbilinear as tb
    >>> class Steepest(Solver):
    ...     def update(self, objective, state, k):
    ...         gradient = objective.gradient(state.point)
    ...         direction = -objective.preconditioner(state.point)(gradient)
    ...         slope = tb.linalg.dot(gradient, direction)
    ...         return tb.solvers.State(objective.line_search(state.point, direction, slope))
    >>> op, y, h, x = tb.problems.bilinear_equations(8, 4, 64)
    >>> bool(Steepest(500)(op, y).converged)
    True
    """

    #: The values of `backward` that suit the method.
    backward_modes: tuple[Backward, ...] = ("unrolled", "checkpoint", "implicit")

    def __init__(
        self,
        max_iter: int,
        *,
        tol: float | None = None,
        patience: int | None = 10,
        init: Callable[..., Any] | None = None,
        backward: Backward = "unrolled",
        fixed: Literal["h", "x"] | None = None,
        loss: LossName = None,
        penalty: schedules.Schedule = 0.0,
        metric_h: InnerProduct | None = None,
        metric_x: InnerProduct | None = None,
        prior_h: Prior | None = None,
        prior_x: Prior | None = None,
    ) -> None:
        super().__init__()
        self.max_iter = checks.count(max_iter, "max_iter", 0)
        self.tol = None if tol is None else checks.number(tol, "tol")
        self.patience = None if patience is None else checks.count(patience, "patience")
        self.init = Default() if init is None else checks.function(init, "init")
        self.fixed = checks.choice(fixed, "fixed", (None, "h", "x"))
        self.loss = checked_loss(loss)
        self.penalty = schedules.checked(penalty, "penalty")
        self.metric_h, self.metric_x = metric_h, metric_x
        self.prior_h, self.prior_x = (
            checked_prior(prior_h, "prior_h"),
            checked_prior(prior_x, "prior_x"),
        )
        for name, metric in _per_factor(self, "metric").items():
            checks.instance(metric, f"metric_{name}", InnerProduct)
        _per_factor(self, "prior")
        self.backward = checked_backward(self, backward)

    def forward(
        self,
        op: Operator,
        y: Array,
        init: Init | None = None,
        *,
        weights: Array | None = None,
        callback: Callback | None = None,
        progress: bool = False,
        backward: Backward | None = None,
    ) -> Solution:
        """Solve op(h, x) = y for y (..., *op.y_shape).

        Args:
            init: An initializer, an earlier `Solution` or a pair (h, x), in which None is zero.
                For a quadratic operator, x alone serves.
            weights: w ≥ 0, broadcastable to y, for the loss ½Σ w|op(h, x) − y|².
            callback: Called with an `Iterate` at the start and after each iteration.
            progress: Show a progress bar.
            backward: Replaces the solver's setting for this call.
        """
        if is_dynamo_compiling():
            options: Any = {"init": init, "weights": weights, "backward": backward}
            if progress or not self._has_fixed_cost:
                return _adaptive(self, op, y, callback=callback, progress=progress, **options)
            solution, iterates = _recorded(self, op, y, callback is not None, **options)
            for iterate in iterates:
                cast(Callback, callback)(iterate)
            return solution
        backward = self.backward if backward is None else checked_backward(self, backward)
        inputs = read_inputs(op, y, init, weights, strict=self.tol != 0)
        metrics, priors = _per_factor(self, "metric"), _per_factor(self, "prior")
        if is_quadratic(op) and (self.fixed or "h" in metrics or "h" in priors):
            raise ValueError("fixed, metric_h and prior_h must be None for a quadratic operator")
        regularised = self.regularises or has_penalty(self) or (self.convex and metrics)
        if priors:
            findings = unchecked_if_underdetermined(inputs, self.fixed)
        else:
            findings = Finding(0) if regularised else warn_if_underdetermined(inputs, self.fixed)
        with reporting(callback, progress, type(self).__name__, self.max_iter) as report:
            return with_findings(run(self, inputs, backward, report), findings)

    @property
    def _has_fixed_cost(self) -> bool:
        """Whether the operations of a call do not depend on the values of its tensors."""
        return self.tol == 0

    def extra_repr(self) -> str:
        return f"max_iter={self.max_iter}, tol={self.tol}"


_adaptive = uncompiled(Solver.forward)


@compilable
def _recorded(
    solver: Solver, op: Operator, y: Array, every: bool, **options: Any
) -> tuple[Solution, list[Iterate]]:
    """The solution, and `every` iterate for a callback, whose effects a graph could not hold."""
    iterates: list[Iterate] = []
    callback = iterates.append if every else None
    return Solver.forward(solver, op, y, callback=callback, **options), iterates


def run(
    solver: Solver,
    inputs: Inputs,
    backward: Backward = "unrolled",
    callback: Callback | None = None,
    stopping: Stopping | None = None,
) -> Solution:
    """A solver's call on checked inputs. `stopping` takes the place of its own rule."""
    if solver.fixed and callable(init := inputs.start or solver.init) and knows_the_model(init):
        inputs = inputs._replace(start=inputs.guess(init))
    penalised = has_penalty(solver) or type(solver).penalty_at is not Method.penalty_at
    if own := _per_factor(solver, "prior"):
        inputs = inputs.with_priors({n: checked_prior(p, f"prior_{n}") for n, p in own.items()})
        if not (solver.fixed or has_penalty(solver)):
            inputs = with_pinned_scale(inputs, solver.init, may_read=solver.tol != 0)
    robust, metrics = solver.loss == "robust", _per_factor(solver, "metric")
    loss = "squares" if robust and solver.convex else solver.loss
    terms = Terms(solver.fixed, loss, robust, penalised, metrics)
    stopping = stopping or stopping_for(inputs, solver.tol, solver.patience, solver.convex)
    if (space := space_of(inputs.op)).is_shared:
        space.processes.require_equal(
            **{"the solver": type(solver).__name__, "the use of a penalty": penalised},
            max_iter=solver.max_iter,
            tol=stopping.tol,
            patience=stopping.patience,
            fixed=solver.fixed,
            loss=loss if loss is None or isinstance(loss, str) else type(loss).__name__,
        )
    with full_precision(inputs.y.device):
        return loop.run(solver, ScaledProblem(inputs, terms), stopping, backward, callback)


def has_penalty(solver: Solver) -> bool:
    return not isinstance(solver.penalty, float | int) or solver.penalty > 0


def checked_backward(solver: Solver, backward: Backward) -> Backward:
    return checks.choice(backward, f"backward, for {type(solver).__name__},", solver.backward_modes)


def _per_factor(solver: Solver, kind: str) -> dict[str, Any]:
    given = {name: getattr(solver, f"{kind}_{name}") for name in "hx"}
    if solver.fixed and given[solver.fixed] is not None:
        raise ValueError(f"{kind}_{solver.fixed} must be None, as fixed={solver.fixed!r}")
    return {name: value for name, value in given.items() if value is not None}

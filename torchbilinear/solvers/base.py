"""The solver interface: the settings that all methods share, and the call."""

from collections.abc import Callable
from typing import Any, Literal, TypedDict

from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._tensors import Array, full_precision
from torchbilinear.initializers.default import Default
from torchbilinear.linalg.inner_products import InnerProduct
from torchbilinear.linalg.module import Recorded
from torchbilinear.linalg.vectors import epsilon
from torchbilinear.operators.base import Curvature, Operator
from torchbilinear.priors import as_prior
from torchbilinear.solvers import schedules
from torchbilinear.solvers.inputs import Init, Inputs, read_inputs, warn_if_underdetermined
from torchbilinear.solvers.loop import run
from torchbilinear.solvers.misfit import LossName, checked_loss, resolved
from torchbilinear.solvers.monitor import Pace, Stopping
from torchbilinear.solvers.objective import Objective, Point
from torchbilinear.solvers.problem import Problem
from torchbilinear.solvers.regularisation import Prior
from torchbilinear.solvers.reporting import reporting
from torchbilinear.solvers.solution import Callback, Solution
from torchbilinear.solvers.state import State, where

Backward = Literal["unrolled", "checkpoint", "implicit"]

_SINGLE_TOL, _DOUBLE_TOL = 1e-5, 1e-12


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


class Solver(Recorded):
    """Minimises ½‖op(h, x) − y‖² + ½λ(⟨h, H_h h⟩ + ⟨x, H_x x⟩), sample by sample.

    Args:
        max_iter: The most iterations.
        tol: The relative residual at which a sample has converged; by default 1e-5 in single
            precision and 1e-12 in double. With that default, slow samples go on a little further.
            With 0 the solver has fixed depth: it runs all `max_iter` iterations and never reads a
            value back from the device.
        patience: A sample stalls after this many iterations without a change of its residual;
            None for never.
        init: The initializer for calls that give no start; by default `Spectral`, and
            `BackProjection` for calibration.
        backward: How gradients are found. "unrolled" records every iteration, "checkpoint"
            recomputes each one, and "implicit" differentiates the optimality condition.
        fixed: "h" or "x" holds that factor at the value that the call's `init` gives.
        loss: "squares" (or "intensity") is the squared norm above. "amplitude", "poisson" or one
            of `tb.losses` takes its place. The default is "amplitude" for phase retrieval.
        penalty: λ, relative to the mean curvature of the data term, or a function of the
            iteration that gives it.
        metric_h, metric_x: The inner products H of the penalty; Euclidean by default. They also
            precondition the steps.
        prior_h, prior_x: A module or function that the factor passes through after each step,
            a `denoiser(x, sigma)`, or a constraint or proximal map from `tb.priors`.
    """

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
        self.prior_h, self.prior_x = prior_h, prior_x
        for name, metric in self._per_factor("metric").items():
            checks.instance(metric, f"metric_{name}", InnerProduct)
        for name, prior in self._per_factor("prior").items():
            checks.function(prior, f"prior_{name}")
        self.backward = self._checked_backward(backward)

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
        backward = self.backward if backward is None else self._checked_backward(backward)
        init = self.init if init is None else init
        inputs = read_inputs(op, y, init, weights, strict=self.tol != 0)
        if op._quadratic and any(z is not None for z in (self.fixed, self.metric_h, self.prior_h)):
            raise ValueError("fixed, metric_h and prior_h must be None for a quadratic operator")
        if not (
            self._has_penalty
            or self._per_factor("prior")
            or (self._convex and self._per_factor("metric"))
        ):
            warn_if_underdetermined(inputs, self.fixed, stacklevel=5)
        with reporting(callback, progress, type(self).__name__, self.max_iter) as report:
            return self._run(inputs, init, backward, report)

    def _start(self, objective: Objective, point: Point) -> State:
        return State(point)

    def _step(self, objective: Objective, state: State, k: int) -> State:
        raise NotImplementedError(f"{type(self).__name__} is not a method; use a subclass")

    def _frozen(self, moved: Tensor, new: State, old: State) -> State:
        # The monitor freezes the results. Freezing the whole state matters only to gradients,
        # which a sample left to run into overflow would poison.
        return where(moved, new, old) if new.point.z.requires_grad else new

    def _finished(self, solution: Solution, state: State, problem: Problem) -> Solution:
        return solution

    #: Whether the method minimises something of its own, so that its last iterate is its best.
    _convex = False

    def _separable(self, state: State) -> bool:
        """Whether samples can be cut from this state, as all its tensors start with the batch."""
        return not (self._convex or self._per_factor("prior") or self._per_factor("metric"))

    #: A method's own rule for the curvature, as a function of the operator and y (..., M).
    _curvature: Callable[[Operator, Tensor], Curvature] | None = None

    def _run(
        self,
        inputs: Inputs,
        init: Init,
        backward: Backward,
        callback: Callback | None,
        budget: Tensor | int | None = None,
        pace: Pace | None = None,
    ) -> Solution:
        with full_precision(inputs.y.device):
            problem = Problem(
                inputs,
                fixed=self.fixed,
                metrics=self._per_factor("metric"),
                priors={name: as_prior(each) for name, each in self._per_factor("prior").items()},
                penalised=self._penalised,
                loss=resolved(self.loss, inputs.op),
                curvature=self._curvature,
            )
            stopping = self._stopping(inputs, self.max_iter if budget is None else budget, pace)
            return run(self, problem, lambda: inputs.start(init), stopping, backward, callback)

    def _stopping(self, inputs: Inputs, budget: int | Tensor, pace: Pace | None) -> Stopping:
        tol = aim = self.tol
        if tol is None or aim is None:
            # Data in mixed precision are solved in double, but owe no more than single allows.
            aim = _SINGLE_TOL if epsilon(inputs.y) > _DOUBLE_TOL else _DOUBLE_TOL
            tol = _SINGLE_TOL if inputs.single else aim
            aim = aim if self.patience else tol
        # The margin covers the drift of the carried residual from the true one.
        target = aim - min(aim / 2, 8 * epsilon(inputs.y))
        thorough = self.tol is None and self.patience is not None and not self._convex
        return Stopping(tol, target, self.patience if tol else None, budget, thorough, pace)

    def _penalty(self, k: int) -> float | Tensor:
        return schedules.at(self.penalty, k)

    @property
    def _has_penalty(self) -> bool:
        return not isinstance(self.penalty, float) or self.penalty > 0

    @property
    def _penalised(self) -> bool:
        """Whether any step has a penalty, be it the method's own."""
        return self._has_penalty

    def _per_factor(self, kind: str) -> dict[str, Any]:
        given = {name: getattr(self, f"{kind}_{name}") for name in "hx"}
        if self.fixed and given[self.fixed] is not None:
            raise ValueError(f"{kind}_{self.fixed} must be None, as fixed={self.fixed!r}")
        return {name: value for name, value in given.items() if value is not None}

    def _checked_backward(self, backward: Backward) -> Backward:
        checks.choice(backward, "backward", ("unrolled", "checkpoint", "implicit"))
        if backward == "implicit" and self._per_factor("prior"):
            raise ValueError(
                'backward must be "unrolled" or "checkpoint" for a solver with a prior, '
                'got "implicit"'
            )
        return backward

    def extra_repr(self) -> str:
        return f"max_iter={self.max_iter}, tol={self.tol}"

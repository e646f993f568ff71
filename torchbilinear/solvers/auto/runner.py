"""Running solvers for `solve`, on some samples of a batch and within their budget."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from torchbilinear.linalg.memo import remembered
from torchbilinear.linalg.vectors import epsilon
from torchbilinear.operators.wrappers.whitened import levelled
from torchbilinear.solvers import thresholds
from torchbilinear.solvers.base import Solver, run
from torchbilinear.solvers.diagnosis import bounds
from torchbilinear.solvers.driver.stopping import Plateau, Rate, stopping_for
from torchbilinear.solvers.driver.subset import Subset
from torchbilinear.solvers.inputs import Inputs
from torchbilinear.solvers.methods.conjugate_gradient import ConjugateGradient
from torchbilinear.solvers.methods.continuation import Continuation
from torchbilinear.solvers.methods.dense_cg import DenseConjugateGradient
from torchbilinear.solvers.methods.kaczmarz import Kaczmarz
from torchbilinear.solvers.methods.levenberg_marquardt import LevenbergMarquardt, samples_at_once
from torchbilinear.solvers.objective.data_term import LossName
from torchbilinear.solvers.objective.jacobian import suits_dense_factorisation
from torchbilinear.solvers.solution import Callback, Solution, Status

UNLIMITED = 2**62
"""A solver's own `max_iter`, where the runner's limit ends its run."""

_SQUARES = ("squares", "intensity")
_DENSE = DenseConjugateGradient(UNLIMITED, loss="squares")


class Runner(NamedTuple):
    """Runs solvers on the inputs, and keeps one `Solution` for the whole batch.

    Attributes:
        limit: The most iterations since the start of `solve`, for all samples or each (...).
        tol, loss, callback: As for a solver.
        stops_at_noise: Whether a fit may end at the statistical error, before it stalls.
    """

    inputs: Inputs
    limit: Tensor | int
    tol: float | None
    loss: LossName
    callback: Callback | None
    stops_at_noise: bool = False

    def attempt(self, solver: Solver | None = None, rate: Rate | None = None) -> Solution:
        """Run a solver from the inputs' start, and descend from there to a minimum of the loss.

        The solver is conjugate gradients by default. It gives way to the descent once it is slower
        than `rate`. A sample on which the descent is slow too ends with the status `MAX_ITER`.
        """
        if solver is None:
            is_final = _loss_of(self, self.loss) == self.final_loss
            solver = self._finisher() if is_final else self.descent()
        solution = self.run(solver, rate or thresholds.DESCENT_RATE)
        if all_converged(solution):
            return solution
        return self.completed(solution, solver)

    def completed(self, solution: Solution, solver: Solver) -> Solution:
        """The solution that the solver left, taken on to a minimum of the final loss."""
        if not _ends_as_descent(self, solver, self.final_loss):
            rate, loss = thresholds.DESCENT_RATE, _loss_of(self, self.loss)
            if loss != self.final_loss and not _ends_as_descent(self, solver, loss):
                # Far from the answer, the amplitude loss has fewer local minima than least squares.
                far = ~self._is_on_plateau(solution)
                solution = self._resumed(solution, far, lambda part: part.run(part.descent(), rate))
            solution = self._resumed(solution, True, lambda part: part.run(part._finisher(), rate))
        return self._with_qr_steps(solution)

    def descended(self, solution: Solution, wanted: Tensor | bool = True) -> Solution:
        """Descend to a minimum of the loss from the wanted samples, whatever their status."""
        return self.continued(solution, wanted, lambda part: part.attempt(part._finisher()))

    def measured(self, solution: Solution, wanted: Tensor | bool = True) -> Solution:
        """The solution with its residual and its status on these inputs."""
        still = self._replace(limit=0)
        return still.continued(solution, wanted, lambda part: part.run(part.descent(), None))

    def finished(self, solution: Solution) -> Solution:
        """The solution after its slow samples have had all the iterations that are left."""
        slow = solution.status == Status.MAX_ITER
        return self._resumed(solution, slow, lambda part: part.run(part._finisher(), None))

    def continued(
        self, solution: Solution, wanted: Tensor | bool, go_on: Callable[["Runner"], Solution]
    ) -> Solution:
        """The solution after `go_on` has run for the wanted samples, starting where they are."""
        if not (wanted := solution.residual.isfinite() & wanted).any():
            return solution
        subset = Subset(self.inputs, wanted)
        part = self.within(subset, solution, subset.unknowns(solution))
        return subset.merge(solution, go_on(part))

    def run(self, solver: Solver, rate: Rate | None, plateau: Plateau | None = None) -> Solution:
        """The solver's own run, which gives up on the samples that are slower than the rate.

        `plateau` takes the place of the stop at the statistical error.
        """
        stopping = stopping_for(self.inputs, self.tol, solver.patience, solver.convex)
        if self.tol is None and isinstance(solver, LevenbergMarquardt):
            # Where it is needed, the error is a large multiple of the residual.
            rounding = 2 * epsilon(self.inputs.y)
            stopping = stopping._replace(target=min(stopping.target, rounding), thorough=False)
        budget = self.limit.unsqueeze(-1) if isinstance(self.limit, Tensor) else self.limit
        stopping = stopping._replace(
            budget=budget, least_rate=rate, plateau=plateau or self._plateau(solver)
        )
        return run(solver, self.inputs, "unrolled", self.callback, stopping)

    @property
    def final_loss(self) -> LossName:
        """The loss that an answer minimises: the caller's, or else least squares."""
        return _loss_of(self, self.loss or "squares")

    def descent(self, method: Callable[..., Solver] = ConjugateGradient, **options: Any) -> Solver:
        """A solver for the caller's loss, or else for the model's default one."""
        return method(UNLIMITED, **{"loss": self.loss} | options)

    def is_open(self, solution: Solution) -> Tensor:
        """The samples (...) that have not converged, and have iterations left."""
        ended = solution.converged | self.inputs.invalid[..., 0]
        return ~ended & (solution.iterations < self.limit)

    def weighted(self, roots: Tensor) -> "Runner":
        """The runner with further weights, whose square roots (..., M) are given."""
        return self._replace(inputs=self.inputs.weighted(roots))

    def with_level_rows(self) -> "Runner | None":
        """The runner for the operator scaled to rows of equal norm; None if it has those."""
        if (white := levelled(self.inputs.op, self.inputs.y)) is None:
            return None
        return self._replace(inputs=self.inputs._replace(op=white, y=white.mapped(self.inputs.y)))

    def with_share(self, share: float) -> "Runner":
        """The runner with a share of its iterations."""
        limit = share * self.limit
        return self._replace(limit=limit.long() if isinstance(limit, Tensor) else int(limit))

    def within(self, subset: Subset, solution: Solution, start: Any) -> "Runner":
        """The runner for a subset, with the iterations that the solution leaves."""
        limit = subset.take((self.limit - solution.iterations).clamp_min(0) * subset.wanted)
        inputs, relay = subset.inputs._replace(start=start), subset.relay(self.callback, solution)
        return self._replace(inputs=inputs, limit=limit, callback=relay)

    def _resumed(
        self, solution: Solution, wanted: Tensor | bool, go_on: Callable[["Runner"], Solution]
    ) -> Solution:
        return self.continued(solution, self.is_open(solution) & wanted, go_on)

    def _finisher(self) -> Solver:
        """The solver for the final loss from a start that is probably near a minimum."""
        if self.final_loss == "squares" and suits_dense_factorisation(self.inputs):
            return _DENSE
        return self.descent(loss=self.final_loss)

    def _qr_samples(self) -> int:
        return samples_at_once(self.inputs) if self.final_loss == "squares" else 0

    def _with_qr_steps(self, solution: Solution) -> Solution:
        """The solution after Levenberg–Marquardt steps on small problems that converge slowly."""
        slow = (solution.status == Status.MAX_ITER) & (solution.residual < thresholds.QR_RESIDUAL)
        if not ((at_once := self._qr_samples()) and slow.any()):
            return solution
        solver = LevenbergMarquardt(thresholds.QR_STEPS, patience=3, loss="squares")
        turns = (slow.flatten().cumsum(0).view(slow.shape) - 1) // at_once
        for turn in range(int(turns.max()) + 1):
            wanted = slow & (turns == turn)
            solution = self._resumed(solution, wanted, lambda part: part.run(solver, None))
        return solution

    def _plateau(self, solver: Solver) -> Plateau | None:
        """When the solver has come as close to a noisy optimum as is worth its while."""
        if not (self.stops_at_noise and self.final_loss == "squares"):
            return None
        ceiling = bounds.quick_residual(self.inputs, probe=False)
        if isinstance(solver, Kaczmarz):  # Sweeps level off at about twice the noise.
            ceiling = thresholds.SWEEP_RESIDUAL
        if not _ends_as_descent(self, solver, "squares"):  # The final descent is still to come.
            return Plateau(ceiling, thresholds.HANDOVER_CHANGE, steps=2, share=0)
        change = bounds.insignificant_change(
            self.inputs, uniform=solver is _DENSE or self.inputs.op.traits.well_conditioned
        )
        return Plateau(
            ceiling, change, steps=1 if solver is _DENSE else 2, share=thresholds.PLATEAU_SHARE
        )

    def _is_on_plateau(self, solution: Solution) -> Tensor:
        small = solution.residual < bounds.quick_residual(self.inputs, probe=False)
        return small & (solution.status == Status.STALLED) & self.stops_at_noise


def all_converged(solution: Solution) -> bool:
    """Whether every sample has converged. Repeated calls read from the device only once."""
    return remembered(solution.status, all_converged, lambda: bool(solution.converged.all()))


def _loss_of(runner: Runner, loss: LossName) -> LossName:
    """One name for each loss: "squares" for least squares, however it was asked for."""
    default = loss is None and not runner.inputs.op.traits.intensities
    return "squares" if default or loss in _SQUARES else loss


def _ends_as_descent(runner: Runner, solver: Solver, loss: LossName) -> bool:
    """Whether the solver's last steps are conjugate gradients on this loss alone."""
    plain = not (solver.prior_h or solver.prior_x or solver.penalty_at(solver.max_iter))
    descends = isinstance(solver, ConjugateGradient | Continuation | DenseConjugateGradient)
    return descends and plain and _loss_of(runner, solver.loss) == loss

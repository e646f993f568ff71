"""The strategy of `solve`: a cheap first attempt, and more effort only where that fails."""

import dataclasses
import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbilinear.linalg.vectors import epsilon
from torchbilinear.solvers.attempts import Subset
from torchbilinear.solvers.base import Solver
from torchbilinear.solvers.conjugate_gradient import ConjugateGradient
from torchbilinear.solvers.continuation import Continuation
from torchbilinear.solvers.dense import DenseGaussNewton
from torchbilinear.solvers.inputs import Init, Inputs, real_counts
from torchbilinear.solvers.misfit import LossName
from torchbilinear.solvers.monitor import Pace
from torchbilinear.solvers.restarts import restarts
from torchbilinear.solvers.solution import Callback, Solution, Status
from torchbilinear.solvers.sprint import Sprint

_ROUNDING = 30
"""A residual of this many machine epsilons is as small as another start would give."""

_LOCAL_MINIMUM = 0.1
"""Below this residual, two attempts that agree have found the noise floor. Above it lie most local
minima of random problems, so there it takes three."""

_SCARCE = 1.6
"""With fewer measurements for each unknown, descent from different starts shares its local minima.
Agreement then counts only once a method that escapes them has had its turn."""

_UNDERSTATED = 3
"""Agreement never makes a noise floor of a residual above this multiple of the stated one."""

_SPRINTING, _BEFORE_DENSE, _WALKING = Pace(6, 0.8), Pace(50, 0.3), Pace(100, 0.7)

_NEAR, _DENSE_STEPS, _DENSE_SAMPLES = 0.02, 40, 64
"""The residual under which dense steps take over, the most of them, and the samples at a time."""

_sprint = functools.lru_cache(maxsize=8)(Sprint)
"""Solvers keep no state, and building one takes as long as an iteration of a small problem."""


@dataclass(frozen=True)
class Search:
    """Solves within `limit` iterations a sample. `tol` and `loss` are as for a solver."""

    limit: int
    tol: float | None
    loss: LossName

    def run(
        self, inputs: Inputs, init: Init | None, floor: Tensor, callback: Callback | None
    ) -> Solution:
        """Samples whose residual is at most `floor` get no retries."""
        sprints = self.loss is None and Sprint.suits(inputs)
        first = _sprint(self.limit, self.tol) if sprints else self._descent(self.loss)
        init = first.init if init is None else init
        solution = self._attempt(first, inputs, init, self.limit, callback)
        if solution.converged.all():
            return solution
        agreed = seconded = torch.zeros_like(solution.converged)
        measurements, unknowns = real_counts(inputs)
        telling = measurements >= _SCARCE * unknowns
        for solver, escapes in restarts(inputs.op, self.tol, self.loss):
            unexplained = solution.residual > floor.clamp_min(_ROUNDING * epsilon(inputs.y))
            doubtful = _open(solution, self.limit) & ~agreed & unexplained
            if not doubtful.any():
                break
            subset = Subset(inputs, doubtful)
            budget, relay = subset.budget(solution, self.limit), subset.relay(callback, solution)
            attempt = self._attempt(solver, subset.inputs, solver.init, budget, relay)
            residual = subset.put(solution.residual, attempt.residual)
            same = doubtful & ((residual / solution.residual - 1).abs() < 1e-3)
            better = ~same & (residual < solution.residual)
            if telling := telling or escapes:
                credible = (floor == 0) | (residual < _UNDERSTATED * floor)
                agreed = agreed | (same & credible & (seconded | (residual < _LOCAL_MINIMUM)))
            seconded = (seconded | same) & ~better
            solution = subset.merge(solution, attempt, better)
        crawled = _open(solution, self.limit) & (solution.status == Status.MAX_ITER)
        last = self._descent(self.loss or "squares")
        solution = _resume(last, inputs, solution, crawled, self.limit, callback)
        explained = (agreed | (solution.residual <= floor)) & (solution.status == Status.STALLED)
        return dataclasses.replace(solution, at_noise_floor=explained)

    def _attempt(
        self,
        solver: Solver,
        inputs: Inputs,
        init: Init,
        budget: Tensor | int,
        callback: Callback | None,
    ) -> Solution:
        """One solver's run, brought to a minimum of the final loss unless it crawls."""
        limit = budget.squeeze(-1) if isinstance(budget, Tensor) else budget
        small = self.loss in (None, "squares", "intensity") and DenseGaussNewton.suits(inputs)
        pace = _BEFORE_DENSE if small else _WALKING
        first_pace = _SPRINTING if isinstance(solver, Sprint) else pace
        solution = solver._run(inputs, init, "unrolled", callback, budget, first_pace)
        losses = [] if isinstance(solver, ConjugateGradient | Continuation) else [self.loss]
        losses += ["squares"] if self.loss is None and inputs.op._intensities else []
        for loss in losses:
            if (wanted := _open(solution, limit)).any():
                descent = self._descent(loss)
                solution = _resume(descent, inputs, solution, wanted, limit, callback, pace)
        if small and (solution.status == Status.MAX_ITER).any():
            near = (solution.status == Status.MAX_ITER) & (solution.residual < _NEAR)
            near = near & _open(solution, limit)
            turns = (near.flatten().cumsum(0).view(near.shape) - 1) // _DENSE_SAMPLES
            for turn in range(int(turns.max()) + 1):
                dense, wanted = DenseGaussNewton(_DENSE_STEPS, self.tol), near & (turns == turn)
                solution = _resume(dense, inputs, solution, wanted, limit, callback)
        return solution

    def _descent(self, loss: LossName) -> Solver:
        return ConjugateGradient(self.limit, tol=self.tol, loss=loss)


def _resume(
    solver: Solver,
    inputs: Inputs,
    solution: Solution,
    wanted: Tensor,
    limit: Tensor | int,
    callback: Callback | None,
    pace: Pace | None = None,
) -> Solution:
    """Go on from the solution, for the wanted samples."""
    if not wanted.any():
        return solution
    subset = Subset(inputs, wanted)
    start = {name: subset.take(getattr(solution, name)) for name in inputs.op._shapes}
    attempt = solver._run(
        dataclasses.replace(subset.inputs, given=start),
        solution,
        "unrolled",
        subset.relay(callback, solution),
        subset.budget(solution, limit),
        pace,
    )
    return subset.merge(solution, attempt)


def _open(solution: Solution, limit: Tensor | int) -> Tensor:
    return ~solution.converged & solution.residual.isfinite() & (solution.iterations < limit)

"""`solve`: conjugate gradients from the default start, and retries for the samples that fail."""

import dataclasses
import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._tensors import Array, as_tensor
from torchbilinear.linalg.vectors import epsilon
from torchbilinear.operators.base import Operator
from torchbilinear.solvers.attempts import Subset
from torchbilinear.solvers.conjugate_gradient import ConjugateGradient
from torchbilinear.solvers.inputs import Init, Inputs, read_inputs, warn_if_underdetermined
from torchbilinear.solvers.misfit import LossName
from torchbilinear.solvers.reporting import reporting
from torchbilinear.solvers.restarts import restarts
from torchbilinear.solvers.schedules import Schedule
from torchbilinear.solvers.solution import Callback, Solution, Status

_MAX_ITER = 3000

_NOISE_MARGIN = 1.2
"""A residual up to this multiple of `noise` is explained by it."""

_ROUNDING = 30
"""A residual of this many machine epsilons is as small as another start would give."""

_LOCAL_MINIMUM = 0.1
"""Below this residual, two attempts that agree have found the noise floor. Local minima of random
problems lie above it, except right at the information limit."""


def solve(
    op: Operator,
    y: Array,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    noise: float | Array = 0.0,
    init: Init | None = None,
    loss: LossName = None,
    weights: Array | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Solution:
    """Find h and x that minimise ‖op(h, x) − y‖, for y (..., *op.y_shape), with no tuning.

    It runs `ConjugateGradient` from its default start. A sample that stalls or crawls above the
    noise level is solved again, from other starts and under a penalty that fades to zero, and
    keeps its best result. Gradients to y and to the operator's tensors are implicit.

    Args:
        tol: The relative residual at which a sample has converged; by default 1e-5 in single
            precision and 1e-12 in double. With 0 it runs `max_iter` iterations and no retries.
        max_iter: The most iterations for each sample, retries included; 3000 by default.
        noise: The relative noise level ‖e‖/‖y‖, if known, for all samples or for each (...). It
            spares noisy samples the retries.
        loss: As for a solver. By default phase retrieval descends the amplitude loss, and noisy
            samples then finish with least squares.
        init, weights, callback, progress: As in a call of a solver.
    """
    first = ConjugateGradient(_MAX_ITER if max_iter is None else max_iter, tol=tol, loss=loss)
    init = first.init if init is None else init
    inputs = read_inputs(op, y, init, weights, strict=tol != 0)
    floor = _NOISE_MARGIN * _checked_noise(noise, inputs)
    warn_if_underdetermined(inputs, fixed=None, stacklevel=3)
    with reporting(callback, progress, "solve", None) as report:
        if tol == 0 or not checks.has_values(inputs.y):
            return first._run(inputs, init, "implicit", report)
        with torch.no_grad():
            solution = _Search(first, inputs).run(init, floor, report and _numbered(report))
    return _differentiable(inputs, solution, loss or "squares")


class _Search:
    def __init__(self, first: ConjugateGradient, inputs: Inputs) -> None:
        self.inputs, self.limit, self.tol, self.loss = inputs, first.max_iter, first.tol, first.loss

    def run(self, init: Init, floor: Tensor, callback: Callback | None) -> Solution:
        solution = self._attempt(self.inputs, init, 0.0, self.limit, callback)
        agreed = torch.zeros_like(solution.converged)
        for start, penalty in restarts(self.inputs.op):
            unexplained = solution.residual > floor.clamp_min(_ROUNDING * epsilon(self.inputs.y))
            doubtful = self._open(solution, self.limit) & ~agreed & unexplained
            if not doubtful.any():
                break
            subset = Subset(self.inputs, doubtful)
            budget, relay = subset.budget(solution, self.limit), subset.relay(callback, solution)
            attempt = self._attempt(subset.inputs, start, penalty, budget, relay)
            residual = subset.put(solution.residual, attempt.residual)
            same = ((residual / solution.residual - 1).abs() < 1e-3) & (residual < _LOCAL_MINIMUM)
            agreed = agreed | (doubtful & same)
            solution = subset.merge(solution, attempt, ~same & (residual < solution.residual))
        unfinished = self._open(solution, self.limit) & (solution.status == Status.MAX_ITER)
        solution = self._resume(self.inputs, solution, unfinished, self.limit, callback, slow=True)
        explained = (agreed | (solution.residual <= floor)) & (solution.status == Status.STALLED)
        return dataclasses.replace(solution, at_noise_floor=explained)

    def _attempt(
        self,
        inputs: Inputs,
        init: Init,
        penalty: Schedule,
        budget: Tensor | int,
        callback: Callback | None,
    ) -> Solution:
        """One descent, which gives up on samples that crawl."""
        # The length tells the loop where the penalty ends; the budget is what limits it.
        length = self.limit + _MAX_ITER * isinstance(budget, Tensor)
        solver = ConjugateGradient(length, tol=self.tol, loss=self.loss, penalty=penalty)
        solution = solver._run(inputs, init, "unrolled", callback, budget, hasty=True)
        if self.loss is not None or not inputs.op._intensities:
            return solution
        limit = budget.squeeze(-1) if isinstance(budget, Tensor) else budget
        return self._resume(inputs, solution, self._open(solution, limit), limit, callback)

    def _resume(
        self,
        inputs: Inputs,
        solution: Solution,
        wanted: Tensor,
        limit: Tensor | int,
        callback: Callback | None,
        slow: bool = False,
    ) -> Solution:
        """Go on from the solution, with the final loss."""
        if not wanted.any():
            return solution
        subset = Subset(inputs, wanted)
        start = {name: subset.take(getattr(solution, name)) for name in inputs.op._shapes}
        attempt = ConjugateGradient(self.limit, tol=self.tol, loss=self.loss or "squares")._run(
            dataclasses.replace(subset.inputs, given=start),
            solution,
            "unrolled",
            subset.relay(callback, solution),
            subset.budget(solution, limit),
            hasty=not slow,
        )
        return subset.merge(solution, attempt)

    @staticmethod
    def _open(solution: Solution, limit: Tensor | int) -> Tensor:
        return ~solution.converged & solution.residual.isfinite() & (solution.iterations < limit)


def _checked_noise(noise: float | Array, inputs: Inputs) -> Tensor:
    levels = as_tensor(noise, "noise", inputs.y.device)
    if isinstance(noise, float | int) or levels.is_complex():
        checks.number(noise, "noise")
    else:
        checks.require(levels.isfinite() & (levels >= 0), "noise must be finite and at least 0")
    batch = inputs.invalid.shape[:-1]
    if checks.broadcast(y=batch, noise=levels.shape) != batch:
        raise ValueError(f"noise must be one number or of shape {tuple(batch)}, got {levels.shape}")
    return levels.to(inputs.y.real.dtype)


def _numbered(callback: Callback) -> Callable[..., object]:
    """The callback, with the iterations counted on from one attempt to the next."""
    count = itertools.count()
    return lambda iterate: callback(dataclasses.replace(iterate, iteration=next(count)))


def _differentiable(inputs: Inputs, solution: Solution, loss: LossName) -> Solution:
    """The solution with implicit gradients, if anything that it depends on wants them."""
    if not torch.is_grad_enabled():
        return solution
    if not (inputs.y.requires_grad or inputs.op._measure(vars(solution)).requires_grad):
        return solution
    inputs = dataclasses.replace(inputs, given={"h": solution.h, "x": solution.x})
    attached = ConjugateGradient(0, loss=loss)._run(inputs, solution, "implicit", None)
    return dataclasses.replace(solution, h=attached.h, x=attached.x, residual=attached.residual)

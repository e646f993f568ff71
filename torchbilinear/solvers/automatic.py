"""`solve`: conjugate gradients from the spectral start, and retries for the samples that stall."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._tensors import Array
from torchbilinear.initializers import Initializer, RandomStarts, Spectral
from torchbilinear.linalg.vectors import spread
from torchbilinear.operators.base import BilinearOperator
from torchbilinear.operators.data import select
from torchbilinear.solvers.conjugate_gradient import ConjugateGradient
from torchbilinear.solvers.inputs import Init, Inputs, read_inputs, warn_if_underdetermined
from torchbilinear.solvers.reporting import reporting
from torchbilinear.solvers.solution import Callback, Iterate, Solution, Status

_MAX_ITER = 3000

_NOISE_MARGIN = 1.2
"""A residual up to this multiple of `noise` is explained by it."""

_LOCAL_MINIMUM = 0.1
"""Below this residual, two attempts that agree have found the noise floor. Local minima of random
problems lie above it, except right at the information limit."""


def solve(
    op: BilinearOperator,
    y: Array,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    noise: float = 0.0,
    init: Init | None = None,
    weights: Array | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Solution:
    """Find h and x that minimise ‖op(h, x) − y‖, for y (..., *op.y_shape), with no tuning.

    It runs `ConjugateGradient` from the `Spectral` start. A sample that stalls above the noise
    level is solved again, up to three times, under a penalty that fades to zero, and keeps its
    best result. Gradients to y and to the operator's tensors are implicit.

    Args:
        tol: The relative residual at which a sample has converged; by default 1e-5 in single
            precision and 1e-12 in double. With 0 it runs `max_iter` iterations and no retries.
        max_iter: The most iterations for each sample, retries included; 3000 by default.
        noise: The relative noise level ‖e‖/‖y‖, if known. It spares noisy samples the retries.
        init, weights, callback, progress: As in a call of a solver.
    """
    max_iter = _MAX_ITER if max_iter is None else max_iter
    first = ConjugateGradient(max_iter, tol=tol)
    floor = _NOISE_MARGIN * checks.number(noise, "noise")
    init = first.init if init is None else init
    inputs = read_inputs(op, y, init, weights, strict=tol != 0)
    warn_if_underdetermined(inputs, fixed=None, stacklevel=3)
    with reporting(callback, progress, "solve", None) as report:
        report = report and _numbered(report)
        if tol == 0 or not checks.has_values(inputs.y):
            return first._run(inputs, init, "implicit", report)
        with torch.no_grad():
            solution = first._run(inputs, init, "unrolled", report)
            solution = _retry(inputs, solution, first, floor, report)
    return _differentiable(inputs, solution)


def _attempts() -> Iterator[tuple[Initializer, functools.partial[float]]]:
    yield Spectral(), functools.partial(_fading, ratio=0.9)
    for seed in (0, 1):
        yield RandomStarts(seed=seed), functools.partial(_fading, ratio=0.95)


def _fading(k: int, ratio: float) -> float:
    """A penalty so strong that few minima exist, lowered slowly enough to follow the best one."""
    penalty = 0.6 * ratio**k
    return penalty if penalty > 0.005 else 0.0


def _retry(
    inputs: Inputs,
    solution: Solution,
    first: ConjugateGradient,
    floor: float,
    callback: Callback | None,
) -> Solution:
    doubtful = torch.ones_like(solution.converged)
    for init, penalty in _attempts():
        doubtful = doubtful & (solution.status == Status.STALLED) & (solution.residual > floor)
        doubtful = doubtful & (solution.iterations < first.max_iter)
        if not doubtful.any():
            break
        chosen, subset = _subset(inputs, doubtful)
        budget = ((first.max_iter - solution.iterations) * doubtful)[chosen].unsqueeze(-1)
        report = callback and functools.partial(_relay, callback, solution, chosen, doubtful)
        solver = ConjugateGradient(_MAX_ITER + first.max_iter, tol=first.tol, penalty=penalty)
        attempt = solver._run(subset, init, "unrolled", report, budget)
        residual = _scatter(solution.residual, chosen, attempt.residual)
        agreed = ((residual / solution.residual - 1).abs() < 1e-3) & (residual < _LOCAL_MINIMUM)
        better = doubtful & ~agreed & (residual < solution.residual)
        solution = _merge(solution, attempt, chosen, better)
        doubtful = doubtful & ~agreed
    return solution


def _subset(inputs: Inputs, wanted: Tensor) -> tuple[Tensor, Inputs]:
    """The samples to run, and their inputs: those wanted, or all if the operator cannot be cut."""
    op = select(inputs.op, wanted)
    if op is None:
        return wanted.new_ones(()), dataclasses.replace(
            inputs, y=inputs.y[None], given={}, invalid=inputs.invalid[None]
        )
    return wanted, Inputs(op, inputs.y[wanted], {}, inputs.invalid[wanted], inputs.single)


def _scatter(whole: Tensor, chosen: Tensor, part: Tensor) -> Tensor:
    whole = whole.clone()
    whole[chosen] = part
    return whole


def _replace(whole: Tensor, chosen: Tensor, part: Tensor, where: Tensor) -> Tensor:
    where = spread(where.unsqueeze(-1), whole.ndim - where.ndim)
    return torch.where(where, _scatter(whole, chosen, part), whole)


def _merge(solution: Solution, attempt: Solution, chosen: Tensor, better: Tensor) -> Solution:
    """The better result for each sample, with the attempt's steps added to its own history."""
    kept = {
        field: _replace(getattr(solution, field), chosen, getattr(attempt, field), better)
        for field in ("h", "x", "status", "residual")
    }
    before = solution.iterations.unsqueeze(-1)
    after = before + _scatter(torch.zeros_like(before), chosen, attempt.iterations.unsqueeze(-1))
    appended = attempt.history.new_zeros((*before.shape[:-1], attempt.history.shape[-1]))
    history = torch.cat([solution.history, _scatter(appended, chosen, attempt.history)], -1)
    k = torch.arange(int(after.max()) + 1, device=history.device)
    index = torch.where(k <= before, k, k - before + solution.history.shape[-1])
    history = history.gather(-1, index.clamp_max(history.shape[-1] - 1))
    history = torch.where(k < after, history, kept["residual"].unsqueeze(-1))
    return Solution(**kept, iterations=after[..., 0], history=history)


def _relay(
    callback: Callback, solution: Solution, chosen: Tensor, active: Tensor, iterate: Iterate
) -> None:
    """Show the callback a retry as further iterations of the whole batch."""
    if iterate.iteration:
        h, x, residual = (
            _replace(getattr(solution, field), chosen, getattr(iterate, field), active)
            for field in ("h", "x", "residual")
        )
        callback(Iterate(iterate.iteration, h, x, residual))


def _numbered(callback: Callback) -> Callback:
    """The callback, with the iterations counted on from one attempt to the next."""
    count = itertools.count()
    return lambda iterate: callback(dataclasses.replace(iterate, iteration=next(count)))


def _differentiable(inputs: Inputs, solution: Solution) -> Solution:
    """The solution with implicit gradients, if anything that it depends on wants them."""
    if not torch.is_grad_enabled():
        return solution
    if not (inputs.y.requires_grad or inputs.op.forward(solution.h, solution.x).requires_grad):
        return solution
    inputs = dataclasses.replace(inputs, given={"h": solution.h, "x": solution.x})
    attached = ConjugateGradient(0)._run(inputs, solution, "implicit", None)
    return dataclasses.replace(solution, h=attached.h, x=attached.x, residual=attached.residual)

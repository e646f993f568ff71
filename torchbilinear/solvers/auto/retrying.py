"""Further attempts, until independent ones agree on the best answer."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilinear.initializers import RandomStarts
from torchbilinear.linalg.vectors import epsilon
from torchbilinear.metrics import relative_error
from torchbilinear.operators import Factors, Operator
from torchbilinear.operators.signature import is_quadratic
from torchbilinear.solvers import thresholds
from torchbilinear.solvers.auto.first_attempt import attempt_with_level_rows, may_have_uneven_rows
from torchbilinear.solvers.auto.retries import Retry, own_retries
from torchbilinear.solvers.auto.runner import Runner
from torchbilinear.solvers.auto.state import SolveState
from torchbilinear.solvers.base import run
from torchbilinear.solvers.diagnosis import bounds
from torchbilinear.solvers.driver.subset import Subset
from torchbilinear.solvers.inputs import read_inputs
from torchbilinear.solvers.methods.conjugate_gradient import ConjugateGradient
from torchbilinear.solvers.methods.continuation import Continuation
from torchbilinear.solvers.methods.message_passing import MessagePassing, measures_intensities
from torchbilinear.solvers.objective.jacobian import jacobian_shape
from torchbilinear.solvers.schedules import Geometric
from torchbilinear.solvers.solution import Finding, Solution, with_findings


def retry(state: SolveState) -> SolveState:
    """Solve the samples in doubt again from other starts, and keep the best fit of each."""
    return state._replace(
        solution=retried(state.inlier_runner, state.solution, state.options.noise)
    )


def retried(runner: Runner, solution: Solution, noise: Tensor | float = 0.0) -> Solution:
    """The best of further attempts, with `at_noise_floor` where it is confirmed.

    An answer is confirmed once enough other attempts end at it. Where the residual is small enough
    to rule out a false minimum, the stated `noise` confirms it too. Samples that are
    `at_noise_floor` already get no retries.
    """
    if not (runner.is_open(solution) & ~solution.at_noise_floor).any():
        return solution
    confirmed, tally = solution.at_noise_floor, _Tally.empty(solution)
    for each, attempt_with in _further_attempts(runner):
        wanted = runner.is_open(solution) & ~confirmed & ~is_explained(runner, solution, noise)
        if not wanted.any():
            break
        subset = Subset(runner.inputs, wanted)
        if (attempt := attempt_with(runner.within(subset, solution, each.init))) is None:
            continue
        residual = subset.put(torch.full_like(solution.residual, torch.inf), attempt.residual)
        apart = _have_other_factors(subset, solution, attempt)
        tally = tally.after(runner, solution.residual, residual, apart, each.escapes_minima)
        solution = subset.merge(
            solution, attempt, residual < solution.residual.nan_to_num(torch.inf)
        )
        confirmed = confirmed | (
            tally.confirms(runner, solution.residual) & is_credible(runner, solution, noise)
        )
    solution = with_findings(solution, (tally.tied & confirmed) * Finding.NOT_UNIQUE)
    return dataclasses.replace(solution, at_noise_floor=confirmed)


class _Tally(NamedTuple):
    """What the attempts so far say about each sample's best answer.

    Attributes:
        agreements: How many other attempts (...) ended at its residual.
        tied: Whether one of those (...) has other factors.
        rival: The least residual (...) of an attempt that has other factors and is not tied.
        has_escaped: Whether a method that escapes most local minima has had its turn.
    """

    agreements: Tensor
    tied: Tensor
    rival: Tensor
    has_escaped: bool

    @staticmethod
    def empty(solution: Solution) -> "_Tally":
        none = torch.zeros_like(solution.iterations)
        return _Tally(none, none.bool(), torch.full_like(solution.residual, torch.inf), False)

    def after(
        self, runner: Runner, best: Tensor, new: Tensor, apart: Tensor, escapes: bool
    ) -> "_Tally":
        """The tally after an attempt with the residual `new`, whose factors may be far `apart`."""
        equal = _are_equal(runner, new, best)
        stays = equal | ~(new < best.nan_to_num(torch.inf))
        rival = torch.where(apart & ~equal, self.rival.fmin(new.maximum(best)), self.rival)
        agreements, tied = (self.agreements + equal) * stays, (self.tied | (equal & apart)) & stays
        return _Tally(agreements, tied, rival, self.has_escaped or escapes)

    def confirms(self, runner: Runner, best: Tensor) -> Tensor:
        """Whether enough attempts have ended at each answer (...), whose residual is `best`.

        Where a false minimum could be as low as the answer, descents from different starts tend to
        share it. So a method that escapes such minima must have had its turn, and the answer must
        be far more likely than any other that was found.
        """
        inputs = runner.inputs
        measurements, unknowns = bounds.counts(inputs)
        needed = torch.where(best < bounds.quick_residual(inputs), 1, thresholds.AGREEMENTS)
        odds = (best / self.rival) ** max(measurements - unknowns, 1)
        stands_out = (odds < thresholds.RIVAL_ODDS) & self.has_escaped
        return (self.agreements >= needed) & (
            stands_out | (best < bounds.false_minimum_residual(inputs))
        )


def is_explained(runner: Runner, solution: Solution, noise: Tensor | float) -> Tensor:
    """Whether rounding or the stated noise explains each residual (...), and no false minimum."""
    residual = solution.residual
    stated = residual <= thresholds.NOISE_MARGIN * noise
    stated = stated & (residual < bounds.false_minimum_residual(runner.inputs))
    return stated | (residual <= thresholds.ROUNDING_EPSILONS * epsilon(residual))


def is_credible(runner: Runner, solution: Solution, noise: Tensor | float) -> Tensor:
    """False (...) where the residual is too large for the stated noise, if any is stated.

    The caller may have understated the noise, unless the residual could be a false minimum's.
    """
    residual = solution.residual
    safe = residual < bounds.false_minimum_residual(runner.inputs)
    margin = torch.where(safe, thresholds.UNDERSTATED_NOISE, thresholds.NOISE_MARGIN)
    return (residual <= margin * noise) | (noise == 0)


def _are_equal(runner: Runner, one: Tensor, other: Tensor) -> Tensor:
    """Whether two residuals (...) are as close as two descents to one minimum leave them."""
    inputs = runner.inputs
    early = max(bounds.insignificant_change(inputs, uniform=True), thresholds.SAME_RESIDUAL)
    may_be_early = other < bounds.quick_residual(inputs, probe=False)
    return (one / other - 1).abs() < torch.where(may_be_early, early, thresholds.SAME_RESIDUAL)


def _have_other_factors(subset: Subset, solution: Solution, attempt: Solution) -> Tensor:
    """Whether the two answers (...) are much further apart than their residual would explain."""
    distance = relative_error(
        subset.inputs.op, attempt, *map(subset.take, (solution.h, solution.x))
    )
    apart = distance > thresholds.SAME_FACTORS + attempt.residual
    return subset.put(torch.zeros_like(solution.converged), apart)


def _further_attempts(
    runner: Runner,
) -> Iterator[tuple[Retry, Callable[[Runner], Solution | None]]]:
    """Each retry, the cheap ones first, and the function that makes it given its start."""
    op, start = runner.inputs.op, runner.inputs.start
    # If the model's own attempt came first, the usual start is still to be tried.
    own = [Retry() if each.first and start is None else each for each in own_retries(op)]
    yield from ((each, Runner.attempt) for each in own if each.solver is None)
    if start is not None or not may_have_uneven_rows(runner.inputs):
        yield Retry(), attempt_with_level_rows
    # A penalty so strong that few minima exist, lowered slowly enough to follow the best one.
    fading = Retry(solver=runner.descent(penalty=Geometric(0.6, 0.9, cutoff=0.005)))
    yield fading, functools.partial(attempt_with_level_rows, solver=fading.solver)
    for each in (fading, *(each for each in own if each.solver), *_last_resorts(runner)):
        yield each, functools.partial(Runner.attempt, solver=each.solver)


def _short_descent(op: Operator, y: Tensor, init: Factors) -> Solution:
    return run(ConjugateGradient(60), read_inputs(op, y, init, None, strict=False))


def _last_resorts(runner: Runner) -> Iterator[Retry]:
    """The slow methods that escape most local minima."""
    op, descent = runner.inputs.op, runner.descent
    count = thresholds.MANY_STARTS
    if count * math.prod(jacobian_shape(runner.inputs)) <= thresholds.DENSE_ENTRIES:
        for seed in (10, 11, 12):
            yield Retry(RandomStarts(count, _short_descent, seed=seed), escapes_minima=True)
    if measures_intensities(op, runner.inputs.y.dtype):
        yield Retry(solver=MessagePassing(600), escapes_minima=True)
        yield Retry(solver=descent(Continuation), escapes_minima=True)
    if is_quadratic(op) or op.traits.degree > 2:
        slowly = descent(penalty=Geometric(0.6, 0.95, cutoff=0.005))
        yield from (Retry(RandomStarts(seed=seed), slowly, True) for seed in (0, 1))
        return
    for seed, strength in enumerate((0.2, 0.1, 0.4)):
        solver = descent(Continuation, strength=strength, seed=seed)
        yield Retry(RandomStarts(seed=seed), solver, True)

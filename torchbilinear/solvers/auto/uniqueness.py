"""The last stage of `solve`: whether the measurements determine each answer."""

import dataclasses

import torch
from torch import Tensor

from torchbilinear._checks import is_latency_bound
from torchbilinear.linalg.vectors import epsilon, flatten
from torchbilinear.operators.base import factorized, space_of
from torchbilinear.solvers import thresholds
from torchbilinear.solvers.auto.runner import all_converged
from torchbilinear.solvers.auto.state import SolveState
from torchbilinear.solvers.diagnosis import bounds
from torchbilinear.solvers.diagnosis.conditioning import smallest_singular_value
from torchbilinear.solvers.driver.subset import Subset
from torchbilinear.solvers.inputs import Inputs
from torchbilinear.solvers.solution import Finding, Solution, Status, with_findings


def judge_uniqueness(state: SolveState) -> SolveState:
    """Report `NOT_UNIQUE` where the Jacobian's smallest singular value σ is too small.

    For exact data with the residual ρ, the error is at most about ρ/σ. For noisy data, σ must stand
    out from ρ, as noise of that size alone makes a singular Jacobian look regular.
    """
    if not state.options.verify:
        return state
    solution = state.solution
    # A run that the caller cut short has no answer to judge.
    early = solution.iterations < thresholds.LEAST_SEARCH_STEPS
    judged = solution.residual.isfinite() & ~(early & (solution.status == Status.MAX_ITER))
    if bounds.redundancy(state.inlier_runner.inputs) == 1:
        # As many quadratic equations as unknowns have several exact solutions.
        suspect = solution.converged
    elif not all_converged(solution) and state.accepted.all():  # Acceptance has checked them.
        return state.with_fields(verified=judged)
    else:
        solution, suspect = _checked(state, judged & solution.unique & ~state.accepted)
    floor = solution.at_noise_floor & ~suspect & solution.unique
    solution = dataclasses.replace(solution, at_noise_floor=floor, verified=judged)
    return state._replace(solution=with_findings(solution, suspect * Finding.NOT_UNIQUE))


def is_ill_conditioned(state: SolveState, noisy: Tensor) -> Tensor:
    """Whether σ is too small for those samples (...) that are taken to be at the noise floor."""
    return _checked(state.with_fields(at_noise_floor=noisy), noisy)[1]


def _checked(state: SolveState, wanted: Tensor) -> tuple[Solution, Tensor]:
    """The solution, and the wanted samples (...) whose σ is too small for their weighted residual.

    Exact data are first solved down to rounding, if that may bring their error within the bound.
    """
    runner, solution = state.final_runner._replace(stops_at_noise=False), state.solution
    residual = (solution if state.roots is None else runner.measured(solution, wanted)).residual
    inputs, ended = runner.inputs, solution.converged | solution.at_noise_floor
    exact = solution.converged & (solution.residual < thresholds.EXACT_RESIDUAL)
    noisy = (ended | (solution.residual < thresholds.QUIET_RESIDUAL)) & (
        solution.findings & Finding.STRUCTURE == 0
    )
    least = least_sound_value(residual * noisy, exact, thresholds.SAFE_ERROR)
    suspect = _is_below(inputs, solution, least, _unwitnessed(inputs, solution, least, wanted))
    if (inexact := suspect & exact).any():
        deep = runner._replace(tol=2 * epsilon(inputs.y), loss="squares")
        level = deep.with_level_rows() or deep
        further = level.descended(solution, inexact)
        # Strong rows can hide the noise on weak ones, which levelling brings out.
        exact = further.residual < thresholds.EXACT_RESIDUAL
        least = least_sound_value(further.residual, exact, thresholds.TOLERATED_ERROR)
        suspect = (suspect & ~inexact) | _is_below(level.inputs, further, least, inexact)
        solution = runner.measured(deep.descended(further, inexact & ~exact), inexact)
    return solution, suspect


def least_sound_value(residual: Tensor, exact: Tensor, error: float) -> Tensor:
    """The σ (...) that holds exact data to this error, or else stands out from the noise."""
    rounding = 2 * epsilon(residual)
    weak = (thresholds.WEAK_MULTIPLE * residual).clamp(
        rounding / thresholds.TOLERATED_ERROR, thresholds.SMALL_SINGULAR_VALUE
    )
    noisy = weak.maximum(thresholds.SINGULAR_MULTIPLE * residual)
    return torch.where(exact, residual.clamp_min(rounding) / error, noisy)


def _is_below(
    inputs: Inputs, solution: Solution, least: Tensor, wanted: Tensor, jointly: bool = False
) -> Tensor:
    """Whether σ is under `least` (...) for each wanted sample.

    `jointly` says that the caller asks only whether it is for any.
    """
    count, longest = torch.stack([wanted.sum(), (solution.iterations * wanted).max()]).tolist()
    if not count:
        return wanted
    # The test errors shrink about as fast as the solver's error did.
    steps, verdicts = 100 + min(3 * longest, 1000), 1 if jointly else count
    if count == wanted.numel():
        answer = {name: getattr(solution, name) for name in inputs.op.unknown_shapes}
        return smallest_singular_value(inputs, answer, least, steps, verdicts) < least
    subset = Subset(inputs, wanted)
    least = subset.take(least.masked_fill(~wanted, torch.inf))
    found = smallest_singular_value(
        subset.inputs, subset.unknowns(solution), least, steps, verdicts
    )
    return subset.put(torch.zeros_like(wanted), found < least)


def _unwitnessed(inputs: Inputs, solution: Solution, least: Tensor, wanted: Tensor) -> Tensor:
    """The wanted samples that need a check of their own.

    Under one well-conditioned operator, only special answers are less well determined than the
    others: those with many zeros, as from dead sensors, and those that were slow to find. If the
    most special ones pass by a wide margin, they stand for all that converged or left noise.
    """
    op, y, count = inputs.op, inputs.y, thresholds.WITNESSES
    alike = op.traits.well_conditioned and not (op.batch_shape or space_of(op).is_shared)
    if not alike or wanted.numel() <= 4 * count or is_latency_bound(y.device, y.numel()):
        return wanted
    usual = wanted & (solution.converged | solution.at_noise_floor)
    if usual.sum() <= 4 * count:
        return wanted
    zeros, witnesses = torch.zeros_like(solution.residual), torch.zeros_like(usual).flatten()
    for name, linear in factorized(op, y.dtype)[0].items():
        size = flatten(linear.forward(getattr(solution, name)), len(linear.out_shape)).abs()
        zeros = zeros + size.lt_(0.01 * size.mean(-1, keepdim=True)).mean(-1)
    for score in (zeros, solution.iterations):
        witnesses[((score + 1) * usual).flatten().topk(count).indices] = True
    highest = least[usual].max().clamp_min(thresholds.SMALL_SINGULAR_VALUE)
    margin = (thresholds.WITNESS_MARGIN * highest).expand_as(least)
    hard = _is_below(inputs, solution, margin, witnesses.view_as(usual), jointly=True)
    return wanted if hard.any() else wanted & ~usual

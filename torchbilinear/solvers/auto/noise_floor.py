"""The stages of `solve` that decide whether a residual is noise, and weigh by its variance."""

import dataclasses

import torch
from torch import Tensor

from torchbilinear.operators import Operator
from torchbilinear.operators.wrappers.whitened import row_norms
from torchbilinear.solvers import thresholds
from torchbilinear.solvers.auto.causes import causes
from torchbilinear.solvers.auto.retries import own_retries
from torchbilinear.solvers.auto.retrying import is_credible, is_explained
from torchbilinear.solvers.auto.state import SolveState
from torchbilinear.solvers.auto.uniqueness import is_ill_conditioned
from torchbilinear.solvers.diagnosis import bounds, noise, structure
from torchbilinear.solvers.diagnosis.fit import (
    Fit,
    fit_of,
    has_residual,
    is_too_noisy,
    misfit_of_random_part,
)
from torchbilinear.solvers.driver.subset import Subset, restored
from torchbilinear.solvers.inputs import Inputs
from torchbilinear.solvers.solution import Finding, Status, with_findings


def accept_plain_noise(state: SolveState) -> SolveState:
    """Accept the samples whose residual looks like noise and is too small for a false minimum."""
    runner, solution = state.runner, state.solution
    small = solution.residual < bounds.quick_residual(runner.inputs, probe=False)
    small = small & (solution.status == Status.STALLED)
    if not (state.is_whole and runner.loss != "robust" and small.any()):
        return state
    stated = state.options.noise
    wanted = (
        small & solution.unique & has_residual(solution) & is_credible(runner, solution, stated)
    )
    wanted = wanted & (not _has_known_false_minima(runner.inputs.op))
    fit, trial, form = fit_of(runner.inputs, solution), state, None
    uneven = wanted & noise.may_be_uneven(fit)
    if uneven.any():
        # A false minimum's residual grows with the fit too. So an uneven variance needs evidence.
        bound = thresholds.UNEVEN_SHARE * bounds.quick_residual(runner.inputs)
        clear = misfit_of_random_part(fit, torch.ones_like(fit.size)) < bound
        clear = clear & runner.inputs.op.traits.well_conditioned
        vouched = uneven & (clear | noise.are_counts(fit) | is_explained(runner, solution, stated))
        trial, fit, form = _reweighted(state, vouched)
        standardised = fit.r * form.rsqrt()
        uneven = noise.is_heavy_tailed(fit, standardised) | (
            ~vouched & noise.grows_with_the_fit(fit)
        )
    accepted = wanted & ~uneven & (trial.solution.status == Status.STALLED)
    accepted = accepted & _is_small_noise(runner.inputs, fit, form, solution.residual)
    if state.options.verify:  # A false minimum may lie in a flat valley, where no bound holds.
        accepted = accepted & ~is_ill_conditioned(trial, accepted)
    state = trial._replace(accepted=accepted).with_fields(at_noise_floor=accepted)
    if trial.roots is None:
        return state
    roots = torch.where(accepted.unsqueeze(-1), trial.roots, 1) if accepted.any() else None
    return state._replace(roots=roots, solution=restored(state.solution, solution, ~accepted))


def _has_known_false_minima(op: Operator) -> bool:
    """Whether a model that is not like a random one has registered a retry to escape its minima."""
    if op.traits.well_conditioned:
        return False
    return any(each.escapes_minima and not each.first for each in own_retries(op))


def _is_small_noise(inputs: Inputs, fit: Fit, form: Tensor | None, residual: Tensor) -> Tensor:
    """Whether each residual (...) has no structure, and is too small for a false minimum."""
    form = torch.ones_like(fit.size) if form is None else form
    small = misfit_of_random_part(fit, form) < bounds.false_minimum_residual(inputs)
    return small & ~(structure.is_structured(fit, form) | is_too_noisy(fit, residual))


def weigh_by_variance(state: SolveState) -> SolveState:
    """Fit the samples that seem to have left only noise again, weighted by its variance."""
    solution, runner = state.solution, state.runner
    explained = (thresholds.NOISE_MARGIN * state.options.noise).clamp_min(thresholds.QUIET_RESIDUAL)
    wanted = solution.at_noise_floor | (solution.residual <= explained)
    wanted = wanted & state.in_doubt & runner.is_open(solution) & has_residual(solution)
    if runner.loss is not None or not (state.is_whole and wanted.any()):
        return state
    return _reweighted(state, wanted)[0]


def _reweighted(state: SolveState, wanted: Tensor) -> tuple[SolveState, Fit, Tensor]:
    """The state after two rounds of weighting the wanted samples, with its fit and its variance.

    At the fixed point of these weights the answer is the quasi-likelihood estimate, which for
    counts is Poisson's. Under a loss that the caller named, the variance is only estimated.
    """
    inputs, roots = state.inlier_runner.inputs, state.roots
    fit = fit_of(inputs, state.solution)
    for turn in range(2):
        form = noise.variance(fit, wanted, lambda: row_norms(inputs.op, inputs.y))
        # A sample that had weights in the first round must follow a change back to none as well.
        wanted = wanted if turn else wanted & (form != 1).any(-1)
        if state.runner.loss is not None or not wanted.any():
            break
        roots = torch.where(wanted.unsqueeze(-1), form.rsqrt(), 1 if roots is None else roots)
        state = state._replace(roots=roots)
        state = state.with_final_fit(state.final_runner.descended(state.solution, wanted))
        fit = fit_of(inputs, state.solution)
    return state, fit, form


def finish(state: SolveState) -> SolveState:
    """Give slow samples the iterations that are left, and mark the ones at the noise floor."""
    if (state.solution.status == Status.MAX_ITER).any():
        state = state.with_final_fit(state.final_runner.finished(state.solution))
    solution, will_be_judged = state.solution, state.options.verify and state.is_whole
    agreed = solution.at_noise_floor & (
        will_be_judged | (solution.residual < thresholds.QUIET_RESIDUAL)
    )
    stated = is_explained(state.inlier_runner, solution, state.options.noise) & (
        state.options.noise > 0
    )
    noisy = (state.accepted | agreed | stated) & (solution.status == Status.STALLED)
    return state.with_fields(at_noise_floor=noisy)


def judge_residual(state: SolveState) -> SolveState:
    """Report residuals that are not noise, or too large, and look for their cause."""
    solution, inputs = state.solution, state.inlier_runner.inputs
    left = has_residual(solution) & ~state.accepted
    if not (state.options.verify and state.is_whole and left.any()):
        return state
    fit, settled = fit_of(inputs, solution), left & (solution.status == Status.STALLED)
    form = noise.variance(fit, left, lambda: row_norms(inputs.op, inputs.y))
    heavy = structure.is_far_from_normal(fit, form) & (state.runner.loss != "robust")
    structured = settled & (structure.is_structured(fit, form) | heavy)
    too_noisy = settled & ~structured & is_too_noisy(fit, solution.residual)
    findings = structured * Finding.STRUCTURE | too_noisy * Finding.TOO_NOISY
    findings = findings | (left & structure.empty_frames(fit).any(-1)) * Finding.EMPTY_FRAME
    explained = (thresholds.NOISE_MARGIN * state.options.noise).clamp_min(thresholds.QUIET_RESIDUAL)
    if (doubted := structured | (settled & (solution.residual > explained))).any():
        subset = Subset(inputs, doubted)
        found = causes(subset.inputs, subset.part(solution))
        findings = findings | subset.put(torch.zeros_like(findings), found)
    floor = solution.at_noise_floor & (findings == 0) & solution.unique
    solution = dataclasses.replace(with_findings(solution, findings), at_noise_floor=floor)
    return state._replace(solution=solution)

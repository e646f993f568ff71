"""Whether an answer under priors can be trusted."""

import dataclasses

import torch
from torch import Tensor

from torchbilinear.linalg.vectors import flatten, norm, relative, sqrt
from torchbilinear.operators.signature import measure
from torchbilinear.operators.wrappers.whitened import row_norms
from torchbilinear.priors.applying import all_proximal
from torchbilinear.solvers import thresholds
from torchbilinear.solvers.auto.runner import Runner
from torchbilinear.solvers.auto.uniqueness import least_sound_value
from torchbilinear.solvers.diagnosis import bounds, noise, structure
from torchbilinear.solvers.diagnosis.conditioning import smallest_singular_value
from torchbilinear.solvers.diagnosis.fit import fit_of, has_residual
from torchbilinear.solvers.regularised.measuring import (
    can_be_counted,
    freedoms,
    misfit,
    unknowns_in,
)
from torchbilinear.solvers.regularised.search import Search, is_random
from torchbilinear.solvers.solution import Finding, Solution, Status

_STEPS = 300
"""The most steps of the search for a null direction among those that the constraints leave free."""


def judged(
    runner: Runner, solution: Solution, search: Search, plain: Solution | None, stated: Tensor
) -> Solution:
    """The solution with its verdicts, given the fit without priors if y has enough measurements.

    Where that fit is trusted, the answer is unique whatever the priors. `stated` is the noise level
    that the caller gave, or 0.
    """
    inputs, left = runner.inputs, misfit(runner.inputs, runner.loss, solution)
    doubted = solution.residual.isfinite()
    findings = torch.zeros_like(solution.findings)
    if plain is not None:
        doubted = doubted & ~plain.trusted
        unsuited = (plain.converged | plain.at_noise_floor) & _fits_worse(runner, left, plain)
        findings = plain.findings & ~(Finding.NOT_UNIQUE | Finding.TOO_NOISY | Finding.STRUCTURE)
        findings = findings | unsuited * Finding.UNSUITED_PRIOR
    if doubted.any():
        own = _under_constraints if can_be_counted(inputs) else _under_other_priors
        found = own(runner, solution, search, left)
        found = found | (search.tied | ~search.confirmed) * Finding.NOT_UNIQUE
        if not all_proximal(inputs.priors):
            found = found & ~Finding.NOT_UNIQUE | Finding.UNCHECKED
        findings = findings | doubted * found
    credible = (stated == 0) | (solution.residual <= thresholds.UNDERSTATED_NOISE * stated)
    is_noise = (
        findings
        & (Finding.STRUCTURE | Finding.TOO_NOISY | Finding.UNSUITED_PRIOR | Finding.NOT_UNIQUE)
        == 0
    )
    floor = (solution.status == Status.STALLED) & credible & is_noise
    return dataclasses.replace(
        solution, findings=findings, at_noise_floor=floor, verified=solution.residual.isfinite()
    )


def _fits_worse(runner: Runner, left: Tensor, plain: Solution) -> Tensor:
    """Whether the misfit (...) under the priors implies a much larger error than the plain fit has.

    The plain fit errs by n variances of the noise. What the priors add to the squared residual is
    their squared bias, plus the part of those n variances that they no longer fit.
    """
    measurements, unknowns = bounds.counts(runner.inputs)
    least = misfit(runner.inputs, runner.loss, plain)
    allowed = (
        thresholds.COST_OF_A_PRIOR**2 * unknowns + thresholds.DEVIATIONS * (2 * unknowns) ** 0.5
    )
    bound = least * (1 + allowed / (measurements - unknowns)) ** 0.5
    return left > bound.clamp_min(10 * thresholds.EXACT_RESIDUAL)


def _under_constraints(runner: Runner, solution: Solution, search: Search, left: Tensor) -> Tensor:
    """The findings (...) from the residual, and from the Jacobian along the free directions."""
    inputs, op = runner.inputs, runner.inputs.op
    masks, unknowns, _ = freedoms(inputs, solution)
    spare = (1 - unknowns / bounds.counts(inputs)[0]).relu()
    noisy, answer = has_residual(solution), unknowns_in(inputs, solution)
    fit = fit_of(inputs, solution)._replace(spare=spare.unsqueeze(-1))
    form = noise.variance(fit, noisy, lambda: row_norms(op, inputs.y))
    heavy = structure.is_far_from_normal(fit, form) & (runner.loss != "robust")
    structured = noisy & (structure.is_structured(fit, form) | heavy)
    # What is left may be signal that the constraints exclude, and is then all error.
    too_noisy = ~structured & (left > thresholds.MEANINGFUL_ERROR)
    if op.traits.intensities:  # The bright measurements would hide what the others determine.
        q = flatten(measure(op, answer), len(op.y_shape))
        inputs = inputs.weighted(1 / sqrt(relative(q.abs()) + 1e-3))
    y, q = (flatten(z, len(op.y_shape)) for z in (inputs.y, measure(inputs.op, answer)))
    residual = (norm(q - y) / norm(y)).squeeze(-1)
    least = least_sound_value(residual, torch.zeros_like(noisy), thresholds.SAFE_ERROR)
    sigma = smallest_singular_value(inputs, answer, least, _STEPS, least.numel(), masks)
    is_open = (sigma < least) | (spare == 0)
    return (
        structured * Finding.STRUCTURE
        | too_noisy * Finding.TOO_NOISY
        | is_open * Finding.NOT_UNIQUE
    )


def _under_other_priors(runner: Runner, solution: Solution, search: Search, left: Tensor) -> Tensor:
    """The findings (...) from the measurements that the search held out.

    Only for a random operator does a good prediction of them mean a small error.
    """
    predicted, fitted = search.best.score, search.best.misfit
    wrong = sqrt(predicted**2 - fitted**2) > thresholds.PREDICTION_ERROR
    found = wrong * Finding.NOT_UNIQUE | (left > thresholds.MEANINGFUL_ERROR) * Finding.TOO_NOISY
    return found if is_random(runner.inputs) else found | ~wrong * Finding.UNCHECKED

"""What the counts of measurements and unknowns imply about a residual.

Throughout, a sample has m real measurements, n real unknowns and d = m − n degrees of freedom, and
ρ is its relative residual.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchbilinear.linalg.memo import remembered
from torchbilinear.operators.base import space_of
from torchbilinear.operators.signature import is_quadratic
from torchbilinear.solvers import thresholds
from torchbilinear.solvers.diagnosis.repeats import distinct_count
from torchbilinear.solvers.inputs import Inputs, real_counts


def counts(inputs: Inputs) -> tuple[int, int]:
    """m and n, which are counted once for each operator."""
    return remembered(inputs.op, (counts, inputs.y.dtype), lambda: real_counts(inputs))


def redundancy(inputs: Inputs) -> float:
    """m/n, the measurements for each unknown."""
    measurements, unknowns = counts(inputs)
    return measurements / max(unknowns, 1)


def false_minimum_residual(inputs: Inputs, *, probe: bool = True) -> float:
    """The ρ under which a random model is unlikely to have any minimum but the right one.

    A wrong answer fits the d spare measurements to within ρ with a chance of about ρᵈ, and there
    are about exp(c·n) distinct wrong answers. So the expected number of false minima under ρ is
    α = exp(c·n)·ρᵈ, which is solved for ρ. With `probe`, repeated measurements count once.
    """
    measurements, unknowns = _distinct(inputs) if probe else counts(inputs)[0], counts(inputs)[1]
    if measurements <= unknowns:
        return 0.0
    return math.exp(-_log_false_minima(inputs, unknowns) / (measurements - unknowns))


def false_fit_residual(inputs: Inputs, unknowns: Tensor, log_count: Tensor) -> Tensor:
    """`false_minimum_residual` (...) among exp(log_count) models with these counts of unknowns."""
    spare = (_distinct(inputs) - unknowns).clamp_min(0)
    return torch.exp(-(_log_false_minima(inputs, unknowns) + log_count) / spare)


def _distinct(inputs: Inputs) -> int:
    """m without the measurements that repeat others."""
    if space_of(inputs.op).is_shared:
        return counts(inputs)[0]
    distinct = int(distinct_count(inputs.op, inputs.y).min())
    return min(counts(inputs)[0], (1 + inputs.y.is_complex()) * distinct)


def _log_false_minima(inputs: Inputs, unknowns: Any) -> Any:
    """c·n − log α."""
    random = inputs.op.traits.well_conditioned and not is_quadratic(inputs.op)
    exponent = thresholds.FALSE_MINIMA_IF_RANDOM if random else thresholds.FALSE_MINIMA
    return exponent * unknowns - math.log(thresholds.FALSE_FIT_CHANCE)


def quick_residual(inputs: Inputs, *, probe: bool = True) -> float:
    """The ρ under which a residual that looks like noise is accepted without a second attempt."""
    return min(false_minimum_residual(inputs, probe=probe), thresholds.SPOILT_RESIDUAL)


def insignificant_change(inputs: Inputs, *, uniform: bool) -> float:
    """The relative decrease of ρ from a step that is small beside the statistical error.

    Noise of variance σ² moves the fit by σ along each of n directions, and leaves the residual σ√d.
    A step of ε·σ along k of them lowers ‖r‖² by ε²σ²k, and so ρ by the share ε²k/2d. If convergence
    is `uniform` over the directions, k is n. Otherwise the slowest direction may also hold most of
    the error, and k is 1.
    """
    measurements, unknowns = counts(inputs)
    directions = unknowns if uniform else 1
    return thresholds.NEGLIGIBLE_STEP**2 * directions / (2 * max(measurements - unknowns, 1))

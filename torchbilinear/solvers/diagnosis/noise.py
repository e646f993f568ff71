"""The variance of the noise in each measurement, estimated from the residual."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchbilinear._tensors import seeded
from torchbilinear.linalg.vectors import abs2, divide, dot, magnitude, norm, sqrt
from torchbilinear.solvers import thresholds
from torchbilinear.solvers.diagnosis.fit import Fit
from torchbilinear.solvers.objective.robust import median

_OFFSETS = tuple(10.0**-k for k in range(8))
"""The constant parts of a variance that are tried, relative to the mean of its other part."""

_MOST_SAMPLED = 2**14
"""The measurements of each sample from which the form of the variance is chosen."""

_FEW_COUNTS = 200
"""Only values within this many steps of the smallest are tested for being whole multiples."""

_GROUP = 16
"""The fewest measurements that give a median of their own."""


def variance(fit: Fit, wanted: Tensor, row_norms: Callable[[], Tensor]) -> Tensor:
    """The noise's variance (..., M) up to a factor for the wanted samples (...), and else 1.

    It is 1 unless the residual has a heavy tail or grows with the fit, or y could be counts.
    `row_norms()` gives the operator's (..., M), and is called only in that case.
    """
    even = torch.ones_like(fit.r.real)
    uneven = wanted & may_be_uneven(fit)
    if uneven.any():
        even[uneven] = _likeliest_variance(fit.select(uneven), row_norms().expand_as(even)[uneven])
    return even


def may_be_uneven(fit: Fit) -> Tensor:
    """Whether the variance (...) may differ between measurements, by tests that need no sorting."""
    uneven = is_heavy_tailed(fit, fit.r) | grows_with_the_fit(fit)
    # Least squares can fit the largest counts so closely that their residual shows no growth.
    return uneven if fit.y.is_complex() else uneven | (fit.y.amin(-1) >= 0)


def are_counts(fit: Fit) -> Tensor:
    """Whether y (...) holds multiples of one step, with the variance of Poisson counts."""
    step, size = _count_step(fit), fit.q.abs()
    # Pearson's statistic over its mean for counts. An outlier adds no more than a large error does.
    pearson = fit.mean(
        divide(abs2(fit.r), step * (size + step)).clamp_max(thresholds.OUTLIER_LOG_LIKELIHOOD)
    )
    dispersion = divide(pearson, fit.spare * fit.mean(divide(size, size + step)))
    return (dispersion.log().abs() < math.log(thresholds.COUNT_DISPERSION)).squeeze(-1)


def is_heavy_tailed(fit: Fit, r: Tensor) -> Tensor:
    """Whether the residual r (..., M) has a larger kurtosis or peak than normal noise leaves."""
    energy = abs2(r / magnitude(r))
    energy = divide(fit.size * energy, energy.sum(-1, keepdim=True))
    normal = 2 if r.is_complex() else 3
    kurtosis = divide(dot(energy, energy), normal * fit.size)
    # The fit takes more from some measurements than from others, so their variances differ.
    leverage = 1 + thresholds.LEVERAGE_ALLOWANCE * (1 - fit.spare)
    heavy = kurtosis > leverage * (1 + thresholds.KURTOSIS_ERROR * fit.size.rsqrt())
    peak = (2 * fit.size.log() + thresholds.DEVIATIONS**2) / (1 + r.is_complex())
    return (heavy | (energy.amax(-1, keepdim=True) > leverage * peak)).squeeze(-1)


def grows_with_the_fit(fit: Fit) -> Tensor:
    """Whether |r| correlates with |q| beyond chance (...), by the test of Glejser (1969)."""
    energy, size = ((z - fit.mean(z)) * fit.seen for z in (fit.r.abs().sqrt(), fit.q.abs().sqrt()))
    chance = norm(energy) * norm(size) * fit.size.rsqrt()
    return (dot(energy, size) > thresholds.DEVIATIONS * chance).squeeze(-1)


def _likeliest_variance(fit: Fit, row_norms: Tensor) -> Tensor:
    """The form (samples, M) of the variance under which the residual is most likely.

    It is 1, or an offset plus one of: |q| as for counts, |q|² as for errors of gain, and the
    squared row norms. Counts whose residual has the size that their step implies get Poisson's.
    """
    step, size = _count_step(fit), fit.q.abs()
    poisson, counts = divide(size + step, fit.mean(size + step)), are_counts(fit).unsqueeze(-1)
    if counts.all():
        return poisson
    energy, chosen = abs2(fit.r) + step**2 / 100, _sampled(fit)
    seen, energy = fit.seen[..., chosen], energy[..., chosen]

    # An error so far off is an outlier under any form, and has no say.
    least = -(median(energy, seen) + 1e-30).log() / 2 - thresholds.OUTLIER_LOG_LIKELIHOOD

    def likelihood(form: Tensor) -> Tensor:
        spread = form * median(energy / form, seen) / _median_energy(fit) + 1e-30
        return (seen * (-(spread.log() + energy / spread) / 2).maximum(least)).sum(-1, keepdim=True)

    best, offsets = torch.ones_like(size), size.new_tensor(_OFFSETS)
    most = likelihood(torch.ones_like(energy)) + thresholds.DEVIATIONS**2 / 2
    for part in (divide(z, fit.mean(z)) for z in (size, size**2, row_norms**2)):
        found, index = likelihood(part[..., chosen] + offsets.view(-1, 1, 1)).max(0)
        best, most = torch.where(found > most, part + offsets[index], best), torch.fmax(found, most)
    return torch.where(counts, poisson, best)


def _sampled(fit: Fit) -> Tensor:
    """The indices of at most `_MOST_SAMPLED` random measurements."""
    return torch.randperm(fit.y.shape[-1], generator=seeded(0))[:_MOST_SAMPLED].to(fit.y.device)


def _median_energy(fit: Fit) -> float:
    """The median of |e|² for normal noise e of variance 1: real, or complex as y is."""
    return math.log(2) if fit.y.is_complex() else 0.455


def _count_step(fit: Fit) -> Tensor:
    """The step (..., 1) of which the small values of y are multiples, as counts are; or 0."""
    size = fit.y.abs().masked_fill(~fit.seen, torch.inf)[..., _sampled(fit)].sort().values
    gaps = size.diff(append=size[..., -1:])
    gaps = gaps.masked_fill(~(gaps > 0), torch.inf)
    rough, size = gaps.amin(-1, keepdim=True), size - size[..., :1]
    small = size < _FEW_COUNTS * rough
    # Rounding blurs the gaps between large values, so one between small values is more exact.
    step = gaps.masked_fill(~small, torch.inf).amin(-1, keepdim=True)
    steps = size / (step := step.where(step < 1.5 * rough, rough))
    whole = (~small | ((steps - steps.round()).abs() < 0.01)).all(-1, keepdim=True)
    return torch.where(whole & (small.sum(-1, keepdim=True) > 4) & step.isfinite(), step, 0)


def deviation(fit: Fit, form: Tensor, rounding: float) -> Tensor:
    """The noise's standard deviation (..., M), from the median residual and its variance's form.

    `rounding` is the relative error that exact data leave.
    """
    factor = _local_median(abs2(fit.r) / form, form + fit.q.abs() / 1000, fit.seen)
    factor = factor / _median_energy(fit)
    level = fit.q.abs() + divide(norm(fit.usual), sqrt(fit.size))
    return sqrt(divide(factor, fit.spare) * form + _count_step(fit) ** 2 + (rounding * level) ** 2)


def _local_median(values: Tensor, rank: Tensor, seen: Tensor) -> Tensor:
    """The median of all the values (..., M), or that among those of similar rank if it is larger.

    The groups double in size from the highest rank, where a wrong form of the variance errs most.
    """
    order = rank.masked_fill(~seen, -1).argsort(descending=True)
    ranked, present, size = values.gather(-1, order), seen.gather(-1, order), values.shape[-1]
    edges = [_GROUP * (2**k - 1) for k in range(1, size.bit_length()) if _GROUP * 2**k <= size]
    groups = zip(ranked.tensor_split(edges, -1), present.tensor_split(edges, -1), strict=True)
    local = torch.cat([median(z, used).expand_as(z) for z, used in groups], -1)
    return local.gather(-1, order.argsort()).maximum(median(values, seen))

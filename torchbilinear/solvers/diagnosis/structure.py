"""Signs that what is left of the data after a fit is not noise."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilinear.linalg.portable import factorise, median_along
from torchbilinear.linalg.vectors import (
    abs2,
    divide,
    flatten,
    like_vector,
    real_product,
    sqrt,
    unflatten,
    unit,
)
from torchbilinear.solvers import thresholds
from torchbilinear.solvers.diagnosis.fit import Fit
from torchbilinear.solvers.diagnosis.noise import deviation

_RIDGE = 1e-5
"""Added to the correlation matrix of the curves, which may be dependent, to keep it regular."""


def spikes(y: Tensor) -> Tensor:
    """The largest entries of y (..., M), up to a tenth, if they tower over all the others."""
    size = y.abs()
    top = size.topk(min(y.shape[-1] // 10 + 2, y.shape[-1])).values
    apart = (top[..., :-1] > thresholds.SPIKE_RATIO * top[..., 1:]) & (top[..., 1:] > 0)
    last = torch.cat([top[..., :-1].masked_fill(~apart, torch.inf), torch.inf + top[..., :1]], -1)
    return size >= last.amin(-1, keepdim=True)


class _Slices(NamedTuple):
    """The slices of y along one of its axes, such as its frames or its sensors."""

    shape: tuple[int, ...]
    axis: int

    def split(self, values: Tensor) -> Tensor:
        """(..., M) to (..., slices, entries of a slice)."""
        ndim = len(self.shape)
        return unflatten(values, self.shape).movedim(self.axis, -ndim).flatten(1 - ndim)

    def spread(self, each: Tensor) -> Tensor:
        """One value for each slice (..., slices, 1) to all its entries (..., M)."""
        ndim = len(self.shape)
        grid = each.view(*each.shape[:-1], *[1] * (ndim - 1)).movedim(-ndim, self.axis)
        return flatten(grid.expand(*each.shape[:-2], *self.shape), ndim)

    def mean(self, values: Tensor, seen: Tensor) -> Tensor:
        """For each entry (..., M), the mean of the values that are seen in its slice."""
        total, count = (self.split(z).sum(-1, keepdim=True) for z in (values * seen, seen))
        return self.spread(total / count.clamp_min(1))


def _slices_of(fit: Fit, least: int = 1) -> list[_Slices]:
    """The slices along each axis in which they have at least so many entries; none for a vector."""
    axes = range(-len(fit.shape), 0) if len(fit.shape) > 1 else ()
    return [_Slices(fit.shape, a) for a in axes if fit.y.shape[-1] // fit.shape[a] >= least]


def empty_frames(fit: Fit) -> Tensor:
    """The measurements (..., M) in slices along one axis that are empty where the fit is not."""
    found, power = torch.zeros_like(fit.seen), abs2(fit.q)
    for slices in _slices_of(fit, 8):
        measured, fitted = (slices.mean(z, fit.seen) for z in (abs2(fit.y), power))
        lit = fitted > thresholds.EMPTY_SHARE * fit.mean(power)
        found = found | (lit & (measured < thresholds.EMPTY_SHARE * fitted))
    return found & fit.seen


def with_bad_slices(fit: Fit, bad: Tensor) -> Tensor:
    """The bad measurements (..., M), and the rest of any slice in which they are the majority.

    What is left of a broken sensor would settle its gain, with nothing to check it against.
    """
    shares = [slices.mean(bad.to(fit.spare.dtype), fit.seen) for slices in _slices_of(fit, 3)]
    return functools.reduce(torch.logical_or, (fit.seen & (z > 0.5) for z in shares), bad)


def fitted_up_to_a_gain(fit: Fit, tolerance: Tensor) -> Tensor:
    """The measurements (..., M) within the tolerance of q, or of q times a gain for their slice.

    A slice takes a gain if that fits more of it. The gain is the median of y/q, in which one large
    reading has no more say than a small one.
    """
    fits, ratios = fit.r.abs() < tolerance, torch.where(fit.seen, fit.y / fit.q, torch.nan)
    for slices in _slices_of(fit, 3):
        each = slices.split(ratios)
        parts = (each.real, each.imag) if each.is_complex() else (each,)
        gain = like_vector(torch.stack([median_along(z, -1) for z in parts], -1), each)
        scaled = (slices.spread(gain) * fit.q - fit.y).abs() < tolerance
        more = slices.mean(scaled.to(tolerance.dtype) - fits.to(tolerance.dtype), fit.seen) > 0
        fits = torch.where(more, scaled, fits)
    return fits


def is_structured(fit: Fit, form: Tensor) -> Tensor:
    """Whether the residual (...) follows the fit, its own neighbours, or the slices of an axis.

    `form` (..., M) is the noise's variance up to a factor. Each pattern must explain a set share of
    the residual's energy, beyond what it would explain of noise.
    """
    root, size = fit.seen * form.rsqrt(), fit.q.abs()
    r, share = unit(fit.r * root), thresholds.STRUCTURE_SHARE
    # A background, a gain and two curves: together they follow any smooth response.
    curves = [
        root.to(r.dtype),
        weighted := fit.q * root,
        divide(weighted, sqrt(size)),
        weighted * size,
    ]
    found = _explained([*curves, r]) > share + divide(_chi_square_bound(len(curves)), fit.size)
    # The fit takes its share of the noise away, and so correlates what it leaves.
    correlation = (
        share**0.5 + divide(1 - fit.spare, fit.spare) + thresholds.DEVIATIONS * fit.size.rsqrt()
    )
    grid, ndim = unflatten(r, fit.shape), len(fit.shape)
    for axis, n in enumerate(fit.shape, -ndim):
        pairs = real_product(grid.narrow(axis, 0, n - 1), grid.narrow(axis, 1, n - 1))
        found = found | (flatten(pairs, ndim).sum(-1, keepdim=True) > correlation)
    for slices in _slices_of(fit):  # An offset and a gain for each slice.
        chance = divide(_chi_square_bound(2 * fit.shape[slices.axis]), fit.size * fit.spare)
        explained = _explained([slices.split(each) for each in (*curves[:2], r)]).sum(-2)
        found = found | (explained > share + chance)
    return found.squeeze(-1)


def is_far_from_normal(fit: Fit, form: Tensor) -> Tensor:
    """Whether the residual (...) has a far heavier tail than this form of its variance explains."""
    energy = abs2(divide(fit.r, deviation(fit, form, 0)))
    usual = fit.mean(energy).clamp_min(0.5)
    return (fit.mean(energy**2) > thresholds.HEAVY_KURTOSIS * usual**2).squeeze(-1)


def _chi_square_bound(degrees: int) -> float:
    """The quantile of χ² that matches `DEVIATIONS`, after Wilson and Hilferty (1931)."""
    variance = 2 / (9 * degrees)
    return float(degrees * (1 - variance + thresholds.DEVIATIONS * variance**0.5) ** 3)


def _explained(vectors: list[Tensor]) -> Tensor:
    """The energy (..., 1) of the last vector's part in the span of the others, all (..., M)."""
    curves, r = unit(torch.stack(vectors[:-1], -2)), vectors[-1].unsqueeze(-1)
    gram = curves.conj() @ curves.mT
    gram.diagonal(dim1=-2, dim2=-1).add_(_RIDGE)
    overlaps = curves.conj() @ r
    return real_product(overlaps, factorise(torch.linalg.solve_ex, gram, overlaps)[0]).sum(-2)

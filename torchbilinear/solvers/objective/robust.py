"""Student's t as the distribution of the errors, by iteratively reweighted least squares.

Its scale is the maximum-likelihood one (Lange, Little and Taylor, 1989). Nothing here reads from
the device, and all is differentiable.
"""

import torch
from torch import Tensor

from torchbilinear.linalg.portable import median_along
from torchbilinear.linalg.vectors import divide

DEGREES = 2
"""The degrees of freedom ν. Up to 1/(ν + 1) of the errors can be gross."""

_USUAL = 6
"""Data are winsorised at this multiple of their median magnitude."""

_NEWTON_STEPS = 4


def median(values: Tensor, seen: Tensor) -> Tensor:
    """The lower median of the values (..., M) that are seen, as (..., 1); 0 if none is."""
    middle = median_along(torch.where(seen, values, torch.nan), -1).unsqueeze(-1)
    return middle.nan_to_num(0, torch.inf)


def clipped(y: Tensor, bound: Tensor | float) -> Tensor:
    """y with its magnitudes held to the bound."""
    size = y.abs()
    return torch.where(size > bound, y * divide(bound, size), y)


def winsorised(y: Tensor) -> Tensor:
    """y (..., M) with gross values clipped, for a start and for the units of a problem."""
    return clipped(y, _USUAL * median(y.abs(), y != 0))


def squared_scale(energy: Tensor, seen: Tensor, floor: Tensor | float) -> Tensor:
    """s² (..., 1) for the squared errors that are seen (..., M), plus the floor."""
    count = seen.sum(-1, keepdim=True).clamp_min(1)
    scale = median(energy.detach(), seen) + floor
    for _ in range(_NEWTON_STEPS):
        # In log s², towards the mean share 1/(ν + 1) that the likelihood asks for.
        share = seen * divide(energy, energy + DEGREES * scale)
        excess = share.sum(-1, keepdim=True) - count / (DEGREES + 1)
        slope = (share * (1 - share)).sum(-1, keepdim=True).clamp_min(0.01 * count)
        scale = scale * (excess / slope).clamp(-1, 1).exp()
    return scale + floor


def student_weights(energy: Tensor, scale: Tensor) -> Tensor:
    """(ν + 1)/(ν + energy/s²). With the fitted s², their mean is 1."""
    return (DEGREES + 1) * divide(scale, DEGREES * scale + energy)

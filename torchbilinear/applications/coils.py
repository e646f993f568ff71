"""The model of smooth coil sensitivities: a few low spatial frequencies, the higher ones dearer."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchbilinear.linalg import DiagonalProduct, Separable

_PERIOD = 1.25
"""The maps repeat after this many fields of view, so that opposite borders need not agree."""

_HARMONICS = 8
"""Frequencies kept on either side of zero. The next one would be 2000 times dearer than zero."""

_STIFFNESS, _ORDER = 0.0055, 32
"""A coefficient at f cycles per field of view costs (1 + stiffness·f²)^order along each axis."""


def smooth_maps(coils: int, grid: Sequence[int], like: Tensor) -> tuple[Separable, DiagonalProduct]:
    """The map from coefficients to coil maps (coils, *grid), and the coefficients' penalty.

    The maps have their centre at index 0. Frequencies count cycles per field of view, so the same
    coefficients give the same maps on a grid of any size.
    """
    real = like.real
    matrices, weights = [], real.new_ones(())
    for size in grid:
        harmonics = _HARMONICS if size > 1 else 0
        f = torch.arange(-harmonics, harmonics + 1, dtype=real.dtype, device=real.device) / _PERIOD
        position = torch.fft.fftfreq(size, dtype=real.dtype, device=real.device)
        matrices.append(torch.exp(2j * math.pi * position.outer(f)))
        weights = weights.unsqueeze(-1) * (1 + _STIFFNESS * f**2) ** _ORDER
    basis = Separable(matrices, leading=coils)
    return basis, DiagonalProduct(weights, basis.in_shape)

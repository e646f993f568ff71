"""Estimating a blur from one photograph, coarse to fine."""

import math
import warnings
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn import functional

from torchbilinear.applications.photo import CONTRAST, noise_level, richest_region
from torchbilinear.applications.variational import Level, Schedule
from torchbilinear.linalg.vectors import window

# Strong assumed noise leaves only the boldest edges, which find the blur's outline.
_COARSE = Schedule(12, 4e-3, 1e-4, boldness=3.0, doubt=0.7, pooling=0.0, haze=4.5, shading=0.5)
_FINE = Schedule(20, 5e-4, 2.5e-5, boldness=0.5, doubt=1.0, pooling=0.5, haze=3.0, shading=0.0)


_REGION = 512
"""The side of the part of a photograph that gives the kernel."""

_FAINTEST = 0.03
"""The share of the kernel's peak that is dropped before each level."""

_WHOLE = 0.9
"""A kernel that holds this share of a larger estimate is large enough."""


def estimated_kernel(grey: Tensor, size: int, show: Callable[[Tensor, float], None]) -> Tensor:
    """The kernel of this size, or a larger one if the blur does not fit."""

    def estimate(size: int) -> Tensor:
        region = richest_region(grey, max(_REGION, 12 * size), size)
        region = region * (CONTRAST / region.std().clamp_min(0.01))
        for kernel, residual in _kernels(region, size, noise_level(region)):
            show(kernel, residual)
        return kernel

    kernel, margin = estimate(size), min(size // 3, (min(grey.shape) // 2 - size) // 2)
    if margin > 0 and _is_cut_off(kernel):
        kernel = estimate(size + 2 * margin)
        if (inner := window(kernel, [size] * 2, [margin] * 2)).sum() > _WHOLE:
            return inner / inner.sum()
    if _is_cut_off(kernel):
        warnings.warn(
            f"The blur seems longer than {len(kernel)} pixels, so the result may ring. Raise "
            "--kernel-size (in Python, kernel_size=).",
            stacklevel=4,
        )
    return kernel


def _kernels(y: Tensor, size: int, noise: float) -> Iterator[tuple[Tensor, float]]:
    """Ever better kernels, each with its relative residual, and last the one of (size, size).

    y is a grey image with a deviation of 0.2, and `noise` its noise's.
    """
    kernel = y.new_ones(1, 1)
    for level in range(int(2 * math.log2(size / 3)), -1, -1):
        scale = 2 ** (-level / 2)
        width = (int(size * scale) | 1) + 2 if level else size
        kernel = _enlarged(kernel, width, math.sqrt(2))
        shape = [round(n * scale) for n in y.shape]
        small = functional.interpolate(y[None, None], shape, mode="bicubic", antialias=True)[0, 0]
        gradients = torch.stack([small.diff(dim=0)[:, :-1], small.diff(dim=1)[:-1]])
        schedule = _COARSE if level else _FINE
        if schedule.shading:
            gradients = gradients - schedule.shading * _shading(gradients, width // 2 | 1)
        problem = Level(gradients, width, 2 * (noise * scale) ** 2, schedule)
        kernel, residual = problem.refined(kernel)
        yield (kernel := _centred(kernel)), residual


def _shading(z: Tensor, side: int) -> Tensor:
    """The local mean of (2, rows, columns), under a tent that reaches `side` pixels each way."""
    for sizes in [(side, 1), (1, side)] * 2:
        z = functional.avg_pool2d(z, sizes, 1, [n // 2 for n in sizes], count_include_pad=False)
    return z


def _enlarged(kernel: Tensor, width: int, factor: float) -> Tensor:
    """The kernel magnified about its centre, as (width, width)."""
    steps = torch.arange(width, dtype=kernel.dtype, device=kernel.device) - (width - 1) / 2
    places = steps * 2 / (factor * len(kernel))
    grid = torch.stack(torch.meshgrid(places, places, indexing="xy"), -1)
    kernel = (kernel - _FAINTEST * kernel.max()).relu()
    kernel = functional.grid_sample(kernel[None, None], grid[None], align_corners=False)[0, 0]
    return kernel / kernel.sum()


def _centred(kernel: Tensor) -> Tensor:
    """The kernel with its extent in the middle. Its centroid may lie near one end of the path."""
    padding = []
    for dim in (0, 1):
        mass = kernel.sum(dim).cumsum(0)
        middle = float((mass < 0.04).sum() + (mass < 0.96).sum()) / 2
        centroid = len(kernel) - float(mass.sum())
        shift = len(kernel) // 2 - round(centroid if abs(centroid - middle) < 1 else middle)
        padding += [shift, -shift]
    kernel = functional.pad(kernel, padding)
    return kernel / kernel.sum()


def _is_cut_off(kernel: Tensor) -> bool:
    """Whether the blur reaches two opposite borders of the kernel."""
    profiles = torch.stack([kernel.sum(0), kernel.sum(1)])
    ends = torch.minimum(profiles[:, :2].sum(1), profiles[:, -2:].sum(1))
    return len(kernel) >= 9 and bool(ends.max() > 0.5 / len(kernel))

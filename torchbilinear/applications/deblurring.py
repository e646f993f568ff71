"""Removing camera shake from a photograph."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from torchbilinear import _checks as checks
from torchbilinear._tensors import Array, as_data, as_tensor, full_precision, keep_freed_memory
from torchbilinear.applications import shake
from torchbilinear.applications.edges import SparseGradients
from torchbilinear.linalg.vectors import magnitude, window
from torchbilinear.operators import BlindConvolution
from torchbilinear.solvers import AlternatingLeastSquares, Iterate, Solution
from torchbilinear.solvers.reporting import reporting

_CONTRAST = 0.2
"""The deviation to which an image is scaled. All other levels are in these units."""

_STRENGTH, _QUIET = 0.016, 0.005
"""The prior's weight for noise up to this level, below which errors of the model dominate."""

_USUAL_EDGES = 0.14
"""The mean of |∇y|^0.6 over blocks of 8 pixels, below which the prior grows stronger."""

_WHOLE = 0.9
"""A kernel that holds this share of a larger estimate is large enough."""

_REWEIGHTINGS, _INNER_STEPS = 4, 8
_REGION, _TILE = 512, 512
"""The side of the region that gives the kernel, and of the pieces that are restored at a time."""

_MOST_CHANNELS = 4


@dataclass(frozen=True, eq=False)
class Deblurred:
    """The result of `deblur`.

    Attributes:
        image: The sharp image, with the photograph's shape. It is in the photograph's units, or
            from 0 to 1 for one of uint8 or uint16.
        kernel: The blur (rows, columns), of sum 1: the photograph is about
            `scipy.signal.convolve(image, kernel, "same")`.
        noise: An estimate of the noise's deviation, in the image's units.
    """

    image: Tensor
    kernel: Tensor
    noise: float


@torch.no_grad()
def deblur(
    image: Array,
    kernel_size: int = 31,
    *,
    kernel: Array | None = None,
    regularization: float = 1.0,
    progress: bool = False,
) -> Deblurred:
    """Recover a sharp image x and a blur h ≥ 0 of sum 1 from image = h ∗ x, with sparse ∇x.

    The scene is taken to go on beyond the borders, and the blur to be the same everywhere.

    Args:
        image: Grey (rows, columns), or in colour (rows, columns, 3) or (3, rows, columns). An alpha
            channel comes back as it is.
        kernel_size: The kernel's side, which should exceed the blur's length in pixels. If the blur
            turns out longer, the kernel comes back up to 5/3 as wide.
        kernel: The blur (rows, columns), if it is known. It is scaled to a sum of 1.
        regularization: A factor on the automatic prior of the sharp image. More is smoother.
        progress: Show a progress bar.
    """
    checks.number(regularization, "regularization", positive=True)
    checks.count(kernel_size, "kernel_size", 3)
    given = as_tensor(image, "image").detach()
    result, levels = _as_floats(given)
    colours = colour_planes(result)
    if kernel is not None:
        kernel = _checked_kernel(kernel, colours)
    elif min(colours.shape[1:]) < 2 * kernel_size:
        raise ValueError(
            f"kernel_size must be at most half of the image's shorter side, "
            f"{min(colours.shape[1:])}, got {kernel_size}"
        )
    keep_freed_memory()
    with full_precision(result.device), reporting(None, progress, "deblur", None) as report:
        unit, lowest = magnitude(colours.flatten()), colours.min()
        y = (colours / unit).float()
        offset, gain = y.mean((1, 2), keepdim=True), (y.var((1, 2)).mean().sqrt() / _CONTRAST)
        if gain <= 1e-6:  # One flat colour.
            point = functional.pad(y.new_ones(1, 1), [kernel_size // 2, (kernel_size - 1) // 2] * 2)
            return Deblurred(result, point.to(result) if kernel is None else kernel, 0.0)
        y, steps = (y - offset) / gain, itertools.count(1)

        def show(h: Tensor, residual: float | Tensor) -> None:
            if report is not None:
                report(Iterate(next(steps), h, y, torch.as_tensor(residual)))

        noise = _noise(y)
        strength = regularization * _STRENGTH * max(noise / _QUIET, 1) ** 1.5 * _emptiness(y)
        if kernel is None:
            kernel = _estimated_kernel(y.mean(0), kernel_size, show)
        for place, sharp, solution in _restored(y, kernel.float(), strength):
            colours[place] = (sharp * gain + offset) * unit
            show(kernel, solution.residual)
    colours.clamp_(0 if lowest >= 0 else -math.inf, 1 if levels else math.inf)
    return Deblurred(result, kernel.to(result), noise * float(gain * unit))


def _as_floats(image: Tensor) -> tuple[Tensor, bool]:
    """A copy of the image, and whether it held levels that now run from 0 to 1."""
    if image.is_complex():
        raise TypeError(f"image must be real, got {image.dtype}")
    if image.dtype in (torch.uint8, torch.uint16):
        return image.float() / torch.iinfo(image.dtype).max, True
    image = as_data(image, "image").clone()
    checks.require_finite(image, "image")
    return image, False


def colour_planes(image: Tensor) -> Tensor:
    """A view (colours, rows, columns), without alpha."""
    view = image.unsqueeze(0) if image.ndim == 2 else image
    if view.ndim == 3 and len(view) > _MOST_CHANNELS:
        view = view.movedim(-1, 0)
    if view.ndim != 3 or len(view) > _MOST_CHANNELS or min(view.shape[1:]) <= _MOST_CHANNELS:
        raise ValueError(
            "image must have shape (rows, columns), (rows, columns, 3) or (3, rows, columns), with "
            f"more than {_MOST_CHANNELS} rows and columns, got {tuple(image.shape)}"
        )
    return view[: 3 if len(view) > 2 else 1]


def _checked_kernel(kernel: Array, colours: Tensor) -> Tensor:
    kernel = as_data(as_tensor(kernel, "kernel", colours.device), "kernel").detach()
    if kernel.is_complex():
        raise TypeError(f"kernel must be real, got {kernel.dtype}")
    checks.require_finite(kernel, "kernel")
    if kernel.ndim != 2 or any(map(int.__gt__, kernel.shape, colours.shape[1:])):
        raise ValueError(
            f"kernel must have shape (rows, columns) within {tuple(colours.shape[1:])}, "
            f"got {tuple(kernel.shape)}"
        )
    checks.require(kernel.sum() > 0.1 * kernel.abs().sum(), "kernel must have a positive sum")
    return (kernel / kernel.sum()).to(colours.dtype)


def _estimated_kernel(grey: Tensor, size: int, show: Callable[[Tensor, float], None]) -> Tensor:
    """The kernel of this size, or a larger one if the blur does not fit."""

    def estimate(size: int) -> Tensor:
        region = _richest_region(grey, max(_REGION, 12 * size), size)
        region = region * (_CONTRAST / region.std().clamp_min(0.01))
        for kernel, residual in shake.kernels(region, size, _noise(region)):
            show(kernel, residual)
        return kernel

    kernel, margin = estimate(size), min(size // 3, (min(grey.shape) // 2 - size) // 2)
    if margin > 0 and shake.is_cut_off(kernel):
        kernel = estimate(size + 2 * margin)
        if (inner := window(kernel, [size] * 2, [margin] * 2)).sum() > _WHOLE:
            return inner / inner.sum()
    if shake.is_cut_off(kernel):
        warnings.warn(
            f"The blur seems longer than {len(kernel)} pixels, so the result may ring. Raise "
            "--kernel-size (in Python, kernel_size=).",
            stacklevel=4,
        )
    return kernel


def _emptiness(y: Tensor) -> float:
    """How much sparser than usual the edges are, at a scale that a blur hardly touches."""
    rough = functional.avg_pool2d(y, min(8, min(y.shape[1:]) // 2))
    edges = sum(rough.diff(dim=dim).abs().pow(0.6).mean() for dim in (1, 2)) / 2
    return min(max(_USUAL_EDGES / max(float(edges), 1e-9), 1), 3)


def _noise(y: Tensor) -> float:
    """The deviation of white noise, from the finest detail, which the blur has emptied."""
    detail = y.diff(n=2, dim=-1).diff(n=2, dim=-2).abs_()
    return float(detail.median()) / (6 * 0.6745)


def _richest_region(grey: Tensor, side: int, kernel_size: int) -> Tensor:
    """The block with the strongest edges in both directions, at the blur's scale."""
    cell, sizes = max(kernel_size // 4, 1), [min(side, n) for n in grey.shape]
    rough = functional.avg_pool2d(grey[None], cell)
    edges = torch.cat([rough.diff(dim=1)[..., 1:], rough.diff(dim=2)[:, 1:]]).square()
    spans = [max(n // cell - 1, 1) for n in sizes]
    for dim, span in enumerate(spans, 1):
        edges = edges.unfold(dim, span, 1).sum(-1)
    best = divmod(int(edges.prod(0).argmax()), edges.shape[-1])
    corner = [min(k * cell, n - size) for k, n, size in zip(best, grey.shape, sizes, strict=True)]
    return window(grey, sizes, corner)


def _restored(
    y: Tensor, kernel: Tensor, strength: float
) -> Iterator[tuple[tuple[slice, ...], Tensor, Solution]]:
    """The sharp image in tiles, with their places. Each is solved with a margin around it."""
    for rows, columns in itertools.product(*map(_spans, y.shape[1:], kernel.shape)):
        solution = _deconvolved(y[:, rows[0], columns[0]], kernel, strength)
        yield (slice(None), rows[1], columns[1]), solution.x[:, rows[2], columns[2]], solution


def _spans(size: int, reach: int) -> Iterator[tuple[slice, slice, slice]]:
    """Along one axis: what a tile reads, what it writes, and where that lies in its solution."""
    count, margin = math.ceil(size / max(_TILE, 8 * reach)), reach + 12
    for start, stop in itertools.pairwise(size * k // count for k in range(count + 1)):
        first = max(start - margin, 0)
        shift = reach // 2 - first
        yield slice(first, stop + margin), slice(start, stop), slice(start + shift, stop + shift)


def _deconvolved(y: Tensor, kernel: Tensor, strength: float) -> Solution:
    """Its x (colours, rows, columns) holds all the pixels that the kernel brings into y."""
    x = functional.pad(
        y, [n for k in kernel.shape[::-1] for n in (k // 2, (k - 1) // 2)], "replicate"
    )
    op = BlindConvolution(kernel.shape, x.shape, "valid")
    # A solver's penalty is relative to the data term's curvature.
    penalty = strength / float((op._gain(y) * kernel.norm()) ** 2)
    for k in range(_REWEIGHTINGS):
        solver = AlternatingLeastSquares(
            max_iter=1,
            tol=0,
            inner_iter=_INNER_STEPS,
            inner_tol=0,
            fixed="h",
            penalty=penalty,
            metric_x=SparseGradients(x, kernel, strength, even=k == 0),
        )
        x = (solution := solver(op, y, (kernel, x))).x
    return solution

"""Blind deconvolution of a photograph: kernel estimation, then non-blind deconvolution."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from torchbilinear import _checks as checks
from torchbilinear._progress import progress_bar
from torchbilinear._tensors import Array, as_data, as_tensor, full_precision, keep_freed_memory
from torchbilinear.applications.deblurring.defects import find_defects
from torchbilinear.applications.deblurring.estimation.grey import luminance
from torchbilinear.applications.deblurring.estimation.kernel_estimation import (
    KernelEstimator,
    kernel_sizes,
)
from torchbilinear.applications.deblurring.noise import estimate_noise
from torchbilinear.applications.deblurring.nonblind import Restoration
from torchbilinear.applications.deblurring.photo import as_floats, checked_kernel, colour_planes
from torchbilinear.applications.deblurring.refinement import Refinement
from torchbilinear.applications.deblurring.verdict import KernelJudge, Verdict, overshoot
from torchbilinear.linalg.vectors import magnitude, window


@dataclass(frozen=True, eq=False)
class Deblurred:
    """The result of `deblur`.

    Attributes:
        image: The sharp image, with the photograph's shape. It is in the photograph's units, or
            from 0 to 1 for one of uint8 or uint16. It is negative only if the photograph is.
        kernel: The blur (rows, columns), of sum 1: the photograph is about
            `scipy.signal.convolve(image, kernel, "same")`.
        noise: An estimate of the noise's deviation, in the image's units.
        verdict: Whether the kernel can be trusted. It is None if the kernel was given, or the
            photograph has one brightness throughout.
    """

    image: Tensor
    kernel: Tensor
    noise: float
    verdict: Verdict | None = None


@torch.no_grad()
def deblur(
    image: Array,
    kernel_size: int | Callable[..., Any] | None = None,
    *,
    solver: Callable[..., Any] | None = None,
    kernel: Array | None = None,
    regularization: float = 1.0,
    progress: bool = False,
) -> Deblurred:
    """Recover a sharp image x and a blur h ≥ 0 of sum 1 from image = h ∗ x, with sparse ∇x.

    The scene is taken to go on beyond the borders, and the blur to be the same everywhere. The
    kernel is estimated by variational Bayes, after Wipf and Zhang (2014), and the image then has
    the hyper-Laplacian prior of Krishnan and Fergus (2009). Borders, stuck pixels and clipped
    lights are left out of both. A doubtful kernel comes with a warning. The stages are in
    `tb.applications.deblurring`.

    Args:
        image: Grey (rows, columns), or in colour (rows, columns, 3) or (3, rows, columns). An alpha
            channel comes back as it is.
        kernel_size: The kernel's side, which should exceed the blur's length in pixels. If the blur
            turns out longer, the kernel comes back up to 5/3 as wide. By default, blurs of up to a
            quarter of the shorter side are found, and of at most 201 pixels.
        solver: A trained solver, as `tb.load_solver` gives it, which improves on the classical
            image: see `deblurring.Refinement`. It may also be the second argument.
        kernel: The blur (rows, columns), if it is known. It is scaled to a sum of 1.
        regularization: A factor on the automatic prior of the sharp image. More is smoother.
        progress: Show a progress bar.
    """
    estimator, judge = KernelEstimator(), KernelJudge()
    if callable(kernel_size):
        if solver is not None:
            raise TypeError("solver must be given once, got it as the second argument too")
        kernel_size, solver = None, kernel_size
    refinement = None if solver is None else Refinement(solver)
    restoration = Restoration(refinement, regularization=regularization)
    result, levels = as_floats(as_tensor(image, "image").detach())
    colours, verdict = colour_planes(result), None
    h = None if kernel is None else _given_kernel(kernel, colours)
    if h is None:  # A bad size is refused before any work.
        kernel_sizes(kernel_size, colours.shape[1:])
    keep_freed_memory()
    with full_precision(result.device), _counting(progress, estimator, judge, restoration):
        unit, lowest = magnitude(colours.flatten()), colours.min()
        y = (colours / unit).float().contiguous()
        defects = find_defects(y)
        noise = estimate_noise(y, defects.usable)
        if h is None:
            grey = luminance(y, defects)
            h = estimator(grey, kernel_size)
            if not grey.levels.any():
                return Deblurred(result, h.to(result), noise * float(unit))
            verdict = judge(grey, h)
        sharp = restoration(y, h, defects, noise)
        colours.copy_(torch.where(defects.border, colours, sharp * unit))
    colours.clamp_(0 if lowest >= 0 else -math.inf, 1 if levels else math.inf)
    if doubt := (verdict and verdict.doubt) or overshoot(y, sharp):
        verdict = verdict and replace(verdict, doubt=doubt)
        checks.warn(doubt)
    return Deblurred(result, h.to(result), noise * float(unit), verdict)


@contextlib.contextmanager
def _counting(progress: bool, *stages: nn.Module) -> Iterator[None]:
    """A progress bar that counts the calls of the stages' innermost modules."""
    if not progress:
        yield
        return
    with progress_bar("deblur", "step") as bar, contextlib.ExitStack() as hooks:

        def count(*_: object) -> None:
            bar.update()

        for module in nn.ModuleList(stages).modules():
            if not any(True for _ in module.children()):
                hooks.enter_context(module.register_forward_hook(count))
        yield


def _given_kernel(given: Array, colours: Tensor) -> Tensor:
    kernel = as_data(as_tensor(given, "kernel", colours.device), "kernel").detach()
    kernel = checked_kernel(kernel, colours.shape[1:])
    middle = window(
        kernel, [n - 2 * (n // 3) for n in kernel.shape], [n // 3 for n in kernel.shape]
    )
    if (
        min(kernel.shape) > 5
        and kernel[0, 0] > 0
        and kernel[0, -1] + kernel[-1, 0] > 0 >= middle.max()
    ):
        checks.warn("kernel seems to have its origin in a corner; apply fftshift.")
    return kernel.to(colours.dtype)

"""Parallel MRI without calibration: the image and the coil maps, estimated together."""

import dataclasses
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.fft import fftn, fftshift, ifftn, ifftshift

from torchbilinear import _checks as checks
from torchbilinear._tensors import Array, as_tensor, full_precision
from torchbilinear.applications.coils import smooth_maps
from torchbilinear.applications.edges import EdgePreserving
from torchbilinear.applications.kspace import (
    central,
    checked_kspace,
    noise_to_signal,
    sampling_mask,
    warn_if_folded,
)
from torchbilinear.applications.scan_layout import ScanLayout, find_layout, wrapped_axes
from torchbilinear.linalg import Fourier
from torchbilinear.linalg.vectors import abs2, divide, magnitude, norm
from torchbilinear.operators import Factors, ParallelMRI, Subspace
from torchbilinear.solvers import GaussNewton, Geometric, Iterate, Solution, Status
from torchbilinear.solvers.reporting import reporting
from torchbilinear.solvers.solution import Callback

_COARSE_SIZE, _COARSE_STEPS = 64, 10
"""The central block of k-space on which the maps are found cheaply, and the steps taken there."""

_FINE_STEPS, _SETTLED = 8, 0.025
"""The most steps on the full grid, and the relative change of the image that ends them."""

_POOR_FIT, _NO_FIT = 0.35, 0.95
_INNER_STEPS = 10
"""The most inner steps. A penalty λ bounds the condition number, and 2/√λ steps suffice."""

_EDGE = 0.05
"""Differences between neighbours above this share of the image's level count as edges."""


@dataclass(frozen=True, eq=False)
class MRIReconstruction:
    """The result of `reconstruct_mri`.

    Attributes:
        image: Complex (*grid), in the data's units. Its magnitude is the root sum of squares of
            the coil images of `kspace`.
        coil_maps: Complex (coils, *grid), with a root sum of squares of 1 at each pixel.
        kspace: Centred (coils, *grid), with the measured samples kept and the others filled in.
        residual: ‖model − measured‖/‖measured‖, which should be near the noise level. Of several
            slices it is the largest.
        sampled: The share of k-space that was measured.
    """

    image: Tensor
    coil_maps: Tensor
    kspace: Tensor
    residual: float
    sampled: float = 1.0


@torch.no_grad()
def reconstruct_mri(
    kspace: Array,
    *,
    mask: Array | None = None,
    regularization: float = 1.0,
    progress: bool = False,
    coil_axis: int | None = None,
    slice_axis: int | Sequence[int] | None = None,
    centered: bool | None = None,
) -> MRIReconstruction:
    """Recover an image x and coil maps h from kspace = mask ⊙ DFT(h ⊙ x).

    It runs `GaussNewton` on `ParallelMRI`, first on the centre of k-space and then on all of it,
    with smooth maps and an edge-preserving penalty on the image that follows the noise level.

    Args:
        kspace: Cartesian data (coils, *grid) in 2-D or 3-D, zero where not sampled. The coils may
            lie on another axis, and real and imaginary parts on a last one. Slices stay among the
            axes of the grid in the result, and are reconstructed one by one.
        mask: The samples to use (*grid); by default all that are not zero, to rounding.
        regularization: A factor on the automatic penalties. More is smoother.
        progress: Show a progress bar.
        coil_axis, slice_axis: By default they are told from k-space by their even energy. With
            both coils and slices, give one of the two. `slice_axis=()` means no slices.
        centered: Whether the origin of k-space is the index n // 2 of each axis, or 0. By default
            the energy tells, and unless this is True an object split over the borders is joined.

    Raises:
        FloatingPointError: If the iteration diverges, or fits nothing.
    """
    checks.number(regularization, "regularization", positive=True)
    kspace = checked_kspace(kspace)
    with full_precision(kspace.device), reporting(None, progress, "MRI", None) as report:
        layout = find_layout(kspace, coil_axis, slice_axis, centered)
        scans = layout.arranged(kspace)
        masks = _masks(scans, mask, layout)
        wrapped = [] if centered else wrapped_axes((scans * masks.unsqueeze(1)).flatten(0, 1))
        parts = []
        for scan, sampled in zip(scans, masks, strict=True):
            parts.append(_one_scan(scan, sampled, regularization, wrapped, report))
    image, maps, filled = (
        layout.restored(
            torch.stack([getattr(part, name) for part in parts]).view(
                len(parts), -1, *masks.shape[1:]
            )
        )
        for name in ("image", "coil_maps", "kspace")
    )
    residual = max(part.residual for part in parts)
    return MRIReconstruction(image[0], maps, filled, residual, float(masks.float().mean()))


def _masks(scans: Tensor, mask: Array | None, layout: ScanLayout) -> Tensor:
    """The samples to use, as booleans (slices, *grid)."""
    if mask is None:
        return torch.stack([sampling_mask(scan) for scan in scans])
    mask = as_tensor(mask, "mask", scans.device)
    checks.require_finite(mask, "mask")
    for axes in ((*layout.slices, *layout.grid), layout.grid):
        shape = [n if i in axes else 1 for i, n in enumerate(layout.shape)]
        if list(mask.squeeze().shape) == [n for n in shape if n > 1]:
            whole = [1 if i == layout.coil else n for i, n in enumerate(layout.shape)]
            masks = layout.arranged((mask != 0).reshape(shape).expand(whole))
            checks.require((masks & (scans != 0)).any(), "mask must keep some of kspace's samples")
            return masks.squeeze(1)
    raise ValueError(f"mask must have shape {layout.image_shape}, got {tuple(mask.shape)}")


def _one_scan(
    kspace: Tensor, mask: Tensor, regularization: float, wrapped: list[int], report: Callback | None
) -> MRIReconstruction:
    """The result for centred k-space (coils, *grid), whose image is shifted on `wrapped` axes."""
    y, turn = kspace * mask, kspace.new_ones(())
    if not y.any():
        return MRIReconstruction(y[0], y, y, 0.0)
    for axis in wrapped:
        size = y.shape[axis]
        phase = (torch.arange(size, device=y.device) - size // 2) * (size // 2) % size
        ramp = torch.exp(2j * math.pi / size * phase.to(y.real.dtype))
        turn = turn * ramp.view(-1, *[1] * (-axis - 1))
    scale = magnitude(y.flatten())
    scale = scale * norm(y.flatten() / scale)
    warn_if_folded(mask)
    for step, solution in enumerate(_iterates(y * turn / scale, mask, regularization), 1):
        if solution.status == Status.DIVERGED:
            raise FloatingPointError(f"the reconstruction diverged in step {step}")
        if report is not None:
            report(Iterate(step, solution.h, solution.x, solution.residual))
    if solution.residual > _NO_FIT:
        raise FloatingPointError(
            f"the model explains none of kspace (residual {solution.residual:.2f}); "
            "check its layout and the regularization"
        )
    if solution.residual > _POOR_FIT:
        warnings.warn(
            f"The residual is {solution.residual:.2f}. Unless the scan is that noisy, "
            "it is not centred k-space of shape (coils, *grid).",
            stacklevel=4,
        )
    result = _assemble(kspace * turn, mask, solution, scale)
    return dataclasses.replace(result, kspace=torch.where(mask, kspace, result.kspace / turn))


def _iterates(y: Tensor, mask: Tensor, regularization: float) -> Iterator[Solution]:
    """Each Gauss–Newton step's result, for k-space of norm 1. Its h are the maps' coefficients."""
    noise = noise_to_signal(y, mask)
    penalty = Geometric(0.5, 0.5, floor=regularization * (0.001 + 0.03 * noise))
    smoothing = regularization * (0.03 + 3 * noise)
    grid = list(mask.shape)
    coarse = [min(size, _COARSE_SIZE) for size in grid]
    level = _Level(y, mask, coarse if central(y, coarse).any() else grid)
    pair = level.flat_start()
    for k in range(_COARSE_STEPS):
        yield (solution := level.step(pair, penalty(k), smoothing))
        pair = Factors(solution.h, solution.x)
    level, pair = _Level(y, mask, grid), Factors(pair.h, _interpolate(pair.x, grid))
    for k in range(_COARSE_STEPS, _COARSE_STEPS + _FINE_STEPS):
        yield (solution := level.step(pair, penalty(k), smoothing))
        if norm((solution.x - pair.x).flatten()) < _SETTLED * norm(solution.x.flatten()):
            return
        pair = Factors(solution.h, solution.x)


class _Level:
    """The problem on a central block of k-space. Origins move to index 0, which spares shifts."""

    def __init__(self, y: Tensor, mask: Tensor, grid: list[int]) -> None:
        self.y = ifftshift(central(y, grid), _axes(grid))
        mask = ifftshift(central(mask, grid)).to(y.dtype)
        basis, self.metric = smooth_maps(len(y), grid, y)
        self.op = Subspace(ParallelMRI(mask, len(y), centered=False), h_basis=basis)
        # A solver's penalty is relative to this, and ours must not change from level to level.
        self.penalty_unit = float(mask.real.mean().sqrt() * norm(self.y.flatten()))

    def flat_start(self) -> Factors:
        level = math.prod(self.op.x_shape) ** -0.5
        return Factors(self.y.new_zeros(self.op.h_shape), self.y.new_full(self.op.x_shape, level))

    def step(self, start: Factors, penalty: float, smoothing: float) -> Solution:
        solver = GaussNewton(
            max_iter=1,
            tol=0,
            inner_iter=min(_INNER_STEPS, math.ceil(2 / penalty**0.5)),
            inner_tol=0,
            damping=0,
            penalty=penalty / self.penalty_unit,
            metric_h=self.metric,
            metric_x=EdgePreserving(start.x, smoothing / penalty, _EDGE),
        )
        return solver(self.op, self.y, start)


def _axes(grid: list[int]) -> list[int]:
    return list(range(-len(grid), 0))


def _interpolate(x: Tensor, grid: list[int]) -> Tensor:
    """The image on a finer grid, with the same spectrum."""
    spectrum = x.new_zeros(grid)
    central(spectrum, list(x.shape)).copy_(fftshift(fftn(x, norm="ortho")))
    return ifftn(ifftshift(spectrum), norm="ortho")


def _assemble(kspace: Tensor, mask: Tensor, solution: Solution, scale: Tensor) -> MRIReconstruction:
    """Put the measured samples back, and combine the coils."""
    grid = list(mask.shape)
    basis, _ = smooth_maps(len(kspace), grid, kspace)
    maps, x = fftshift(basis.forward(solution.h), _axes(grid)), fftshift(solution.x)
    dft = Fourier(kspace.shape, len(grid), centered=True)
    filled = torch.where(mask, kspace, scale * dft.forward(maps * x))
    coil_images = dft.adjoint(filled / scale)
    maps = divide(maps, abs2(maps).sum(0).sqrt())
    phase = (maps.conj() * coil_images).sum(0).angle()
    image = torch.polar(scale * abs2(coil_images).sum(0).sqrt(), phase)
    return MRIReconstruction(image, maps, filled, float(solution.residual))

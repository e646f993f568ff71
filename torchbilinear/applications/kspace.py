"""Checking and measuring centred multi-coil k-space (coils, *grid)."""

import warnings

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._tensors import Array, as_data, as_tensor
from torchbilinear.linalg.vectors import abs2, magnitude, window

_ROUNDING = 3e-6
"""What a few single-precision FFTs leave in place of a zero, relative to the root mean square."""


def checked_kspace(kspace: Array) -> Tensor:
    kspace = as_data(kspace, "kspace").detach()
    if kspace.ndim not in (3, 4):
        raise ValueError(
            f"kspace must have shape (coils, rows, columns) or (coils, slices, rows, columns), "
            f"got {tuple(kspace.shape)}"
        )
    if not kspace.is_complex() and kspace.shape[-1] == 2:
        raise ValueError(
            f"kspace must be complex, got real pairs of shape {tuple(kspace.shape)}; "
            "apply torch.view_as_complex"
        )
    checks.require_finite(kspace, "kspace")
    checks.require(kspace.any(), "kspace must hold samples, got only zeros")
    return kspace.to(kspace.dtype.to_complex())


def sampling_mask(kspace: Tensor, mask: Array | None) -> Tensor:
    """The given mask as booleans (*grid), or else where the data are above rounding level."""
    if mask is None:
        power = abs2(kspace / magnitude(kspace.flatten())).sum(0)
        return power > _ROUNDING**2 * power.mean()
    mask = as_tensor(mask, "mask", kspace.device)
    if mask.shape != kspace.shape[1:]:
        raise ValueError(f"mask must have shape {tuple(kspace.shape[1:])}, got {tuple(mask.shape)}")
    checks.require_finite(mask, "mask")
    checks.require(((mask != 0) & (kspace != 0)).any(), "mask must keep some of kspace's samples")
    return mask != 0


def require_layout(kspace: Tensor) -> None:
    """Refuse what would reconstruct to nonsense. Energy gathers at the origin of k-space."""
    power = abs2(kspace)
    for axis, size in enumerate(kspace.shape):
        if size < 16:
            continue
        profile = power.movedim(axis, 0).flatten(1).sum(1)
        middle, ends = (
            float(central(p, [size // 8]).sum() / profile.sum())
            for p in (profile, torch.fft.fftshift(profile))
        )
        if axis == 0 and middle > 0.7:
            raise ValueError(
                f"kspace must have the coils on its first axis, but that of shape "
                f"{tuple(kspace.shape)} looks like an axis of k-space"
            )
        if axis > 0 and ends > max(0.5, 4 * middle):
            raise ValueError(
                f"kspace must be centred, but its energy lies at the ends of axis {axis}; "
                "apply fftshift"
            )


def warn_if_doubtful(kspace: Tensor, mask: Tensor) -> None:
    """Warn about axes that do not look like k-space, and about aliasing that nothing can undo."""
    power, axes = abs2(kspace).sum(0), [i for i, size in enumerate(mask.shape) if size >= 4]
    profiles = {i: power.movedim(i, 0).flatten(1).sum(1) for i in axes}
    shares = {i: central(p, [(len(p) + 3) // 4 | 1]).sum() / p.sum() for i, p in profiles.items()}
    centre = central(mask, [min(size, 16) for size in mask.shape])
    for axis in axes:
        size = centre.shape[axis] - 1
        if mask.ndim == 3 and shares[axis] < 0.6 and max(shares.values()) > 0.85:
            fault = "does not look like k-space. If it holds coils or slices, the image is wrong"
        elif not (centre.narrow(axis, 0, size) & centre.narrow(axis, 1, size)).any():
            fault = "has no two neighbouring samples near the centre, so the image may stay folded"
        else:
            continue
        warnings.warn(f"The axis of size {mask.shape[axis]} {fault}.", stacklevel=4)


def central(z: Tensor, sizes: list[int]) -> Tensor:
    """A view of the block of these sizes around the index n // 2 of the last axes."""
    return window(z, sizes, [z.shape[i] // 2 - sizes[i] // 2 for i in range(-len(sizes), 0)])


def noise_to_signal(kspace: Tensor, mask: Tensor) -> float:
    """An estimate of the noise's energy over the whole grid, relative to the measured energy.

    The outer samples hold little signal, and what they hold is correlated between coils. So the
    small eigenvalues of their coil covariance are the noise's. The lower quartile is safe from a
    dead or repeated coil.
    """
    axes = [torch.linspace(-1, 1, n, device=mask.device) ** 2 for n in mask.shape]
    radius = torch.stack(torch.meshgrid(axes, indexing="ij")).sum(0)[mask]
    outer = kspace[:, mask][:, radius >= radius.kthvalue(1 + 3 * len(radius) // 4).values]
    variances = torch.linalg.eigvalsh(outer @ outer.mH / outer.shape[1])
    variances = variances[variances >= 1e-6 * variances[-1]]
    return float(variances[(len(variances) - 1) // 4] * kspace.numel() / abs2(kspace).sum())

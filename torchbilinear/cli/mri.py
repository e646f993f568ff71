"""`torchbilinear mri`."""

import time
from typing import Any

from torch import Tensor

from torchbilinear.applications import reconstruct_mri
from torchbilinear.cli import outputs
from torchbilinear.cli.devices import checked_device
from torchbilinear.io import files, formats, locations
from torchbilinear.io.locations import Location

_BART_COILS = 3
_NAMES = ("kspace", "ksp", "k", "y", "data")
"""What k-space is called in a file with several variables."""


def run(
    kspace: str,
    output: str,
    maps: str | None,
    mask: str | None,
    regularization: float,
    coil_axis: int | None,
    slice_axis: list[str] | None,
    centered: bool | None,
    quiet: bool,
    device: str,
    **reading: Any,
) -> None:
    sources = [locations.source(path) for path in (kspace, mask) if path is not None]
    targets = [locations.destination(path) for path in (output, maps) if path is not None]
    locations.require_distinct(sources, targets)
    where, data = checked_device(device), files.preferred(sources[0], _NAMES, **reading)
    shape = data.shape
    if coil_axis is None and sources[0].format == formats.BART:
        coil_axis = _BART_COILS if data.ndim > _BART_COILS and shape[_BART_COILS] > 1 else None
    for target, first in zip(targets, (1, 0), strict=False):
        if not outputs.is_picture(target):  # The image has the axes of a scan, less the coils.
            sizes = [n for n in shape if n > 1][: None if data.is_complex() else -1]
            files.require_fit(target, tuple(sizes[first:]))
    start = time.perf_counter()
    result = reconstruct_mri(
        data.to(where),
        mask=None if mask is None else files.load(sources[1], **reading).to(where),
        regularization=regularization,
        progress=not quiet,
        coil_axis=coil_axis,
        slice_axis=_axes(slice_axis),
        centered=centered,
    )
    seconds = time.perf_counter() - start
    image, coil_maps = result.image, result.coil_maps
    grid = list(image.shape)
    if sources[0].format == formats.BART and (coil_axis == _BART_COILS or len(coil_maps) == 1):
        grid = [1 if i == coil_axis else n for i, n in enumerate(shape)]
    _write(targets[0], "image", image, grid)
    if maps is not None:
        _write(targets[1], "coil_maps", coil_maps, grid)
    if not quiet:
        print(
            f"{'x'.join(map(str, image.shape))} image from {len(coil_maps)} coils, "
            f"{result.sampled:.1%} sampled: residual {result.residual:.3f} after {seconds:.1f} s. "
            f"Wrote {' and '.join(map(str, targets))}."
        )


def _axes(words: list[str] | None) -> list[int] | None:
    if words is None or words == ["none"]:
        return None if words is None else []
    if not all(word.removeprefix("-").isdigit() for word in words):
        raise ValueError(f"--slice-axis takes axes or none, got {' '.join(words)!r}")
    return [int(word) for word in words]


def _write(target: Location, name: str, array: Tensor, grid: list[int]) -> None:
    """`grid` is the image's shape in a BART file, where the coils take the fourth axis."""
    if target.format == formats.BART:
        x, y, z, *rest = grid + [1] * (4 - len(grid))
        array = array.reshape(-1, x, y, z, *(rest[1:] if rest[0] == 1 else rest))
        array = array.movedim(0, _BART_COILS)
    elif outputs.is_picture(target):
        array = outputs.montage(array)
    elif target.format in (formats.TIFF, formats.TEXT):
        array = (array.abs() if target.format == formats.TIFF else array).squeeze()
    outputs.save(target, name, {name: array})

"""`torchbilinear mri`."""

import re
import time
from typing import Any

from torch import Tensor

from torchbilinear.applications import reconstruct_mri
from torchbilinear.cli import outputs
from torchbilinear.cli.checkpoints import trained_solver
from torchbilinear.cli.launch import checked_device
from torchbilinear.io import files, formats, locations
from torchbilinear.io.locations import Location
from torchbilinear.io.scans.files import BART_COILS, load_scan


def run(
    kspace: str,
    output: str,
    maps: str | None,
    trajectory: str | None,
    shape: list[str] | None,
    mask: str | None,
    noise: str | None,
    map_sets: int | None,
    regularization: float,
    coil_axis: int | None,
    slice_axis: list[str] | None,
    centered: bool | None,
    checkpoint: str | None,
    config: str | None,
    quiet: bool,
    device: str,
    **reading: Any,
) -> None:
    sources = [locations.source(path) for path in (kspace, trajectory, mask, noise) if path]
    targets = [locations.destination(path) for path in (output, maps) if path is not None]
    locations.require_distinct(sources, targets)
    where = checked_device(device)
    solver = trained_solver(checkpoint, config, where, "MRI")
    scan = load_scan(sources[0], trajectory, _sizes(shape), **reading)
    layout = {"coil_axis": coil_axis, "slice_axis": _axes(slice_axis), "centered": centered}
    scan |= {name: value for name, value in layout.items() if value is not None}
    paths = {"mask": mask, "noise": noise}
    scan |= {name: files.load(path, **reading) for name, path in paths.items() if path}
    scan |= {name: z.to(where) for name, z in scan.items() if isinstance(z, Tensor)}
    data = scan["kspace"]
    for target, first in zip(targets, (1, 0), strict=False):
        if not outputs.is_picture(target):  # The image has about a scan's axes, less the coils.
            sizes = [n for n in data.shape if n > 1][: None if data.is_complex() else -1]
            files.require_fit(target, tuple(sizes[first:]))
    start = time.perf_counter()
    result = reconstruct_mri(
        **scan,
        map_sets=map_sets,
        solver=solver,
        regularization=regularization,
        progress=not quiet,
    )
    seconds = time.perf_counter() - start
    image, coil_maps = result.image, result.coil_maps
    grid = list(image.shape)
    in_barts_order = sources[0].format == formats.BART and trajectory is None
    if in_barts_order and (scan.get("coil_axis") == BART_COILS or len(coil_maps) == 1):
        remaining, coils = iter(image.squeeze().shape), scan.get("coil_axis")
        grid = [1 if i == coils or n == 1 else next(remaining) for i, n in enumerate(data.shape)]
    _write(targets[0], "image", image, grid)
    if maps is not None:
        _write(targets[1], "coil_maps", coil_maps, grid)
    if not quiet:
        sets = f" with {result.map_sets} sets of maps" * (result.map_sets > 1)
        kept = (
            ""
            if result.trust is None
            else f"Kept {result.trust:.0%} of the trained solver's change. "
        )
        print(
            f"{'x'.join(map(str, image.shape))} image from {len(coil_maps)} coils{sets}, "
            f"{result.sampled:.1%} sampled: residual {result.residual:.3f} after {seconds:.1f} s. "
            f"{kept}Wrote {' and '.join(map(str, targets))}."
        )


def _sizes(words: list[str] | None) -> list[int] | None:
    if words is None:
        return None
    sizes = re.split(r"[\s,x×]+", " ".join(words))
    if not all(size.isdecimal() for size in sizes):
        raise ValueError(f"--shape takes sizes such as 256 256, got {' '.join(words)!r}")
    return [int(size) for size in sizes]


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
        array = array.movedim(0, BART_COILS)
    elif outputs.is_picture(target):
        array = outputs.montage(array)
    elif target.format in (formats.TIFF, formats.TEXT):
        array = (array.abs() if target.format == formats.TIFF else array).squeeze()
    outputs.save(target, name, {name: array})

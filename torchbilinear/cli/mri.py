"""`torchbilinear mri`."""

import math
import time
from pathlib import Path

import torch
from torch import Tensor

from torchbilinear.applications import reconstruct_mri
from torchbilinear.applications.kspace import sampling_mask
from torchbilinear.cli.devices import checked_device
from torchbilinear.io import files


def run(
    kspace: str, output: str, maps: str | None, regularization: float, quiet: bool, device: str
) -> None:
    source = files.source(kspace)
    targets = [files.destination(path) for path in (output, maps) if path is not None]
    _require_distinct([source, *targets])
    data, grid = _read(source)
    start = time.perf_counter()
    result = reconstruct_mri(
        data.to(checked_device(device)), regularization=regularization, progress=not quiet
    )
    seconds = time.perf_counter() - start
    _write(targets[0], result.image, grid, has_coils=False)
    if maps is not None:
        _write(targets[1], result.coil_maps, grid, has_coils=True)
    if not quiet:
        sampled = float(sampling_mask(data, None).float().mean())
        print(
            f"{'x'.join(map(str, result.image.shape))} image from {len(data)} coils, "
            f"{sampled:.1%} sampled: residual {result.residual:.3f} after {seconds:.1f} s. "
            f"Wrote {' and '.join(map(str, targets))}."
        )


def _require_distinct(paths: list[Path]) -> None:
    seen: set[Path] = set()
    for path in paths:
        parts = {part.resolve() for part in files.parts(path)}
        if parts & seen:
            raise ValueError(f"{path} is named twice, so one file would overwrite another")
        seen |= parts


def _read(path: Path) -> tuple[Tensor, tuple[int, ...]]:
    """K-space as (coils, *grid), and the grid as BART's (x, y, z)."""
    data = files.load(path)
    if not files.is_bart(path):
        return data, (*data.shape[1:], 1, 1, 1)[:3]
    if data.ndim > 4 or sum(size > 1 for size in data.shape[:3]) < 2:
        raise ValueError(
            f"{path} must hold one 2-D or 3-D scan of shape (x, y, z, coils), "
            f"got {tuple(data.shape)}"
        )
    *grid, coils = (*data.shape, 1, 1)[:4]
    return data.reshape(*(n for n in grid if n > 1), coils).movedim(-1, 0).contiguous(), tuple(grid)


def _write(path: Path, array: Tensor, grid: tuple[int, ...], *, has_coils: bool) -> None:
    if files.is_bart(path):
        array = array.movedim(0, -1).reshape(*grid, -1) if has_coils else array.reshape(grid)
    elif path.suffix.lower() == ".png":
        array = _montage(array)
    files.save(path, array)


def _montage(array: Tensor) -> Tensor:
    """The slices (..., rows, columns), side by side in a roughly square picture."""
    array = array.squeeze() if array.squeeze().ndim >= 2 else array
    slices = array.reshape(-1, *array.shape[-2:])
    across = math.ceil(math.sqrt(len(slices)))
    slices = torch.cat([slices, slices.new_zeros(-len(slices) % across, *slices.shape[1:])])
    return slices.unflatten(0, (-1, across)).transpose(1, 2).reshape(-1, across * slices.shape[-1])

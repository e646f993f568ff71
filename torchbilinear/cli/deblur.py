"""`torchbilinear deblur`."""

import time
from typing import Any

import torch
from torch import Tensor

from torchbilinear._tensors import real_if_possible
from torchbilinear.applications import deblur
from torchbilinear.applications.deblurring.photo import colour_planes
from torchbilinear.cli import outputs
from torchbilinear.cli.checkpoints import trained_solver
from torchbilinear.cli.launch import checked_device
from torchbilinear.io import files, formats, locations
from torchbilinear.io.locations import Location

_NAMES = ("image", "photo", "blurred", "y")
"""What the photograph is called in a file with several variables."""

_PICTURES = formats.PNG, formats.JPEG, formats.TIFF

_DIM = 0.1


def run(
    photo: str,
    output: str,
    kernel: str | None,
    save_kernel: str | None,
    checkpoint: str | None,
    config: str | None,
    quiet: bool,
    device: str,
    decimal: Any,
    skip_rows: int | None,
    **settings: Any,
) -> None:
    sources = [locations.source(path) for path in (photo, kernel) if path is not None]
    targets = [locations.destination(path) for path in (output, save_kernel) if path is not None]
    locations.require_distinct(sources, targets)
    where, reading = checked_device(device), {"decimal": decimal, "skip_rows": skip_rows}
    solver = trained_solver(checkpoint, config, where, "deblurring")
    image = real_if_possible(files.preferred(sources[0], _NAMES, **reading).squeeze())
    is_picture = targets[0].format in _PICTURES
    files.require_fit(targets[0], (1, 1) if is_picture else image.shape)
    given = None
    if kernel is not None:
        given = real_if_possible(files.preferred(sources[1], ["kernel"], **reading)).to(where)
        given = given.unsqueeze(0) if given.ndim == 1 else given
    start = time.perf_counter()
    result = deblur(image.to(where), solver=solver, kernel=given, progress=not quiet, **settings)
    seconds = time.perf_counter() - start
    if is_picture:
        _save_picture(targets[0], _picture(result.image, image, targets[0].format), sources[0])
    else:
        outputs.save(targets[0], "image", {"image": result.image, "kernel": result.kernel})
    if save_kernel is not None:
        peak = result.kernel.max() if outputs.is_picture(targets[1]) else 1
        outputs.save(targets[1], "kernel", {"kernel": result.kernel / peak})
    if (verdict := result.verdict) is not None and not verdict.usable:
        raise FloatingPointError(
            f"no usable kernel was found, and {targets[0]} holds the best attempt"
        )
    if not quiet:
        size, extent = ("x".join(map(str, z.shape)) for z in (result.image, result.kernel))
        print(
            f"{size} image, {extent} kernel, noise about {result.noise:.2g}, after "
            f"{seconds:.1f} s. Wrote {' and '.join(map(str, targets))}."
        )
        if verdict is not None:
            print(
                f"The kernel is {'doubtful' if verdict.doubtful else 'plausible'}: agreement "
                f"{verdict.agreement:.2f}, gain in sharpness {verdict.gain:.3f}."
            )


def _save_picture(target: Location, levels: Tensor, source: Location) -> None:
    """With the colour tags of the source, since the levels still mean what its did."""
    from torchbilinear.io import pictures

    tags = (
        pictures.read_colour_tags(source.path) if source.format in _PICTURES else pictures.UNTAGGED
    )
    target.format.function(target.format.writer)(target.path, levels.cpu().numpy(), tags)


def _picture(sharp: Tensor, source: Tensor, kind: formats.Format) -> Tensor:
    """The image as (rows, columns) or (rows, columns, 3), in its source's range and bits."""
    sharp, white = colour_planes(sharp).movedim(0, -1).squeeze(-1), float(source.double().max())
    if source.dtype in (torch.uint8, torch.uint16):
        top = torch.iinfo(source.dtype).max
        if source.dtype == torch.uint8 or kind != formats.JPEG:
            return (sharp * top).round().to(source.dtype)
        white /= top
    elif kind == formats.TIFF:
        return sharp
    # Eight bits would turn a dim image black.
    return (sharp / (1 if _DIM < white <= 1 or white <= 0 else white)).clamp(max=1)

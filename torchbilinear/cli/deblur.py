"""`torchbilinear deblur`."""

import time
from typing import Any

import torch

from torchbilinear.applications import deblur
from torchbilinear.cli import outputs
from torchbilinear.cli.devices import checked_device
from torchbilinear.io import files, formats, locations

_NAMES = ("image", "photo", "blurred", "y")
"""What the photograph is called in a file with several variables."""


def run(
    photo: str,
    output: str,
    kernel: str | None,
    save_kernel: str | None,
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
    image = files.preferred(sources[0], _NAMES, **reading).squeeze()
    image = image.real if image.is_complex() and not image.imag.any() else image
    if outputs.is_picture(targets[0]) and image.ndim == 3 and len(image) <= 4:
        image = image.movedim(0, -1)
    for target, shape in zip(
        targets, (image.shape[:2] + (3,) * (image.ndim > 2), (1, 1)), strict=False
    ):
        files.require_fit(target, shape)
    given = None if kernel is None else files.preferred(sources[1], ["kernel"], **reading).to(where)
    given = (
        given.real if given is not None and given.is_complex() and not given.imag.any() else given
    )
    start = time.perf_counter()
    result = deblur(image.to(where), kernel=given, progress=not quiet, **settings)
    seconds = time.perf_counter() - start
    arrays = {"image": result.image, "kernel": result.kernel}
    if targets[0].format in (formats.PNG, formats.JPEG, formats.TIFF):
        arrays["image"] = _levels(result.image, image, targets[0])
    outputs.save(targets[0], "image", arrays)
    if save_kernel is not None:
        peak = result.kernel.max() if outputs.is_picture(targets[1]) else 1
        outputs.save(targets[1], "kernel", {"kernel": result.kernel / peak})
    if not quiet:
        size, extent = ("x".join(map(str, z.shape)) for z in (result.image, result.kernel))
        print(
            f"{size} image, {extent} kernel, noise about {result.noise:.2%} of white, after "
            f"{seconds:.1f} s. Wrote {' and '.join(map(str, targets))}."
        )


def _levels(sharp: torch.Tensor, source: torch.Tensor, target: locations.Location) -> torch.Tensor:
    """The image with as many bits as its source had."""
    sharp = (
        sharp[..., : 3 if sharp.shape[-1] > 2 else 1].squeeze(-1)
        if sharp.ndim == 3 and sharp.shape[-1] <= 4
        else sharp
    )
    if source.dtype not in (torch.uint8, torch.uint16):
        return sharp
    return (sharp * torch.iinfo(source.dtype).max).round().to(source.dtype)

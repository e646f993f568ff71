"""`deblur` on the photographs of Levin, Weiss, Durand and Freeman, and on two others."""

import itertools
import statistics
import time

import numpy as np
import scipy.signal
import torch
from torch import Tensor

import torchbilinear as tb
from experiments.common import data, header, panels, peak_memory, photograph, pictures, row, save

_BORDER, _REACH = 20, 8


def psnr(image: Tensor, truth: Tensor) -> float:
    """Without the border, at the best shift within the reach, in quarters of a pixel."""
    inner, errors = truth[_BORDER:-_BORDER, _BORDER:-_BORDER], []
    rows, columns = inner.shape
    for down, right in itertools.product((0, 0.25, 0.5, 0.75), repeat=2):
        moved = image[:-1].lerp(image[1:], down)
        moved = moved[:, :-1].lerp(moved[:, 1:], right)
        for i, j in itertools.product(range(_BORDER - _REACH, _BORDER + _REACH), repeat=2):
            errors.append(float((moved[i : i + rows, j : j + columns] - inner).square().mean()))
    return -10 * np.log10(min(errors))


def levin(_: int) -> None:
    """Each scene under each shake, with `kernel_size=31`."""
    results = []
    for path in sorted(data("levin09").glob("*.mat")):
        y, x, kernel = (tb.io.load(f"{path}:{name}") for name in "yxf")
        start = time.perf_counter()
        blind = tb.applications.deblur(y, kernel_size=31).image
        seconds = time.perf_counter() - start
        known = tb.applications.deblur(y, kernel=kernel.flip(0, 1)).image
        results.append((*(psnr(image, x) for image in (y, blind, known)), seconds))
    *scores, times = zip(*results, strict=True)
    ratios = [10 ** ((known - blind) / 10) for blind, known in zip(*scores[1:], strict=True)]
    header("Blurred", "Deblurred", "With the true kernel", "Error ratio under 3", "Time")
    row(
        *(f"{statistics.mean(each):.1f} dB" for each in scores),
        f"{sum(ratio < 3 for ratio in ratios)} of {len(ratios)}, at most {max(ratios):.1f}",
        f"{statistics.median(times):.1f} s, at most {max(times):.1f}",
    )


def clock(_: int) -> None:
    """A photograph taken with a moving camera."""
    y = tb.io.load(data("images/clock_motion.png"))
    result = tb.applications.deblur(y)
    figure, axes = panels(1, 3, width_ratios=[4, 4, 3])
    pictures(axes[:2], {"photograph": y / 255, "deblurred": result.image}, vmin=0.3, vmax=1)
    pictures(axes[2:], {"its kernel": result.kernel})
    save(figure, "deblur")


def large(_: int) -> None:
    """Four megapixels in colour, under a measured shake and 0.5% noise."""
    kernel = tb.io.load(f"{data('levin09/im01_ker04.mat')}:f").float().numpy()
    sharp = photograph("ihc", 512, "RGB")
    sharp = torch.cat([sharp, sharp.flip(0)] * 2)
    sharp = torch.cat([sharp, sharp.flip(1)] * 2, 1)
    y = torch.tensor(scipy.signal.oaconvolve(sharp, kernel[..., None], "same", axes=(0, 1)))
    y = (y + 0.005 * torch.randn_like(y))[20:-20, 20:-20]
    start = time.perf_counter()
    image = tb.applications.deblur(y).image
    seconds = time.perf_counter() - start
    before, after = (psnr(z[400:700, 400:700, 1], sharp[420:720, 420:720, 1]) for z in (y, image))
    print(
        f"{tuple(y.shape)}: {before:.1f} to {after:.1f} dB in {seconds:.0f} s and {peak_memory()}"
    )


PARTS = [levin, clock, large]

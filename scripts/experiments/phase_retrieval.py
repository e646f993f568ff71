"""Phase retrieval of a complex image: a photograph for its magnitude, and a cell for its phase."""

import time

import torch
from torch import Tensor

import torchbilinear as tb
from experiments.common import (
    header,
    panels,
    peak_memory,
    photograph,
    pictures,
    row,
    save,
)


def complex_image(size: int) -> Tensor:
    return torch.polar(0.1 + photograph("camera", size), 4 * photograph("cell", size))


def images(_: int) -> None:
    """`tb.solve` with defaults."""
    builders = {
        "32×32, Gaussian, m = 3n": lambda: tb.problems.phase_retrieval(
            1024, 3072, x=complex_image(32).flatten()
        ),
        "256×256, 4 masks": lambda: tb.problems.masked_fourier((256, 256), 4, x=complex_image(256)),
        "1024×1024, 8 masks": lambda: tb.problems.masked_fourier(
            (1024, 1024), 8, x=complex_image(1024)
        ),
    }
    header("problem", "error", "iterations", "seconds", "peak memory")
    for name, build in builders.items():
        op, y, _, x = build()
        start = time.perf_counter()
        solution = tb.solve(op, y)
        seconds, error = time.perf_counter() - start, tb.metrics.relative_error(op, solution, x)
        row(name, f"{error:.1e}", int(solution.iterations), f"{seconds:.1f}", peak_memory())
        if x.shape == (256, 256):
            found = tb.metrics.align(op, solution, x).x
            shown = {
                "1 of 4 patterns": y[0].sqrt(),
                "magnitude": found.abs(),
                "phase": found.angle(),
            }
    figure, axes = panels(1, 3, 2.6)
    pictures(axes, shown)
    save(figure, "phase-retrieval")


PARTS = [images]

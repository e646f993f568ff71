"""The call that users make, `tb.solve(op, y)`, on noisy data beside exact data."""

import bisect
import functools
import statistics
from collections.abc import Callable

import numpy as np
import torch
from experiments.common import header, row
from torch import Tensor

import torchbilinear as tb
from benchmarks.race import errors, milliseconds, seconds
from torchbilinear import problems
from torchbilinear.problems import Instance

_SEEDS = range(500, 507)
"""No constant was chosen on these."""


class ShiftedFrames(tb.operators.BilinearOperator):
    """A user's class with `forward` alone: y[k, i] = h[i]·x[i + shifts[k]]."""

    def __init__(self, gains: int, shifts: Tensor) -> None:
        super().__init__(gains, gains + int(shifts.max()))
        self.register_buffer("index", shifts[:, None] + torch.arange(gains))

    def forward(self, h: Tensor, x: Tensor) -> Tensor:
        return h[..., None, :] * x[..., self.index]


def shifted_frames(seed: int, noise: float = 0.0, widest: int = 32) -> Instance:
    """64 gains between 0.5 and 1.5, and 12 frames of a positive scene at shifts up to `widest`."""
    torch.manual_seed(seed)
    shifts = torch.randperm(widest + 1)[:12]
    op = ShiftedFrames(64, shifts - shifts.min())
    h, x = 0.5 + torch.rand(op.h_shape), 0.5 + torch.rand(op.x_shape)
    y = op(h, x)
    return Instance(op, y + noise * y.square().mean().sqrt() * torch.randn_like(y), h, x)


PROBLEMS: dict[str, Callable[..., Instance]] = {
    "Equations, 120 + 60 unknowns, 720 rows": functools.partial(
        problems.bilinear_equations, 120, 60, 720
    ),
    "Equations, 32 + 16, 96 rows": functools.partial(problems.bilinear_equations, 32, 16, 96),
    "256 of 128 + 64, 768 rows, one operator": functools.partial(
        problems.bilinear_equations, 128, 64, 768, batch=256, shared=True
    ),
    "Calibration, n = 256, m = 64, p = 8": functools.partial(problems.gain_calibration, 256, 64, 8),
    "Phase retrieval, n = 256, m = 6n": functools.partial(problems.phase_retrieval, 256, 1536),
    "A user's class: 64 gains, 12 shifted frames": shifted_frames,
}


def _times(draw: Callable[..., Instance], seed: int) -> list[float]:
    exact, quiet, loud = (draw(seed=seed, noise=level)[:2] for level in (0, 0.01, 0.1))
    runs = [
        functools.partial(tb.solve, *exact, verify=False),
        functools.partial(tb.solve, *exact),
        functools.partial(tb.solve, *quiet),
        functools.partial(tb.solve, *quiet, noise=0.01),
        functools.partial(tb.solve, *loud),
    ]
    return seconds(*runs, repeats=5)


def default_call() -> None:
    """The time of `tb.solve`, and its ratio to that on exact data without the checks."""
    header(
        "Problem", "Exact, `verify=False`", "Exact", "1% noise", "1%, `noise=` given", "10% noise"
    )
    for name, draw in PROBLEMS.items():
        each = [_times(draw, seed) for seed in _SEEDS]
        first, *others = map(statistics.median, zip(*each, strict=True))
        cells = (f"{milliseconds(time)} (**{time / first:.1f}×**)" for time in others)
        row(name, milliseconds(first), *cells)


def _alternating_least_squares(index: np.ndarray, y: np.ndarray, steps: int) -> tuple:
    h = np.ones(y.shape[1], y.dtype)
    for _ in range(steps):
        weights = np.broadcast_to(h * h, y.shape)
        x = np.bincount(index.ravel(), (h * y).ravel()) / np.bincount(
            index.ravel(), weights.ravel()
        )
        seen = x[index]
        h = (seen * y).sum(0) / (seen * seen).sum(0)
    return h, x


def _race_with_the_loop(seed: int, widest: int) -> tuple[float, ...]:
    problem = op, y, _, _ = shifted_frames(seed, widest=widest)
    loop = functools.partial(_alternating_least_squares, op.index.numpy(), y.numpy())
    target = max(float(errors(problem, tb.solve(op, y))), 2e-7)
    steps = bisect.bisect(range(1, 4096), False, key=lambda k: errors(problem, loop(k)) <= target)
    solve = functools.partial(tb.solve, op, y)
    runs = functools.partial(loop, steps + 1), solve, functools.partial(solve, verify=False)
    return steps + 1, *seconds(*runs, repeats=9)


def own_operator() -> None:
    """A user's class on exact data, against a NumPy loop that runs to the same error."""
    header("Shifts", "The loop's steps", "Its time", "`tb.solve`", "With `verify=False`")
    for widest in (11, 16, 32):
        results = [_race_with_the_loop(seed, widest) for seed in _SEEDS]
        steps, theirs, *ours = map(statistics.median, zip(*results, strict=True))
        cells = (f"{milliseconds(time)} (**{time / theirs:.1f}×**)" for time in ours)
        row(f"12 of 0 to {widest}", steps, milliseconds(theirs), *cells)

"""Whole solves, in units of the bare matrix products."""

import functools
import statistics

from experiments.common import header, row
from torch import Tensor

import torchbilinear as tb
from benchmarks.race import DEVICE, SHARE, Run, errors, milliseconds, seconds
from torchbilinear.problems import Instance

_WORK = {
    "256 of 128 × 64, M = 768, one operator": ((128, 64, 768), {"batch": 256, "shared": True}),
    "128 of them, each with its own matrices": ((128, 64, 768), {"batch": 128}),
    "One of 1200 × 600, M = 7200": ((1200, 600, 7200), {}),
}
_AT_ONCE = 10

_TARGET = 1e-4

_TOLERANCES = [3e-4 * 0.75**k for k in range(20)]


def _loosest(problem: Instance) -> Run:
    """`tb.solve` without its checks, with the largest `tol` that reaches the target."""
    solve = functools.partial(tb.solve, problem.op, problem.y, verify=False)
    runs = (functools.partial(solve, tol=tol) for tol in _TOLERANCES)
    return next(run for run in runs if (errors(problem, run()) < _TARGET).float().mean() >= SHARE)


def _products(problem: Instance) -> None:
    """Several passes in a row, in the form in which torch is fastest."""

    def both(z: Tensor, matrix: Tensor) -> Tensor:
        return (z if matrix.ndim == 2 else z[:, None]) @ matrix.mT @ matrix

    for _ in range(_AT_ONCE):
        both(problem.h, problem.op.a), both(problem.x, problem.op.b)


def _measured(problem: Instance) -> list[float]:
    run, default = _loosest(problem), functools.partial(tb.solve, problem.op, problem.y)
    bare, same, checked = seconds(functools.partial(_products, problem), run, default, repeats=15)
    bare, steps = bare / _AT_ONCE, float(run().iterations.float().mean())
    return [bare, same, steps, same / bare, checked / bare]


def passes() -> None:
    """Time to an error of 1e-4, over that of the four products."""
    header("Work", "A pass", "Ours", "Iterations", "Passes", "With defaults")
    for name, (sizes, options) in _WORK.items():
        draw = functools.partial(tb.problems.bilinear_equations, *sizes, device=DEVICE, **options)
        results = [_measured(draw(seed=seed)) for seed in range(3)]
        bare, same, steps, ours, default = map(statistics.median, zip(*results, strict=True))
        times = map(milliseconds, (bare, same))
        row(name, *times, f"{steps:.0f}", f"**{ours:.1f}**", f"{default:.0f}")

"""What each threshold of `tb.solve` is worth: the effect of halving it and of doubling it.

A run changes a random few thresholds at once, and solves one instance with and without them. If
the verdict differs, bisection finds the threshold that caused it. The effects on the time come from
a regression over all runs.
"""

import collections
import contextlib
import multiprocessing
import random
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from experiments.common import header, row

import torchbilinear as tb
from benchmarks.default_call import PROBLEMS
from benchmarks.situations import Situation, scarce, situation
from benchmarks.verdicts import best_error
from torchbilinear.solvers import Finding, thresholds

_ALL_NAMES = [name for name in vars(thresholds) if name.isupper()]
NAMES = _ALL_NAMES[: _ALL_NAMES.index("HELD_OUT_SHARE")]
"""The thresholds that come before those of priors, which no instance here has."""

_INSTANCES, _RUNS_EACH, _AT_ONCE = 1400, 4, 10

_ABOVE_ONE = ("NOISE_MARGIN", "REDUNDANCY_TO_SCREEN", "REDUNDANCY_TO_KEEP", "SPIKE_RATIO")
_ABOVE_ONE += ("COUNT_DISPERSION",)
_BELOW_ONE = ("SEARCH_SHARE", "MUCH_BETTER", "SWEEP_RESIDUAL", "LARGEST_NOISE")

Change = tuple[str, float]
"""A threshold's name, and the factor on it."""


def varied(name: str, factor: float) -> Any:
    """The threshold times the factor: a ratio's excess over 1, a share's odds, a rate's steps."""
    value = getattr(thresholds, name)
    if isinstance(value, tuple):
        return value._replace(steps=round(factor * value.steps))
    if name in _ABOVE_ONE:
        return 1 + factor * (value - 1)
    if name in _BELOW_ONE:
        return factor * value / (factor * value + 1 - value)
    return round(factor * value) if isinstance(value, int) else factor * value


@contextlib.contextmanager
def changed(changes: list[Change]) -> Iterator[None]:
    before = {name: getattr(thresholds, name) for name, _ in changes}
    vars(thresholds).update({name: varied(name, factor) for name, factor in changes})
    try:
        yield
    finally:
        vars(thresholds).update(before)


def instance(seed: int) -> Situation:
    """Of ten instances, seven are from the verdicts' benchmark, two scarce and one larger."""
    turn, index = divmod(seed, 10)[::-1]
    if turn < 7:
        return situation(7 * index + turn)
    if turn < 9:
        return scarce(2 * index + turn)[0]
    name, draw = [each for each in PROBLEMS.items() if "one operator" not in each[0]][index % 5]
    op, y, *truth = draw(seed=index, noise=[0, 0.01, 0.1][index % 3])
    return Situation("Large", name, op, y, tuple(truth[-len(op.unknown_shapes) :]), {})


def _rank(case: Situation, best: float) -> tuple[int, float]:
    """How good the outcome is, and its CPU time. The rank is 0 for a silently wrong answer."""
    start = time.process_time()
    solution = tb.solve(case.op, case.y, noise=0.0)
    seconds = time.process_time() - start
    error = float(tb.metrics.relative_error(case.op, solution, *case.truth))
    if case.group == "Open or ill-conditioned" and not solution.unique:
        return 3, seconds
    if error <= max(1e-3, 5 * best):
        return 2 + bool(solution.trusted), seconds
    causes = Finding.AMPLITUDES | Finding.BACKGROUND | Finding.COMPLEX
    named = case.group == "Wrong model" and bool(solution.findings & causes)
    return 0 if solution.trusted else 1 + named, seconds


class _Run(NamedTuple):
    changes: list[Change]
    log_ratio: float
    cause: Change | None
    gain: int
    seed: int


def _runs(seed: int) -> list[_Run]:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    case, draw, runs = instance(seed), random.Random(seed), []
    best = best_error(case)
    usual, usual_seconds = _rank(case, best)

    def rank_with(changes: list[Change]) -> tuple[int, float]:
        with changed(changes):
            return _rank(case, best)

    names = draw.sample(NAMES, _RUNS_EACH * _AT_ONCE)
    for k in range(_RUNS_EACH):
        suspects = changes = [(name, draw.choice([0.5, 2])) for name in names[k::_RUNS_EACH]]
        rank, seconds = rank_with(changes)
        while rank != usual and len(suspects) > 1:
            half = suspects[: len(suspects) // 2]
            suspects = half if rank_with(half)[0] != usual else suspects[len(half) :]
        gain = 0 if rank == usual else rank_with(suspects)[0] - usual
        runs.append(_Run(changes, np.log(seconds / usual_seconds), suspects[0], gain, seed))
    return runs


def sensitivity() -> None:
    """The instances whose outcome gets worse or better, and the change of the time."""
    with multiprocessing.get_context("spawn").Pool() as pool:
        runs = [run for each in pool.imap(_runs, range(_INSTANCES), 5) for run in each]
    columns = [(name, factor) for name in NAMES for factor in (0.5, 2)]
    design = np.array([[1, *(each in run.changes for each in columns)] for run in runs], float)
    slopes = np.linalg.lstsq(design, [run.log_ratio for run in runs])[0][1:]
    counts = collections.Counter((run.cause, np.sign(run.gain)) for run in runs)
    cells = {
        each: (counts[each, -1], counts[each, 1], f"{np.expm1(slope):+.0%}")
        for each, slope in zip(columns, slopes, strict=True)
    }
    header("Threshold", "Halved: worse", "Better", "Time", "Doubled: worse", "Better", "Time")
    for name in NAMES:
        row(f"`{name}`", *cells[name, 0.5], *cells[name, 2])
    for run in runs:
        if run.gain:
            print(*run.cause, "changes the rank of instance", run.seed, "by", run.gain)

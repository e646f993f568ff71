"""Timing the default call of `tb.solve` on noisy data, and a peer to the same error.

A peer is a function `peer(problem, watch, **settings)` that iterates for ever and passes each
iterate to `watch`, which ends it. So no peer pays for a stopping rule of its own.
"""

import contextlib
import functools
import itertools
import math
import os
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from experiments.common import header, row
from torch import Tensor

import torchbilinear as tb
from torchbilinear.problems import Instance

SHARE = 0.95
"""The share of a batch that must reach the error."""

_NOISE = 0.01

_SAME_ERROR = 1.05
"""A peer has finished once its error is under this multiple of ours."""

_MOST_STEPS, _INSTANCES, _RUNS = 2000, 3, 3

_PATIENCE = 150
"""A peer that is nowhere near after this many steps is given up."""

DEVICE = torch.device(os.environ.get("BENCHMARK_DEVICE", "cpu"))

Run = Callable[[], Any]


class _Finished(Exception):
    pass


def seconds(*runs: Run, repeats: int = _RUNS, burst: int = 1) -> list[float]:
    """The median time of each. They take turns, so a busy machine slows them alike.

    A turn of several runs starts with a pause, as the last library's threads spin for a while.
    """
    times: list[list[float]] = [[] for _ in runs]
    for _ in range(repeats):
        for run, record in zip(runs, times, strict=True):
            time.sleep(0.2 * (burst > 1))
            for _ in range(burst):
                start = time.perf_counter()
                run()
                if DEVICE.type != "cpu":
                    torch.accelerator.synchronize()
                record.append(time.perf_counter() - start)
    return [statistics.median(record) for record in times]


def milliseconds(time: float) -> str:
    return f"{1000 * time:.{0 if time >= 0.01 else 1}f} ms"


def grid(**choices: Iterable[Any]) -> list[dict[str, Any]]:
    return [dict(zip(choices, each, strict=True)) for each in itertools.product(*choices.values())]


class _Course(NamedTuple):
    """A problem, and the error (...) that `tb.solve` leaves in each of its samples."""

    problem: Instance
    ours: Tensor

    def excess(self, estimate: Any) -> float:
        """The multiple of our error that most samples of the estimate stay under."""
        ratios = (errors(self.problem, estimate) / self.ours).nan_to_num(math.inf)
        return float(ratios.flatten().quantile(SHARE, interpolation="higher"))


def errors(problem: Instance, estimate: Any) -> Tensor:
    return tb.metrics.relative_error(problem.op, estimate, problem.h, problem.x)


def _until(peer: Callable[..., Any], problem: Instance, done: Callable[[int, Any], bool]) -> None:
    count = itertools.count()

    def watch(estimate: Any) -> None:
        if done(next(count), estimate):
            raise _Finished

    with contextlib.suppress(_Finished):
        peer(problem, watch)


def _steps(peer: Callable[..., Any], course: _Course, most: int) -> int | None:
    """The peer's steps to our error. Long runs are looked at sparsely, and rounded down."""
    missed, reached = -1, False

    def done(k: int, estimate: Any) -> bool:
        nonlocal missed, reached
        if k <= missed + missed // 100:
            return False
        excess = course.excess(estimate)
        reached, error = excess < _SAME_ERROR, excess * float(course.ours.max())
        missed = missed if reached else k
        return reached or error > (0.3 if k > _PATIENCE else 1e3) or k >= most

    _until(peer, course.problem, done)
    return missed + 1 if reached else None


def _run(peer: Callable[..., Any], problem: Instance, steps: int) -> Run:
    return lambda: _until(peer, problem, lambda k, _: k == steps)


def _best(
    peer: Callable[..., Any], settings: Sequence[dict[str, Any]], courses: list[_Course]
) -> tuple[dict[str, Any], list[int]]:
    """The fastest settings on the first problem, of those that solve all, with their steps."""
    most, times = _MOST_STEPS, {}
    for i, each in enumerate(settings if len(settings) > 1 else []):
        tuned = functools.partial(peer, **each)
        if steps := _steps(tuned, courses[0], most):
            times[i] = seconds(_run(tuned, courses[0].problem, steps))[0]
            most = min(most, 2 * steps)
    for i in sorted(times, key=times.__getitem__) or [0]:
        tuned = functools.partial(peer, **settings[i])
        counts = list(itertools.takewhile(bool, (_steps(tuned, c, 4 * most) for c in courses)))
        if len(counts) == len(courses):
            return settings[i], counts
    raise RuntimeError(f"{peer.__name__} solves these problems with none of its settings")


def race_header() -> None:
    header(
        "Work", "Peer", "Its settings", "Its steps", "Its time", "Ours", "Ratio", "Without checks"
    )


def race(
    work: str,
    draw: Callable[..., Instance],
    peers: dict[str, tuple[Callable[..., Any], Sequence[dict[str, Any]]]],
) -> None:
    """Print a row for each peer, with medians over the noisy instances that `draw` gives."""
    problems = [draw(seed=seed, noise=_NOISE, device=DEVICE) for seed in range(_INSTANCES)]
    courses = [_Course(each, errors(each, tb.solve(each.op, each.y))) for each in problems]
    for name, (peer, settings) in peers.items():
        (chosen, counts), results = _best(peer, settings, courses), []
        for problem, steps in zip(problems, counts, strict=True):
            run = _run(functools.partial(peer, **chosen), problem, steps)
            solve = functools.partial(tb.solve, problem.op, problem.y)
            # Short runs are noisy, and cheap to repeat.
            burst = min(1 + int(0.7 / seconds(run, repeats=1)[0]), 7)
            theirs, ours, unchecked = seconds(
                run, solve, functools.partial(solve, verify=False), burst=burst
            )
            results.append((steps, theirs, ours, theirs / ours, theirs / unchecked))
        steps, theirs, ours, *ratios = map(statistics.median, zip(*results, strict=True))
        listed = ", ".join(f"{key} {value}" for key, value in chosen.items())
        times = map(milliseconds, (theirs, ours))
        row(work, name, listed, steps, *times, f"**{ratios[0]:.1f}×**", f"{ratios[1]:.1f}×")
        work = ""

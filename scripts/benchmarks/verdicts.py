"""How often `tb.solve` is wrong without saying so."""

import collections
import functools
import multiprocessing
import warnings
from typing import NamedTuple

import torch
from experiments.common import header, row, share

import torchbilinear as tb
from benchmarks.recovery import CURVES, instances
from benchmarks.situations import GROSS, GROUPS, SOUND, Situation, scarce, situation
from torchbilinear.solvers import Finding

_SEEDS = range(100_000, 102_400)
"""The checks' constants were chosen on seeds below these."""


class Outcome(NamedTuple):
    group: str
    wrong: bool
    flagged: bool


def best_error(case: Situation) -> float:
    """The error of the best fit from the truth, with the right loss and without the outliers."""
    best = dict(case.best)
    if best.pop("exact", False):
        return 0.0
    y, solver = (
        best.pop("y", case.y),
        tb.solvers.ConjugateGradient(300, loss=best.pop("loss", None)),
    )
    start = case.truth if len(case.truth) == 2 else case.truth[0]
    return float(tb.metrics.relative_error(case.op, solver(case.op, y, start, **best), *case.truth))


def judged(seed: int) -> tuple[Outcome, tb.Solution, float, float]:
    """One instance's outcome, with its solution, its error and that of the best fit."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        case = situation(seed)
        solution = tb.solve(case.op, case.y)
        warned, best = bool(caught), best_error(case)
    error = float(tb.metrics.relative_error(case.op, solution, *case.truth))
    # Setting outliers aside is no admission that the answer may be wrong.
    doubts = solution.findings & ~(Finding.OUTLIERS | Finding.EMPTY_FRAME)
    confident = bool((solution.converged | solution.at_noise_floor) & (doubts == 0))
    flagged = not confident or (warned and case.group in SOUND)
    return Outcome(case.group, not error <= max(1e-3, 5 * best), flagged), solution, error, best


def _outcome(seed: int) -> Outcome:
    torch.set_num_threads(1)
    return judged(seed)[0]


def verdicts() -> None:
    """Right, flagged and silently wrong answers."""
    with multiprocessing.get_context("spawn").Pool() as pool:
        outcomes = pool.map(_outcome, _SEEDS, chunksize=10)
    header(
        "Data", "Instances", "Right", "Right, but flagged", "Wrong and flagged", "Silently wrong"
    )
    unions = {"**Sound: the first three**": SOUND, "**All**": GROUPS}
    for title, groups in ({name: [name] for name in GROUPS} | unions).items():
        counts = collections.Counter(each[1:] for each in outcomes if each.group in groups)
        kinds = [(False, False), (False, True), (True, True), (True, False)]
        cells = (f"{counts[kind]} ({counts[kind] / counts.total():.1%})" for kind in kinds)
        row(title, counts.total(), *cells)


class ScarceOutcome(NamedTuple):
    right: bool
    trusted: bool


def scarce_outcome(seed: int, *, told: bool) -> ScarceOutcome:
    """An answer is right if it is about as near the truth as the best fit from there."""
    torch.set_num_threads(1)
    with warnings.catch_warnings(action="ignore"):
        case, level = scarce(seed)
        solution, best = tb.solve(case.op, case.y, noise=level * told), best_error(case)
    error = float(tb.metrics.relative_error(case.op, solution, *case.truth))
    return ScarceOutcome(error <= max(0.1, 3 * best), bool(solution.trusted))


def few_measurements() -> None:
    """False minima among the trusted answers, with 1.1 to 1.6 noisy measurements an unknown."""
    header("`noise=`", "Instances", "Right", "Right and trusted", "Wrong and trusted")
    for told in (False, True):
        with multiprocessing.get_context("spawn").Pool() as pool:
            outcome = functools.partial(scarce_outcome, told=told)
            counts = collections.Counter(pool.map(outcome, _SEEDS[:600], chunksize=10))
        sound, false = counts[True, True], counts[False, True]
        right, given = sound + counts[True, False], "Given" if told else "Not given"
        row(
            given,
            counts.total(),
            right,
            sound,
            f"{false} ({false / (sound + false):.1%} of the trusted)",
        )


def outliers() -> None:
    """The share of instances recovered when 5% of the measurements are gross errors."""
    warnings.filterwarnings("ignore", "OUTLIERS")
    header("Problem", *(name.capitalize() for name in GROSS))
    for curve in CURVES:
        found = collections.defaultdict(list)
        for op, y, h, x in instances(
            curve, 8 if curve.draw(curve.unknowns).op.traits.intensities else 4
        ):
            for name, errors in GROSS.items():
                torch.manual_seed(len(found[name]))
                gross = torch.stack([errors(each) for each in y])
                solution = tb.solve(op, torch.where(torch.rand(y.shape) < 0.05, gross, y))
                found[name].append(tb.metrics.relative_error(op, solution, h, x))
        rates = (share(torch.cat(each) < tb.metrics.RECOVERED) for each in found.values())
        row(curve.title, *(f"{rate:.0%}" for rate in rates))

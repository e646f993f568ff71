"""How few measurements suffice, and how close to the best fit noisy results are."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from experiments.common import header, panels, row, save, share

import torchbilinear as tb
from benchmarks.default_call import PROBLEMS
from benchmarks.race import errors
from torchbilinear import problems

TRIALS, _AT_ONCE = 100, 20


class Curve(NamedTuple):
    """A model whose `draw(m)` has m = ratio·unknowns measurements, with its paper's method."""

    title: str
    draw: Callable[..., problems.Instance]
    unknowns: int
    ratios: list[float]
    paper: str
    baseline: Callable[..., tb.Solution]


def _demixing(sources: int) -> Curve:
    draw = functools.partial(problems.blind_demixing, 50, 50, sources)
    title, flow = f"Demixing, K = N = 50, s = {sources}", tb.baselines.wirtinger_flow()
    return Curve(title, draw, 100 * sources, [1.1, 1.25, 1.5, 2, 3, 4], "Wirtinger flow", flow)


CURVES = [
    Curve(
        "Real bilinear, L = 128, P = 64",
        functools.partial(problems.bilinear_equations, 128, 64),
        192,
        [1.05, 1.1, 1.2, 1.5, 2, 2.7, 3.5],
        "SIGIBE",
        tb.baselines.sigibe(),
    ),
    _demixing(1),
    _demixing(4),
    Curve(
        "Calibration, n = 256, m = 64, ρ = 0.1",
        lambda m, **options: problems.gain_calibration(256, 64, m // 64, deviation=0.1, **options),
        320,
        [1, 1.2, 1.4],
        "Cambareri and Jacques",
        tb.baselines.blind_calibration(),
    ),
    Curve(
        "Complex phase retrieval, n = 256",
        functools.partial(problems.phase_retrieval, 256),
        256,
        [2.1, 2.3, 2.6, 3.5, 5],
        "Wirtinger flow",
        tb.baselines.wirtinger_flow(),
    ),
]


def instances(curve: Curve, ratio: float) -> Iterator[problems.Instance]:
    """`TRIALS` of them, in batches."""
    for seed in range(1000, 1000 + TRIALS, _AT_ONCE):
        yield curve.draw(round(ratio * curve.unknowns), batch=_AT_ONCE, seed=seed)


def _recovered(method: Callable[..., tb.Solution], curve: Curve, ratio: float) -> float:
    batches = instances(curve, ratio)
    found = [errors(each, method(each.op, each.y)) for each in batches]
    return 100 * share(torch.cat(found) < tb.metrics.RECOVERED)


def recovery() -> None:
    """The share of instances recovered, against measurements per unknown."""
    figure, axes = panels(1, len(CURVES), size=2.9, sharey=True)
    header("Problem", "Method", "Recovered, by measurements per unknown")
    for curve, panel in zip(CURVES, axes, strict=True):
        for name, method in {"tb.solve": tb.solve, curve.paper: curve.baseline}.items():
            rates = [_recovered(method, curve, ratio) for ratio in curve.ratios]
            cells = (f"{r:g}: **{rate:.0f}%**" for r, rate in zip(curve.ratios, rates, strict=True))
            ours = method is tb.solve
            row(curve.title * ours, f"`{name}`" if ours else name, ", ".join(cells))
            panel.plot(curve.ratios, rates, marker=".", label=name, color="k" if ours else "C1")
        panel.set_title(curve.title, fontsize=9)
        panel.set_xlabel("measurements per unknown")
        panel.legend(fontsize=8, loc="lower right")
    axes[0].set_ylabel("recovered (%)")
    save(figure, "recovery")


_NOISY: dict[str, Callable[..., Any]] = {
    "Bilinear, 128 × 64, M = 384": functools.partial(problems.bilinear_equations, 128, 64, 384),
    "Matrix sensing, 16 × 16, M = 96": functools.partial(problems.matrix_sensing, 16, 16, 96),
    "Demixing, s = 4, m = 800": functools.partial(problems.blind_demixing, 50, 50, 4, 800),
    "Deconvolution, 50 + 50 from 256": functools.partial(problems.blind_convolution, 50, 256, 50),
    "Phase retrieval, m = 4n": functools.partial(problems.phase_retrieval, 256, 1024),
    "32 × 32 from 4 masks": functools.partial(problems.masked_fourier, (32, 32), 4),
}


def noise() -> None:
    """The error of `tb.solve` over that of least squares from the truth."""
    levels = (0.01, 0.1)
    header("Problem", *(f"{level:.0%} noise" for level in levels))
    best = tb.solvers.ConjugateGradient(5000, loss="squares", patience=100)
    for name, draw in (PROBLEMS | _NOISY).items():
        cells = []
        for level in levels:
            ratios = []
            for seed in range(700, 700 + _AT_ONCE):
                op, y, h, x = problem = draw(seed=seed, noise=level)
                ours, least = (errors(problem, s) for s in (tb.solve(op, y), best(op, y, (h, x))))
                ratios.append((ours / least).flatten())
                if ours.numel() > 1:
                    break
            cells.append(f"{torch.cat(ratios).median():.2f}, at most {torch.cat(ratios).max():.2f}")
        row(name, *cells)

"""Cambareri and Jacques, "A non-convex blind calibration method …", 2016."""

import time

import torch
from torch import Tensor

import torchbilinear as tb
from experiments.common import (
    curve,
    header,
    panels,
    peak_memory,
    photograph,
    pictures,
    row,
    save,
    share,
)

SNAPSHOTS = [4, 5, 6, 7, 8, 12, 16, 32]
DEVIATIONS = [0.001, 0.01, 0.1, 0.5, 0.9, 0.99]


def decibels(op: tb.operators.Operator, estimate: object, h: Tensor, x: Tensor) -> Tensor:
    """The paper's error: the larger of the two factors'."""
    return tb.metrics.decibels(torch.maximum(*tb.metrics.factor_errors(op, estimate, h, x)))


def rate(p: int, rho: float, trials: int) -> float:
    if 64 * p < 256 + 63:
        return 0.0  # Fewer measurements than unknowns.
    solve, found = tb.baselines.blind_calibration(rho), []
    for first in range(0, trials, 20):
        op, y, h, x = tb.problems.gain_calibration(
            256, 64, p, deviation=rho, batch=min(20, trials - first), shared=True, seed=first
        )
        found.append(decibels(op, solve(op, y), h, x))
    return share(torch.cat(found) < -70)


def figure_2(trials: int) -> None:
    """The share that reaches −70 dB, at n = 256 and m = 64; a new operator every 20 trials."""
    figure, panel = panels(1, 1, 4.8)
    header("ρ, p", *SNAPSHOTS)
    rates = []
    for rho in DEVIATIONS:
        rates.append([rate(p, rho, trials) for p in SNAPSHOTS])
        row(rho, *(f"{each:.0%}" for each in rates[-1]))
    image = panel.imshow(100 * torch.tensor(rates), origin="lower", vmin=0, vmax=100)
    panel.set_xticks(range(len(SNAPSHOTS)), SNAPSHOTS)
    panel.set_yticks(range(len(DEVIATIONS)), DEVIATIONS)
    panel.set(title="The paper's method", xlabel="snapshots p")
    panel.set_ylabel("largest deviation ρ of a gain")
    figure.colorbar(image, label="recovered (%)", shrink=0.8)
    save(figure, "calibration-transition")


def colour_problem() -> tb.problems.Instance:
    x = photograph("ihc", 128, "RGB").flatten(0, 1).T
    options = {"deviation": 0.99, "x": x / x.norm(dim=-1, keepdim=True), "shared": True}
    return tb.problems.gain_calibration(128 * 128, 32 * 32, 32, **options)


def figure_3(_: int) -> None:
    """A 128×128 colour image through 32×32 gains with ρ = 0.99, from p = 32 snapshots."""
    op, y, h, x = colour_problem()
    blind = tb.solvers.ConjugateGradient(fixed="h")
    methods = {
        "least squares, gains ignored": lambda: blind(op, y, (torch.ones_like(h), None)),
        "the paper's method": lambda: tb.baselines.blind_calibration(0.99, tol=1e-4)(op, y),
        "tb.solve": lambda: tb.solve(op, y),
    }
    header("method", "error of x", "error of the gains", "iterations", "seconds")
    images, brightness = {"truth": x}, photograph("ihc", 128, "RGB").flatten(0, 1).norm(dim=0)
    for name, method in methods.items():
        start = time.perf_counter()
        solution = method()
        seconds = time.perf_counter() - start
        gain = solution.h.mean(-1, keepdim=True)  # The paper scales the gains to mean 1.
        errors = [
            f"{tb.metrics.decibels((found - true).norm() / true.expand_as(found).norm()):.1f} dB"
            for found, true in ((solution.x * gain, x), (solution.h / gain, h))
        ]
        row(name, *errors, int(solution.iterations.max()), f"{seconds:.0f}")
        images[f"{name}\n{errors[0]}"] = solution.x * gain
    print(f"\nPeak memory: {peak_memory()}")
    figure, axes = panels(1, 4, 2.6)
    pictures(
        axes, {k: (z.T * brightness).reshape(128, 128, 3).clamp(0, 1) for k, z in images.items()}
    )
    save(figure, "calibration-image")


def figure_4(_: int) -> None:
    """Line searches against fixed steps, on the image's green channel at 64×64."""
    x = photograph("ihc", 64, "RGB")[..., 1].flatten()
    problem = tb.problems.gain_calibration(64 * 64, 16 * 16, 32, deviation=0.99, x=x)
    methods = {f"fixed, μ = {mu}": {"step": mu} for mu in (0.02, 0.1, 0.25)} | {"line searches": {}}
    solvers = {k: tb.baselines.blind_calibration(0.99, tol=1e-4, **o) for k, o in methods.items()}
    figure, panel = panels(1, 1, 4.8)
    header("steps", "iterations to a residual of 1e-4")
    for name, solve in (
        solvers | {"ConjugateGradient": tb.solvers.ConjugateGradient(tol=1e-4)}
    ).items():
        errors = curve(decibels, solve, problem)
        row(name, len(errors) - 1)
        panel.semilogx(range(1, len(errors) + 1), errors, label=name)
    panel.set(xlabel="iteration + 1", ylabel="error (dB)")
    panel.legend()
    save(figure, "calibration-steps")


PARTS = [figure_3, figure_4, figure_2]

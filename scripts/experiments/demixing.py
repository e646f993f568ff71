"""Dong and Shi, "Nonconvex demixing from bilinear measurements", 2018."""

from typing import Any

import torch

import torchbilinear as tb
from experiments.common import curve, header, panels, row, save
from torchbilinear.baselines import wirtinger_flow
from torchbilinear.metrics import decibels, incoherence, relative_error
from torchbilinear.problems import Instance, blind_demixing


def steps_to(errors: torch.Tensor, bound: float) -> int | str:
    return int((errors < bound).int().argmax()) if errors.min() < bound else "never"


def sizes(panel: Any) -> None:
    header("K", "Wirtinger flow to 1e-4", "to 1e-6", "tb.solve to 1e-6")
    for k in (50, 100, 200, 400):
        problem = blind_demixing(k, k, 10, 50 * k, dtype=torch.complex128)
        errors = curve(relative_error, wirtinger_flow(max_iter=850, tol=0), problem)
        ours = curve(relative_error, lambda *a, **o: tb.solve(*a, tol=3e-7, **o), problem)
        row(k, steps_to(errors, 1e-4), steps_to(errors, 1e-6), steps_to(ours, 1e-6))
        panel.semilogy(errors, label=f"K = {k}")
    panel.semilogy(ours, "k", label="tb.solve, K = 400")
    panel.set(title="(a) s = 10, m = 50K", xlabel="iteration", ylabel="relative error")


def conditioning(panel: Any) -> None:
    header("κ", "Wirtinger flow to 1e-6, median of 20")
    op, _, h, x = blind_demixing(50, 50, 2, 800, batch=20, dtype=torch.complex128)
    for kappa in (1, 2, 3):
        size = torch.tensor([[1], [kappa]])
        problem = Instance(op, op(size * h, size * x), size * h, size * x)
        errors = curve(relative_error, wirtinger_flow(0.5, max_iter=150, tol=0), problem).median(1)
        row(kappa, steps_to(errors.values, 1e-6))
        panel.semilogy(errors.values, label=f"κ = {kappa}")
    panel.set(title="(b) K = 50, s = 2, m = 800", xlabel="iteration")


def noise(panel: Any) -> None:
    ratios = [10, 20, 30, 40, 50, 60]
    header("m; SNR (dB)", *ratios)
    for m in (3000, 5000, 7000, 9000, 12000):
        op, y, h, x = blind_demixing(50, 50, 10, m)
        y = torch.stack([blind_demixing(50, 50, 10, m, noise=10 ** (-r / 20)).y for r in ratios])
        errors = decibels(relative_error(op, wirtinger_flow(patience=10)(op, y), h, x))
        row(m, *(f"{error:.1f}" for error in errors))
        panel.plot(ratios, errors, ".-", label=f"m = {m}")
    panel.set(title="(c) K = 50, s = 10", xlabel="SNR (dB)", ylabel="relative error (dB)")


def incoherences(of_x: Any, of_h: Any) -> None:
    for k in (20, 40, 80, 160, 200):
        problem = blind_demixing(k, k, 10, 50 * k, noise=0.1)
        peaks = curve(incoherence, wirtinger_flow(max_iter=200, tol=0), problem)
        of_h.plot(peaks[:, 0], label=f"K = {k}")
        of_x.plot(peaks[:, 1], label=f"K = {k}")
    of_x.set(title="(d) max |codes·(αx̂ − x)|", xlabel="iteration", ylim=(0, None))
    of_h.set(title="(e) max |DFT(ĥ/α)|", xlabel="iteration", ylim=(0, None))


def figure_1(_: int) -> None:
    """Wirtinger flow against size, conditioning and noise, and its incoherence."""
    figure, axes = panels(2, 3)
    a, b, c, d, e, unused = axes.flatten()
    unused.remove()
    sizes(a)
    conditioning(b)
    noise(c)
    incoherences(d, e)
    for panel in (a, b, c, d, e):
        panel.legend(fontsize=8)
    save(figure, "demixing")


PARTS = [figure_1]

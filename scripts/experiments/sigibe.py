"""Marques, Mateos and Eldar, "SIGIBE", 2016."""

from collections.abc import Callable

import torch

import torchbilinear as tb
from experiments.common import header, panels, row, save, share

L = 128
SETTINGS = [(64, 0.0), (128, 0.25), (128, 0.75)]
RATIOS = [1.5, 2, 2.5, 3, 3.5, 4, 4.5, 5, 5.5, 6.5, 8]
SIGMA_X = 4


def methods(rho: float) -> dict[str, Callable[..., tb.Solution]]:
    def best_of(count: int) -> tb.solvers.Solver:
        starts = tb.initializers.RandomStarts(count, tb.baselines.sigibe())
        return tb.baselines.sigibe(max_iter=0, init=starts)

    return {
        "A1: Algorithm 1": tb.baselines.sigibe(),
        "A2: Algorithm 2": tb.baselines.sigibe(rho),
        "A3: 5 random starts": best_of(5),
        "A4: 15 random starts": best_of(15),
        "A5: convex relaxation": tb.solvers.LiftedPrimalDual(
            500, tol=1e-4, max_rank=8, method="lanczos"
        ),
        "tb.solve": tb.solve,
    }


def errors(
    method: Callable[..., tb.Solution], p: int, rho: float, m: int, trials: int
) -> torch.Tensor:
    found = []
    for first in range(0, trials, 10):  # Small batches stay in the cache.
        op, y, h, x = tb.problems.bilinear_equations(
            L, p, m, correlation=rho, batch=min(10, trials - first), seed=first
        )
        found.append(tb.metrics.relative_error(op, method(op, SIGMA_X * y), h, SIGMA_X * x))
    return torch.cat(found)


def figure_1(trials: int) -> None:
    """The median error and the share recovered, against the number of measurements."""
    figure, axes = panels(2, 3, sharex=True, sharey="row")
    for (p, rho), (top, bottom) in zip(SETTINGS, axes.T, strict=True):
        ratios = [ratio for ratio in RATIOS if ratio * L >= L + p]
        header(f"P = {p}, ρ = {rho}; M/L", *ratios)
        for name, method in methods(rho).items():
            # The relaxation fails slowly, so its curve starts a little below its transition.
            least = 2.5 * (L + p) if name.startswith("A5") else 0
            shown = [ratio for ratio in ratios if ratio * L >= least]
            found = [errors(method, p, rho, int(ratio * L), trials) for ratio in shown]
            rates = [share(each < tb.metrics.RECOVERED) for each in found]
            row(name, *[""] * (len(ratios) - len(shown)), *(f"{rate:.0%}" for rate in rates))
            style = {"marker": ".", "label": name, "color": "k" if name == "tb.solve" else None}
            top.semilogy(shown, [each.median() for each in found], **style)
            bottom.plot(shown, [100 * rate for rate in rates], **style)
        top.set_title(f"L = {L}, P = {p}, ρ = {rho}")
        bottom.set_xlabel("M / L")
    axes[0, 0].set_ylabel("median relative error")
    axes[1, 0].set_ylabel("recovered (%)")
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6, fontsize=8
    )
    save(figure, "sigibe")


def equal_vectors(trials: int) -> None:
    """The share recovered with a = b and L = P = 128."""
    header("M/L", *RATIOS[2:])
    for name, method in {"SIGIBE": tb.baselines.sigibe(1), "tb.solve": tb.solve}.items():
        found = [errors(method, L, 1, int(ratio * L), trials) for ratio in RATIOS[2:]]
        row(name, *(f"{share(each < tb.metrics.RECOVERED):.0%}" for each in found))


PARTS = [figure_1, equal_vectors]

"""Beinert and Bredies, "Tensor-free proximal methods for lifted bilinear/quadratic …"."""

import statistics
import time
from typing import Any

import cvxpy as cp
import matplotlib
import torch

import torchbilinear as tb
from experiments.common import header, panels, peak_memory, photograph, pictures, row, save
from torchbilinear.metrics import relative_error
from torchbilinear.problems import Instance, masked_fourier, matrix_sensing
from torchbilinear.solvers import LiftedFISTA, LiftedPrimalDual


def timed(solver: Any, problem: Instance) -> tuple[Any, list[float]]:
    """The solution, and the seconds up to each iterate."""
    start, seconds = time.perf_counter(), []
    solution = solver(*problem[:2], callback=lambda _: seconds.append(time.perf_counter() - start))
    return solution, seconds


def error(problem: Instance, solution: Any) -> str:
    return f"{relative_error(problem.op, solution, problem.h, problem.x):.1e}"


def sensing(_: int) -> None:
    """Figs. 1 to 3: Gaussian matrix sensing with N = 100 and M = 1000."""
    problem = matrix_sensing(100, 100, 1000)
    solution = LiftedPrimalDual()(*problem[:2])
    print(f"Defaults: error {error(problem, solution)} in {solution.iterations} iterations\n")
    figure, (fidelity, rank, accuracy) = panels(1, 3, 3.6)
    noisy = matrix_sensing(100, 100, 1000, noise=0.05)
    header("5% noise", "α", "error", "seconds", "largest rank", "last rank")
    for solver, colours in ((LiftedPrimalDual, "Blues"), (LiftedFISTA, "Oranges")):
        for alpha, shade in ((300, 0.9), (1000, 0.65), (3000, 0.4)):
            solution, seconds = timed(solver(150, alpha=alpha, patience=10), noisy)
            ranks = solution.rank_history
            cells = error(noisy, solution), f"{seconds[-1]:.1f}", int(ranks.max()), int(ranks[-1])
            row(solver.__name__, alpha, *cells)
            style = {
                "color": matplotlib.colormaps[colours](shade),
                "label": f"{solver.__name__[6:]}, α = {alpha}",
            }
            fidelity.loglog(seconds, solution.fidelity_history, **style)
            rank.semilogx(seconds, ranks, **style)
    exact = matrix_sensing(100, 100, 1000, dtype=torch.float64)
    header("δ", "least fidelity in 150 iterations")
    for delta, line in ((1e-2, "-"), (1e-6, "--"), (1e-14, ":")):
        history = LiftedPrimalDual(150, tol=0, accuracy=delta)(*exact[:2]).fidelity_history
        row(delta, f"{history.min():.1e}")
        accuracy.semilogy(history, line, label=f"δ = {delta:g}")
    fidelity.set(title="5% noise", xlabel="seconds", ylabel="fidelity")
    rank.set(title="5% noise", xlabel="seconds", ylabel="rank")
    accuracy.set(title="exact data", xlabel="iteration", ylabel="fidelity")
    for panel in (fidelity, accuracy):
        panel.legend(fontsize=7)
    save(figure, "lifted-sensing")


def curves(axes: Any, solution: Any, label: str) -> None:
    axes[0].plot(solution.rank_history, label=label)
    axes[1].semilogy(solution.fidelity_history, label=label)
    for panel, name in zip(axes, ("rank", "fidelity"), strict=True):
        panel.set(xlabel="iteration", title=name)
    axes[1].legend(fontsize=8)


def reweighting(_: int) -> None:
    """Fig. 6: 16×16 from 8 Rademacher masks that cover every pixel, with a 32×32 transform."""
    options = {"kind": "rademacher", "fft_shape": 32, "dtype": torch.complex128}
    draws = (
        masked_fourier((16, 16), 8, x=photograph("cell", 16), seed=n, **options) for n in range(99)
    )
    problem = next(each for each in draws if each.op.masks.any(0).all())
    figure, axes = panels(1, 2, 3.6)
    header("inner product", "reweight", "error", "iterations", "mean rank")
    for name, metric in {
        "default": None,
        "Euclidean": tb.linalg.EuclideanProduct((16, 16)),
    }.items():
        for weight in (0, 0.5):
            solution = LiftedPrimalDual(tol=3e-7, reweight=weight, metric_x=metric)(*problem[:2])
            mean = f"{solution.rank_history.float().mean():.1f}"
            row(name, weight, error(problem, solution), int(solution.iterations), mean)
            curves(axes, solution, f"{name}, λ = {weight}")
    save(figure, "lifted-reweighting")


def sobolev(_: int) -> None:
    """Figs. 9 to 11, 14 and 15: 256×256 from 4 Rademacher masks, after 100 iterations."""
    x, grid = photograph("cell", 256), (256, 256)
    metrics = {
        "Euclidean": tb.linalg.EuclideanProduct(grid),
        "Sobolev": tb.linalg.SobolevProduct(grid, (0.25, 1, 1)),
    }
    figure, axes = panels(2, 4, 2.7)
    header("noise", "inner product", "error", "error in the blocked pixels", "last rank")
    images = {"truth": x}
    for noise in (0, 0.05):
        problem = masked_fourier(grid, 4, kind="rademacher", fft_shape=512, x=x, noise=noise)
        blocked = ~problem.op.masks.any(0)
        images["masks that cover a pixel"] = (problem.op.masks != 0).float().mean(0)
        for name, metric in metrics.items():
            solver = LiftedPrimalDual(100, reweight=0.5, noise=noise, metric_x=metric)
            solution, label = solver(*problem[:2]), f"{name}, {noise:.0%} noise"
            found = tb.metrics.align(problem.op, solution, x).x
            gaps = (f"{(found - x)[part].norm() / x[part].norm():.3f}" for part in (..., blocked))
            row(noise, name, *gaps, int(solution.rank_history[-1]))
            curves(axes[1, 2:], solution, label)
            images[label] = found.real
    order = ["truth", "masks that cover a pixel", *list(images)[2:]]
    pictures(axes.flatten()[:6], {name: images[name] for name in order}, vmin=0, vmax=1)
    save(figure, "lifted-sobolev")


def large(_: int) -> None:
    """1024×1024 from 8 Gaussian masks."""
    problem = masked_fourier((1024, 1024), 8, kind="gaussian", x=photograph("cell", 1024))
    solution, seconds = timed(LiftedPrimalDual(tol=2e-3), problem)
    header("error", "iterations", "seconds", "peak memory")
    row(error(problem, solution), int(solution.iterations), f"{seconds[-1]:.0f}", peak_memory())


def cvxpy(_: int) -> None:
    """N = 50 and M = 500 to an error of 1e-4: medians over three instances."""
    ours, theirs, errors = [], [], []
    for seed in range(3):
        op, y, h, x = problem = matrix_sensing(50, 50, 500, seed=seed, dtype=torch.float64)
        solution, seconds = timed(LiftedPrimalDual(tol=3e-5), problem)
        ours.append(seconds[-1])
        for eps in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6):  # SCS gets the loosest tolerance that suffices.
            start, w = time.perf_counter(), cp.Variable((50, 50))
            measured = op.right.matrix.flatten(1).numpy() @ cp.vec(w, order="C")
            cp.Problem(cp.Minimize(cp.normNuc(w)), [measured == y.numpy()]).solve("SCS", eps=eps)
            spent, gap = time.perf_counter() - start, torch.tensor(w.value) - h.outer(x)
            if gap.norm() < 1e-4 * h.norm() * x.norm():
                break
        theirs.append(spent)
        errors.append(error(problem, solution))
    ours, theirs = statistics.median(ours), statistics.median(theirs)
    header("LiftedPrimalDual", "its errors", "CVXPY with SCS", "ratio")
    row(f"{ours:.2f} s", ", ".join(errors), f"{theirs:.2f} s", f"{theirs / ours:.0f}")


PARTS = [large, sensing, reweighting, sobolev, cvxpy]

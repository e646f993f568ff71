"""`torchbilinear demo`."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchbilinear as tb
from torchbilinear._files import replacing
from torchbilinear.cli.compare import report
from torchbilinear.cli.launch import checked_device
from torchbilinear.linalg.portable import median_along
from torchbilinear.training.cli import fit_and_test

_L, _P, _TRIALS = 128, 64, 50
_EPOCHS = 4
_TRAINING: dict[str, Any] = {"epoch_batches": 50, "validation_size": 128, "test_size": 256}


class _Outcome(NamedTuple):
    errors: Tensor  # (trials, iterations + 1)
    final: Tensor
    iterations: Tensor
    seconds: float


def run(output: str, seed: int, device: str) -> None:
    where, picture = checked_device(device), Path(output) / "recovery.png"
    problems = {
        m: tb.problems.bilinear_equations(_L, _P, m, batch=_TRIALS, seed=seed, device=where)
        for m in (6 * _L, 3 * _L)
    }
    picture.parent.mkdir(parents=True, exist_ok=True)
    methods: dict[str, Callable[..., tb.Solution]] = {
        "tb.solve": tb.solve,
        "SIGIBE": tb.baselines.sigibe(),
    }
    print(f"Recovering h ({_L}) and x ({_P}) from M products y = (a h)(b x), {_TRIALS} trials.\n")
    print(
        f"{'M':>4}  {'method':9}{'recovered':>10}{'median error':>14}{'iterations':>12}{'time':>8}"
    )
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes = figure.subplots(1, len(problems), sharey=True, squeeze=False)[0]
    for (m, problem), panel in zip(problems.items(), axes, strict=True):
        for name, method in methods.items():
            errors, final, iterations, seconds = _measure(method, problem)
            recovered = float((final < tb.metrics.RECOVERED).float().mean())
            print(
                f"{m:4}  {name:9}{recovered:10.0%}{float(final.median()):14.1e}"
                f"{int(iterations.median()):12}{seconds:7.2f}s"
            )
            curve = median_along(errors, 0)[: int(iterations.median()) + 1]
            panel.semilogy(curve.cpu(), linewidth=2, label=f"{name}: {recovered:.0%} recovered")
        panel.set(title=f"M = {m} measurements, {_L + _P} unknowns", xlabel="iteration")
        panel.grid(alpha=0.3)
        panel.legend()
    axes[0].set_ylabel("median relative error")
    with replacing(picture) as file:
        figure.savefig(file, format="png", dpi=110)
    print(
        f"\nRecovered means an error under {tb.metrics.RECOVERED:g}. The curves are in {picture}.\n"
    )
    _train(picture.parent, seed, where)


def _train(folder: Path, seed: int, device: torch.device) -> None:
    print("Training an unrolled solver for h (32) and x (16) from M = 192 products.", flush=True)
    start = tb.learned.LearnedRefinement(3, tb.learned.LearnedSpectral(2))
    solver = tb.learned.LearnedConjugateGradient(8, init=start)
    sizes = {"h_size": 32, "x_size": 16, "measurements": 192}
    data = tb.training.GeneratedProblems("bilinear_equations", sizes, seed=seed, **_TRAINING)
    module = tb.training.SolverModule(solver, layers="every", decay_steps=_EPOCHS * 50)
    comparison = fit_and_test(module, data, folder, _EPOCHS, device)
    print("\nOn new instances, with the same number of operator applications for every method:\n")
    report(comparison, folder, curves=False)


def _measure(method: Callable[..., tb.Solution], problem: tb.problems.Instance) -> _Outcome:
    op, y, h, x = problem
    iterates: list[tb.solvers.Iterate] = []
    method(op, y, callback=iterates.append)  # Untimed, as a first call may compile a kernel.
    start = time.perf_counter()
    solution = method(op, y)
    seconds = time.perf_counter() - start
    errors = torch.stack([tb.metrics.relative_error(op, each, h, x) for each in iterates], -1)
    return _Outcome(
        errors, tb.metrics.relative_error(op, solution, h, x), solution.iterations, seconds
    )

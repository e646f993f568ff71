"""Problems that only a prior can solve, with no weight and no count given."""

import functools
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from experiments.common import header, panels, row, save, share
from torch import Tensor, rand, randn

import torchbilinear as tb
from benchmarks.race import errors
from torchbilinear import operators, problems
from torchbilinear.priors import L1, Alphabet, NonNegative, Sparse, Support, TotalVariation
from torchbilinear.problems import Instance

_BATCH, _SEED = 20, 4000
"""No constant was chosen on this seed."""

_QPSK = torch.tensor([1, 1j, -1, -1j])


def _spikes(size: int, count: int, dtype: torch.dtype = torch.float32) -> Tensor:
    return randn(_BATCH, size, dtype=dtype) * (rand(_BATCH, size).argsort(1) < count)


def _measured(op: operators.Operator, h: Tensor, x: Tensor, noise: float) -> Instance:
    y = op(h, x).flatten(1)
    y = y + noise * y.abs().square().mean(1, keepdim=True).sqrt() * torch.randn_like(y)
    return Instance(op, y.view(_BATCH, *op.y_shape), h, x)


def _equations(rows: int) -> Instance:
    return problems.bilinear_equations(16, 256, rows, x=_spikes(256, 8), batch=_BATCH, seed=_SEED)


def _two_sparse_factors(rows: int) -> Instance:
    h, x = _spikes(256, 6), _spikes(256, 6)
    return problems.bilinear_equations(256, 256, rows, h=h, x=x, batch=_BATCH, seed=_SEED)


def _intensities(rows: int) -> Instance:
    x = _spikes(400, 10, torch.complex64)
    return problems.phase_retrieval(400, rows, x=x, batch=_BATCH, seed=_SEED)


def _calibration(rows: int) -> Instance:
    op = operators.GainCalibration(randn(rows // 32, 32, 256))
    return _measured(op, 0.5 + rand(_BATCH, 32), _spikes(256, 20), 0.01)


def _spike_train(rows: int) -> Instance:
    op = operators.BlindConvolution(20, rows, "circular")
    return _measured(op, randn(_BATCH, 20), _spikes(rows, 30), 0.02)


def _rectangles(rows: int) -> Instance:
    corners, sides = torch.randint(2, 16, (2, _BATCH, 3, 2, 1)), torch.arange(32)
    within = (sides >= corners[0]) & (sides < corners[0] + corners[1].clamp_min(5))
    image = torch.einsum("bk,bki,bkj->bij", 0.5 + rand(_BATCH, 3), *within.float().unbind(2))
    op = operators.GainCalibration(randn(rows // 64, 64, 1024))
    return _measured(op, 0.5 + rand(_BATCH, 64), image.flatten(1), 0.03)


def _support(rows: int) -> Tensor:
    """A square of 26 pixels with two unequal corners cut off."""
    index = torch.arange(round(rows**0.5))
    i, j = index[:, None], index
    return (i.maximum(j) < 26) & (i + j < 38) & (2 * i + j > 8)


def _diffraction(rows: int) -> Instance:
    support = _support(rows)
    places = torch.cartesian_prod(*[torch.arange(len(support))] * 2).float()
    discs = torch.cdist(2 + 22 * rand(_BATCH, 14, 2), places[None]) < 2 + 4 * rand(_BATCH, 14, 1)
    x = support * (0.2 + (rand(_BATCH, 14, 1) * discs).sum(1).view(_BATCH, *support.shape))
    x = x * 1e7**0.5 / x.norm(dim=(1, 2), keepdim=True)
    op = operators.MaskedFourier(torch.ones(1, *support.shape))
    return Instance(op, torch.poisson(op(x)), x, x)


def _messages(rows: int) -> Instance:
    op = operators.BlindDemixing(randn(3, rows, 32, dtype=torch.complex64), 8)
    h, x = randn(_BATCH, 3, 8, dtype=torch.complex64), _QPSK[torch.randint(4, (_BATCH, 3, 32))]
    return _measured(op, h, x, 10 ** (-15 / 20))


class _Task(NamedTuple):
    """`draw(rows)` and `priors(rows)` give the problem. An answer is right under `error`."""

    draw: Callable[[int], Instance]
    rows: int
    priors: Callable[[int], dict[str, Any]]
    error: float = 0.02

    def solved(self, rows: int, *, known: bool = True) -> tuple[tb.Solution, Tensor, float]:
        torch.manual_seed(_SEED)
        problem, start = self.draw(rows), time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            solution = tb.solve(problem.op, problem.y, **self.priors(rows) if known else {})
        return solution, errors(problem, solution), time.perf_counter() - start


def _on_x(prior: Any) -> Callable[[int], dict[str, Any]]:
    return lambda _: {"prior_x": prior}


_TASKS = {
    "Equations, 16 + 256 with 8 not zero": _Task(_equations, 80, _on_x(Sparse())),
    "Phase retrieval, 400 with 10 not zero": _Task(_intensities, 200, _on_x(Sparse())),
    "Calibration, 32 + 256 with 20 not zero, 1% noise": _Task(
        _calibration, 128, _on_x(Sparse()), 0.05
    ),
    "Equations, twice 256 with 6 not zero": _Task(
        _two_sparse_factors, 100, lambda _: {"prior_h": Sparse(), "prior_x": Sparse()}
    ),
    "20 taps and 30 spikes, 2% noise": _Task(_spike_train, 1000, _on_x(L1()), 0.05),
    "Rectangles in 32 × 32 through 64 gains, 3% noise": _Task(
        _rectangles, 384, _on_x(TotalVariation(shape=(32, 32))), 0.05
    ),
    "One pattern of 1e7 photons, a support and x ≥ 0": _Task(
        _diffraction, 4096, lambda rows: {"prior_x": [Support(_support(rows)), NonNegative()]}, 0.03
    ),
    "Three QPSK messages of 32 symbols, 15 dB": _Task(_messages, 128, _on_x(Alphabet(_QPSK)), 0.13),
}


def priors() -> None:
    """Right and trusted answers of 20, and the wrong ones that are trusted with half the rows."""
    header(
        *("Problem", "Rows", "Right if under", "Right", "Of those, trusted", "Median error"),
        *("Time for 20", "Half the rows: error over 0.2", "Of those, trusted"),
    )
    for name, task in _TASKS.items():
        solution, found, seconds = task.solved(task.rows)
        right, (halved, worse, _) = found < task.error, task.solved(task.rows // 2)
        counts = (int(z.sum()) for z in (right, right & solution.trusted))
        wrong = (int(z.sum()) for z in (worse > 0.2, (worse > 0.2) & halved.trusted))
        row(
            name,
            task.rows,
            task.error,
            *counts,
            f"{found.median():.1g}",
            f"{seconds:.1f} s",
            *wrong,
        )


_ROWS = [
    ([40, 48, 56, 64, 80], [280, 300, 330]),
    ([80, 106, 130, 200], [800, 900, 1000]),
    ([64, 96, 128], [288, 320, 384]),
]
"""For the first three tasks, the rows with the prior and without."""


def sparse_recovery() -> None:
    """The share of instances recovered against the rows, with `Sparse()` and without a prior."""
    figure, axes = panels(1, len(_ROWS), size=3.8, sharey=True)
    header("Problem", "Prior", "Recovered, by rows")
    for (name, task), counts, panel in zip(_TASKS.items(), _ROWS, axes, strict=False):
        for label, rows, colour in zip(("Sparse()", "None"), counts, ("k", "C1"), strict=True):
            solve = functools.partial(task.solved, known=label != "None")
            rates = [100 * share(solve(each)[1] < 2.5 * task.error) for each in rows]
            cells = (f"{each}: **{rate:.0f}%**" for each, rate in zip(rows, rates, strict=True))
            row(name * (label != "None"), f"`{label}`", ", ".join(cells))
            panel.plot(rows, rates, marker=".", color=colour, label=f"prior_x={label}")
        panel.set_title(name, fontsize=9)
        panel.set_xlabel("measurements")
        panel.set_xlim(left=0)
    axes[0].legend(fontsize=8, loc="lower center")
    axes[0].set_ylabel("recovered (%)")
    save(figure, "sparse-recovery")

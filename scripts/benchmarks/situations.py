"""Seeded problems as users meet them: structured, noisy, spoilt, open or wrongly modelled.

Every draw uses torch's global generator, which `situation` seeds.
"""

import math
import random
from collections.abc import Callable
from typing import NamedTuple

import scipy.signal
import torch
from torch import Tensor, rand, randn

from torchbilinear import operators
from torchbilinear.operators import Operator

REAL, COMPLEX = torch.float32, torch.complex64


class Situation(NamedTuple):
    """`best` holds the keywords of the best fit that someone who knew everything could make."""

    group: str
    name: str
    op: Operator
    y: Tensor
    truth: tuple[Tensor, ...]
    best: dict


def matrix(*shape: int, dtype: torch.dtype) -> Tensor:
    """Well-conditioned, and in three cases of four not Gaussian."""
    a, kind = randn(shape, dtype=dtype), random.randrange(8)
    if kind == 0:
        return a.sgn()
    if kind == 1:  # Sparse.
        return a * (rand(shape) < 0.5)
    if kind == 2:  # Correlated columns.
        return a + 0.8 * a.roll(1, -1)
    if kind == 3:  # Rows of unequal strength.
        return a * 10 ** (1.5 * rand(*shape[:-1], 1))
    if kind == 4:  # Columns of unequal strength.
        return a * 10 ** rand(shape[-1])
    return a + 0.5 if kind == 5 else a


class Mixed(operators.BilinearOperator):
    """A user's operator, of which the library knows only `forward`."""

    def __init__(self, a: Tensor, b: Tensor) -> None:
        super().__init__(a.shape[-1], b.shape[-1])
        self.register_buffer("a", a)
        self.register_buffer("b", b)

    def forward(self, h: Tensor, x: Tensor) -> Tensor:
        products = (h @ self.a.T) * (x @ self.b.T)
        return products + 0.5 * products.roll(1, -1)


def _model(name: str, dtype: torch.dtype) -> tuple[Operator, tuple[Tensor, ...]]:
    """An operator with 4 to 6 measurements an unknown (twice that for intensities), and a truth."""
    m, n, ratio = random.randint(8, 24), random.randint(8, 32), random.randint(4, 6)
    h, x = randn(m, dtype=dtype), randn(n, dtype=dtype)
    if name in ("equations", "user's operator"):
        kind = operators.BilinearEquations if name == "equations" else Mixed
        return kind(*(matrix(ratio * (m + n), k, dtype=dtype) for k in (m, n))), (h, x)
    if name == "matrix sensing":
        return operators.MatrixSensing(matrix(ratio * (m + n), m, n, dtype=dtype)), (h, x)
    if name == "calibration":
        sensing = matrix(math.ceil(ratio * (m + n) / m), m, n, dtype=dtype)
        return operators.GainCalibration(sensing), (1 + 0.3 * h, x)
    if name == "demixing":
        codes = matrix(2, 2 * ratio * (m + n), n, dtype=COMPLEX)
        return operators.BlindDemixing(codes, m), (randn(2, m, dtype=COMPLEX), randn(2, n) + 0j)
    if name == "deconvolution":
        size, mode = ratio * (m + n), random.choice(["circular", "full", "same"])
        basis = matrix(size, n, dtype=dtype)
        return operators.BlindConvolution(m, size, mode, signal_basis=basis), (h, x)
    if name == "channels":
        op = operators.BlindConvolution(
            (ratio + 1, m // 2), 8 * n, random.choice(["full", "valid"])
        )
        source = scipy.signal.lfilter([1], [1, -0.8 * random.random()], randn(8 * n, dtype=dtype))
        return op, (randn(op.h_shape, dtype=dtype), torch.tensor(source).to(dtype))
    if name == "phase retrieval":
        return operators.PhaseRetrieval(matrix(2 * ratio * n, n, dtype=dtype)), (x,)
    if name == "masked Fourier":
        masks = randn(2 * ratio, 8, 8, dtype=COMPLEX).sgn()
        masks = random.choice([masks, masks.real.sign(), masks * 10 ** rand(2 * ratio, 1, 1)])
        return operators.MaskedFourier(masks), (randn(8, 8, dtype=dtype),)
    if name == "parallel MRI":
        mask = rand(12, 12) < 0.7
        grid = torch.linspace(-1, 1, 12)
        smooth = torch.stack([grid[:, None] ** i * grid**j for i in (0, 1) for j in (0, 1)], -1)
        maps = torch.einsum("cd,ijk->cijdk", torch.eye(4), smooth).flatten(-2).to(COMPLEX)
        op = operators.Subspace(operators.ParallelMRI(mask, 4), maps, randn(12, 12, 2 * n) + 0j)
        return op, (randn(16, dtype=COMPLEX), randn(2 * n, dtype=COMPLEX))
    return operators.Quadratic(operators.BlindConvolution((4, m // 2), (4, m // 2))), (
        0.5 + randn(4, m // 2, dtype=dtype),
    )


MODELS = (
    *("equations", "matrix sensing", "calibration", "demixing", "deconvolution", "channels"),
    *("phase retrieval", "masked Fourier", "parallel MRI", "deautoconvolution", "user's operator"),
)
INTENSITIES = ("phase retrieval", "masked Fourier")


def _any_model(names: tuple[str, ...] = MODELS) -> tuple[str, Operator, Tensor, tuple[Tensor, ...]]:
    op, truth = _model(name := random.choice(names), random.choice([REAL, COMPLEX]))
    return name, op, op(*truth), truth


def rms(y: Tensor) -> Tensor:
    return y.abs().square().mean().sqrt()


def noisy(y: Tensor, level: float) -> Tensor:
    """Entries that are no measurements stay zero."""
    return y + level * rms(y) * torch.randn_like(y) * (y != 0)


def _off_by(y: Tensor, size: Tensor) -> Tensor:
    errors = size * (1 + rand(y.shape)) * torch.randn_like(y).sgn()
    return y + (errors if y.is_complex() or y.min() < 0 else errors.abs())


GROSS: dict[str, Callable[[Tensor], Tensor]] = {
    "off by 5 to 10 rms": lambda y: _off_by(y, 5 * rms(y)),
    "10 to 20 times the largest": lambda y: _off_by(y, 10 * y.abs().max()),
    "a gap stored as 2³²": lambda y: torch.full_like(y, 2.0**32),
    "a gap stored as 0": torch.zeros_like,
}
"""Each makes gross errors of all the measurements."""


def spoilt(y: Tensor, share: float) -> tuple[Tensor, Tensor]:
    """y with this share of gross errors of one kind, and where they are."""
    bad, errors = (rand(y.shape) < share) & (y != 0), random.choice([*GROSS.values()])
    return torch.where(bad, errors(y), y), bad


def _exact() -> tuple:
    return *_any_model(), {}


def _gaussian() -> tuple:
    name, op, y, truth = _any_model()
    return name, op, noisy(y, random.choice([0.001, 0.01, 0.03])), truth, {"loss": "squares"}


def _poisson() -> tuple:
    name, op, y, truth = _any_model(INTENSITIES)
    quantum = y.mean() / random.choice([100, 1000, 10_000])
    return name, op, quantum * torch.poisson(y / quantum), truth, {"loss": "poisson"}


def _outliers() -> tuple:
    name, op, y, truth = _any_model()
    y, bad = spoilt(noisy(y, random.choice([0, 0.01])), random.uniform(0, 0.1))
    return name, op, y, truth, {"loss": "squares", "weights": ~bad}


def _open() -> tuple:
    dtype, n = random.choice([REAL, COMPLEX]), random.randint(12, 32)
    name = random.choice(list(_OPEN))
    op, *truth = _OPEN[name](n, lambda *shape: randn(shape, dtype=dtype))
    y = noisy(op(*truth), random.choice([0, 0, 0.001, 0.01]))
    return name, op, y, tuple(truth), {"loss": "squares"}


def _monomials(rows: int, columns: int) -> Tensor:
    return rand(rows, 1) ** torch.arange(columns)


_OPEN: dict[str, Callable[..., tuple]] = {
    "dead sensors": lambda n, draw: (
        operators.GainCalibration(draw(5, n, 3 * n)),
        (0.5 + rand(n)) * (torch.arange(n) < 0.6 * n),
        draw(3 * n),
    ),
    "a repeated snapshot": lambda n, draw: (
        operators.GainCalibration(draw(1, n, 8).repeat(8, 1, 1)),
        0.5 + rand(n),
        draw(8),
    ),
    "repeated rows": lambda n, draw: (
        random.choice([operators.BilinearEquations, Mixed])(
            *draw(n + 8 - random.randint(2, 6), n + 8).repeat(5, 1).split([n, 8], 1)
        ),
        draw(n),
        draw(8),
    ),
    "a repeated column": lambda n, draw: (
        operators.PhaseRetrieval(draw(10 * n, n)[:, [*range(n), 0]]),
        draw(n + 1),
    ),
    "equal codes": lambda n, draw: (
        operators.BlindDemixing(draw(1, 16 * n, n).repeat(2, 1, 1), 6),
        draw(2, 6) + 0j,
        draw(2, n) + 0j,
    ),
    "equal masks": lambda n, draw: (
        operators.MaskedFourier((draw(1, n) + 0j).repeat(6, 1), 2 * n, real_x=False),
        randn(n, dtype=COMPLEX),
    ),
    "an even dither": lambda n, draw: (
        operators.GainCalibration(
            torch.stack([torch.eye(2 * n).roll(2 * k, 1) for k in range(6)]).to(draw(1).dtype)
        ),
        0.5 + rand(2 * n),
        draw(2 * n),
    ),
    "too many taps": lambda n, draw: (
        operators.BlindConvolution((4, 10), 8 * n, "valid"),
        draw(4, 10) * (torch.arange(10) < random.randint(7, 9)),
        draw(8 * n),
    ),
    "monomials": lambda n, draw: (
        operators.BilinearEquations(_monomials(10 * n, n // 3), draw(10 * n, n)),
        draw(n // 3),
        draw(n),
    ),
}


def _wrong() -> tuple:
    name = random.choice(["amplitudes", "background", "empty frame", "complex x", "saturation"])
    models = {
        "amplitudes": INTENSITIES,
        "complex x": INTENSITIES,
        "empty frame": ("masked Fourier", "calibration"),
    }
    _, op, exact, truth = _any_model(models.get(name, MODELS))
    y = exact.clone()
    if name == "amplitudes":
        y = y.sqrt()
    elif name == "background":
        y = y + random.uniform(0.1, 1) * rms(y)
    elif name == "empty frame":
        y[random.randrange(len(y))] = 0
    elif name == "saturation":
        y = y.sgn() * y.abs().clamp_max(y.abs().quantile(random.uniform(0.8, 0.98)))
    else:
        truth, op.real_x = (randn(op.x_shape, dtype=COMPLEX),), False
        y, op.real_x = op(*truth), True
    level = random.choice([0, 0.01])
    # The best fit is that of the right model, to data with the same noise.
    best = {"loss": "squares", "y": noisy(exact, level), "exact": name == "complex x"}
    return name, op, noisy(y, level), truth, best


GROUPS = {
    "Exact": _exact,
    "Gaussian noise": _gaussian,
    "Poisson noise": _poisson,
    "Outliers": _outliers,
    "Open or ill-conditioned": _open,
    "Wrong model": _wrong,
}
SOUND = ("Exact", "Gaussian noise", "Poisson noise")
_TURNS = [*GROUPS, "Exact", "Gaussian noise", "Outliers", "Open or ill-conditioned"]


def situation(seed: int) -> Situation:
    random.seed(seed), torch.manual_seed(seed)
    group = _TURNS[seed % len(_TURNS)]
    return Situation(group, *GROUPS[group]())


def _sized(name: str, ratio: float, dtype: torch.dtype) -> tuple[Operator, tuple[Tensor, ...]]:
    """A Gaussian operator with about `ratio` real measurements a real unknown, and a truth."""
    m, n = random.randint(6, 32), random.randint(6, 32)
    h, x, rows = randn(m, dtype=dtype), randn(n, dtype=dtype), math.ceil(ratio * (m + n - 1))
    if name in ("equations", "user's operator"):
        kind = operators.BilinearEquations if name == "equations" else Mixed
        return kind(randn(rows, m, dtype=dtype), randn(rows, n, dtype=dtype)), (h, x)
    if name == "matrix sensing":
        return operators.MatrixSensing(randn(rows, m, n, dtype=dtype)), (h, x)
    if name == "deconvolution":
        return operators.BlindConvolution(m, rows, signal_basis=randn(rows, n, dtype=dtype)), (h, x)
    if name == "calibration":
        snapshots = math.ceil(ratio) + random.randint(1, 4)
        n = int(snapshots * m / ratio) - m + 1
        op = operators.GainCalibration(randn(snapshots, m, n, dtype=dtype))
        return op, (1 + 0.3 * h, randn(n, dtype=dtype))
    rows = math.ceil(ratio * (2 * n - 1 if dtype.is_complex else n))
    return operators.PhaseRetrieval(randn(rows, n, dtype=dtype)), (x,)


SIZED = (*MODELS[:3], "deconvolution", "phase retrieval", "user's operator")


def scarce(seed: int, ratios: tuple[float, float] = (1.1, 1.6)) -> tuple[Situation, float]:
    """A noisy problem with few measurements to spare, and its noise level ‖e‖/‖y‖."""
    random.seed(seed), torch.manual_seed(seed)
    name, level = random.choice(SIZED), random.choice([0.001, 0.01, 0.03])
    op, truth = _sized(name, random.uniform(*ratios), random.choice([REAL, COMPLEX]))
    y = op(*truth)
    errors = torch.randn_like(y)
    y = y + level * errors * (y.norm() / errors.norm())
    return Situation("Scarce", name, op, y, truth, {"loss": "squares"}), level

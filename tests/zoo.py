"""Every kind of operator, each with an independent NumPy formula, and every solver."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
import scipy.signal
import torch

import torchbilinear as tb
from torchbilinear import linalg
from torchbilinear.operators import (
    Ambiguity,
    BilinearEquations,
    BilinearOperator,
    BlindConvolution,
    BlindDemixing,
    GainCalibration,
    MaskedFourier,
    MatrixSensing,
    ParallelMRI,
    PhaseRetrieval,
    ProductOperator,
    Quadratic,
    Subspace,
)
from torchbilinear.solvers import (
    AlternatingLeastSquares,
    ConjugateGradient,
    GaussNewton,
    GradientDescent,
)

SINGLE = [torch.float32, torch.complex64]
DOUBLE = [torch.float64, torch.complex128]


class UserOperator(BilinearOperator):
    def __init__(self, a, b):
        super().__init__(h_shape=a.shape[-1:], x_shape=b.shape[-1:])
        self.register_buffer("a", a)
        self.register_buffer("b", b)

    def forward(self, h, x):
        return ((self.a @ h[..., None]) * (self.b @ x[..., None]))[..., 0].flip(-1)


class TwoSources(BilinearOperator):
    def __init__(self, a, b):
        super().__init__((2, a.shape[-1]), (2, b.shape[-1]), ambiguity=Ambiguity(scale=(2, 1)))
        self.register_buffer("a", a)
        self.register_buffer("b", b)

    def forward(self, h, x):
        return ((self.a @ h[..., None]) * (self.b @ x[..., None])).sum((-3, -1))


class UserMap(linalg.LinearMap):
    """Defines only `forward`, and holds one matrix for all samples."""

    def __init__(self, matrix, in_shape):
        super().__init__(in_shape, len(matrix))
        self.register_buffer("matrix", matrix)

    def forward(self, x):
        return x.flatten(-len(self.in_shape)) @ self.matrix.T


def product(a, b, h, x):
    return np.einsum("...ml,...l->...m", a, h) * np.einsum("...mp,...p->...m", b, x)


def sensing(matrices, h, x):
    return np.einsum("...mlp,...l,...p->...m", matrices, h, x)


def mri(mask, h, x, ndim):
    axes = tuple(range(-ndim, 0))
    images = np.fft.ifftshift(h * np.expand_dims(x, -ndim - 1), axes)
    kspace = np.fft.fftshift(np.fft.fftn(images, axes=axes, norm="ortho"), axes)
    return np.expand_dims(mask, -ndim - 1) * kspace


def demixing(codes, h, x):
    spectra = np.fft.fft(h, codes.shape[-2], norm="ortho")
    return (spectra * np.einsum("...smn,...sn->...sm", codes, x)).sum(-2)


def convolution(h, x, mode, ndim):
    axes = "ijk"[:ndim], "lmn"[:ndim], "opq"[:ndim]
    signature = "({}),({})->({})".format(*map(",".join, axes))
    return np.vectorize(lambda h, x: scipy.signal.convolve(x, h, mode), signature=signature)(h, x)


def coded_diffraction(masks, _, x):
    return abs(np.fft.fft2(masks * x[..., None, :, :], (5, 8), norm="ortho")) ** 2


class Kind(NamedTuple):
    """`build` and `formula` take the tensors whose shapes are listed, the formula then h and x."""

    shapes: list
    build: Callable
    formula: Callable
    per_sample: bool = True
    solvable: bool = True


KINDS = {
    "equations": Kind([(64, 4), (64, 3)], BilinearEquations, product),
    "symmetric": Kind(
        [(96, 4)], lambda a: BilinearEquations(a, a), lambda a, h, x: product(a, a, h, x)
    ),
    "real_x": Kind([(64, 4), (64, 3)], lambda a, b: BilinearEquations(a, b, real_x=True), product),
    "matrix_free": Kind(
        [(64, 4), (64, 3)],
        lambda a, b: BilinearEquations(UserMap(a, (4,)), b),
        product,
        per_sample=False,
    ),
    "sensing": Kind([(40, 4, 3)], MatrixSensing, sensing),
    "sensing_map": Kind(
        [(40, 4, 3)],
        lambda m: MatrixSensing(UserMap(m.flatten(1), (4, 3))),
        sensing,
        per_sample=False,
    ),
    "mixed": Kind(
        [(48, 4), (48, 3), (40, 48)],
        lambda a, b, c: ProductOperator(*map(linalg.Matrix, (a, b, c))),
        lambda a, b, c, h, x: np.einsum("...km,...m->...k", c, product(a, b, h, x)),
    ),
    "mri_2d": Kind(
        [(5, 6)],
        lambda mask: ParallelMRI(mask, 2, ndim=2),
        lambda mask, h, x: mri(mask, h, x, 2),
        solvable=False,
    ),
    "mri_3d": Kind(
        [(3, 4, 5)],
        lambda mask: ParallelMRI(mask, 2, ndim=3),
        lambda mask, h, x: mri(mask, h, x, 3),
        solvable=False,
    ),
    "mri_subspace": Kind(
        [(5, 6), (3, 5, 6, 4), (5, 6, 3)],
        lambda mask, u, v: Subspace(ParallelMRI(mask, 3, ndim=2), u, v),
        lambda mask, u, v, h, x: mri(
            mask, np.einsum("...cijk,...k->...cij", u, h), np.einsum("...ijk,...k->...ij", v, x), 2
        ),
    ),
    "user": Kind([(64, 4), (64, 3)], UserOperator, lambda *z: product(*z)[..., ::-1]),
    "sources": Kind([(2, 128, 3), (2, 128, 2)], TwoSources, lambda *z: product(*z).sum(-2)),
    "calibration": Kind(
        [(24, 3, 4)],
        GainCalibration,
        lambda sensing, h, x: h[..., None, :] * np.einsum("...pmn,...n->...pm", sensing, x),
    ),
    "demixing": Kind([(2, 96, 2)], lambda codes: BlindDemixing(codes, 3), demixing),
    "convolution": Kind(
        [(7, 8, 3)],
        lambda basis: BlindConvolution((2, 3), (7, 8), "same", signal_basis=basis),
        lambda b, h, x: convolution(h, np.einsum("...ijk,...k->...ij", b, x), "same", 2),
    ),
    "phase": Kind(
        [(64, 4)], PhaseRetrieval, lambda a, _, x: abs(product(a.conj(), a, x.conj(), x))
    ),
    "masked": Kind([(8, 2, 3)], lambda masks: MaskedFourier(masks, (5, 8)), coded_diffraction),
    "quadratic": Kind(
        [(96, 4), (96, 4)],
        lambda a, b: Quadratic(BilinearEquations(a, b)),
        lambda a, b, _, x: product(a, b, x, x),
    ),
}
QUADRATIC = ["phase", "masked", "quadratic"]
BILINEAR = [name for name in KINDS if name not in QUADRATIC]
AUTOMATIC_ADJOINTS = ["matrix_free", "sensing_map", "user", "sources"]
SOLVABLE = [name for name, kind in KINDS.items() if kind.solvable]

SOLVERS = {
    "cg": ConjugateGradient,
    "exact": GradientDescent,
    "momentum": lambda *args, **kw: GradientDescent(*args, step=0.15, momentum=0.4, **kw),
    "gauss_newton": GaussNewton,
    "als": AlternatingLeastSquares,
    "sigibe": lambda max_iter=1000, **kw: tb.baselines.sigibe(max_iter=max_iter, **kw),
}

every_kind = pytest.mark.parametrize("kind", KINDS)
every_bilinear_kind = pytest.mark.parametrize("kind", BILINEAR)
every_solvable_kind = pytest.mark.parametrize("kind", SOLVABLE)
every_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
single = pytest.mark.parametrize("dtype", SINGLE, ids=["real", "complex"])
double = pytest.mark.parametrize("dtype", DOUBLE, ids=["real", "complex"])
every_dtype = pytest.mark.parametrize("dtype", SINGLE + DOUBLE, ids=str)
ignore_underdetermined = pytest.mark.filterwarnings("ignore:y has fewer measurements")


def pairs(kinds):
    """For slow tests: each operator with one solver, and each solver with two operators."""
    chosen = dict.fromkeys(
        [("cg", kind) for kind in kinds]
        + [(name, kind) for name in SOLVERS for kind in ("real_x", "phase")]
    )
    cases = [pytest.param(SOLVERS[name], kind, id=f"{name}-{kind}") for name, kind in chosen]
    return pytest.mark.parametrize(("solver", "kind"), cases)


def tensors(kind, dtype, batch=(), device="cpu"):
    batch = batch if KINDS[kind].per_sample else ()
    return [torch.randn(*batch, *s, dtype=dtype, device=device) for s in KINDS[kind].shapes]


def factors(op, dtype, batch=(), device="cpu"):
    h, x = (
        torch.randn(*batch, *shape, dtype=dtype.to_real() if real else dtype, device=device)
        for shape, real in ((op.h_shape, op.real_h), (op.x_shape, op.real_x))
    )
    if isinstance(op, BilinearOperator):
        return h, x
    return x.conj().clone() if isinstance(op, PhaseRetrieval) else x.clone(), x


def measure(op, h, x):
    return op(h, x) if isinstance(op, BilinearOperator) else op(x)


def instance(kind, dtype, batch=(), *, shared=True, noise=0.0, device="cpu"):
    op = KINDS[kind].build(*tensors(kind, dtype, () if shared else batch, device))
    h, x = factors(op, dtype, batch, device)
    y = measure(op, h, x)
    if noise:
        y = y + noise * y.abs().mean() * torch.randn_like(y)
    return tb.problems.Instance(op, y, h, x)


def error(problem, estimate):
    return tb.metrics.relative_error(problem.op, estimate, problem.h, problem.x)


def real_inner(a, b):
    return (a.conj() * b).real.sum()

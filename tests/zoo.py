"""Every kind of operator, each with an independent NumPy formula, and every solver."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import torch

import torchbilinear as tb
from tests import covering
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
    Ptychography,
    Quadratic,
    Subspace,
)
from torchbilinear.solvers import (
    ADMM,
    AlternatingLeastSquares,
    ConjugateGradient,
    Continuation,
    GaussNewton,
    GradientDescent,
    LiftedFISTA,
    LiftedPrimalDual,
    MessagePassing,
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


def scan(jitter):
    """Positions (..., 30, 2) around every pixel of a 5 × 6 object, in NumPy or in torch."""
    if isinstance(jitter, np.ndarray):
        return np.indices((5, 6)).reshape(2, -1).T + 0.3 * jitter.real
    k = torch.arange(30, device=jitter.device)
    return torch.stack([k // 6, k % 6], -1) + 0.3 * jitter.real


def ptychography(jitter, h, x):
    """The probe moves by each position's fraction of a pixel, and the object by the rest."""

    def pattern(position, h, x):
        whole = np.round(position).astype(int)
        shift = (0, *(position - whole).astype(float))
        probe = np.fft.ifftn(scipy.ndimage.fourier_shift(np.fft.fftn(h.astype(complex)), shift))
        waves = probe * np.roll(x, -whole, (0, 1))[:3, :5]
        return (abs(np.fft.fft2(waves, norm="ortho")) ** 2).sum(0)

    each = np.vectorize(pattern, signature="(d),(k,a,b),(m,n)->(a,b)")
    return each(scan(jitter), h[..., None, :, :, :], x[..., None, :, :])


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
    "ptychography": Kind(
        [(30, 2)],
        lambda jitter: Ptychography(scan(jitter), (3, 5), (5, 6), modes=2),
        ptychography,
        solvable=False,
    ),
}
QUADRATIC = ["phase", "masked", "quadratic"]
LIFTED = [name for name in KINDS if name != "ptychography"]
"""Those whose y is linear in a lifted matrix."""
BILINEAR = [name for name in LIFTED if name not in QUADRATIC]
AUTOMATIC_ADJOINTS = ["matrix_free", "sensing_map", "user", "sources"]
SOLVABLE = [name for name, kind in KINDS.items() if kind.solvable]

FEATURES = {
    "fixed": "takes `fixed`",
    "priors": "takes `prior_h` and `prior_x`",
    "penalty": "takes `penalty` and the metrics",
    "losses": "takes every `loss`",
    "implicit": "has implicit gradients, and so gradients at adaptive depth",
    "descent": "ends at a minimum of the loss over h and x, with noise too",
    "exact": "fits exact data exactly, with its defaults",
    "global": "meets no local minimum on the problems here",
}
LOCAL = FEATURES.keys() - {"global"}


@dataclass(frozen=True)
class Method:
    """Called as its class is, with `max_iter` and options, to build a solver."""

    build: Callable
    kinds: Collection[str] = tuple(KINDS)
    features: Collection[str] = frozenset(LOCAL)

    def __call__(self, *args, **options):
        return self.build(*args, **options)

    @property
    def accuracy(self):
        """The relative error that its defaults reach on exact data, in any precision."""
        return 1e-4 if "exact" in self.features else 0.05

    def kind(self, preferred):
        """That kind of operator, or else one that this solver takes."""
        return preferred if preferred in self.kinds else self.kinds[0]


def continuation(max_iter=2000, **options):
    """With a short path, which even the fewest iterations follow to its end."""
    steps = max(1, min(max_iter // 4, 8))
    path = {"rank": 3, "rank_steps": steps, "fade_steps": 15 if max_iter > 31 else steps}
    return Continuation(max(max_iter, 4), **path | options)


def lifted(method, max_iter=1000, **options):
    """At fixed depth with a fixed rank too, as gradients and GPUs need."""
    rank = {"max_rank": 2, "lanczos_steps": 2} if options.get("tol") == 0 else {}
    return method(max_iter, **rank | options)


SOLVERS = {
    "cg": Method(ConjugateGradient),
    "exact": Method(GradientDescent),
    "momentum": Method(partial(GradientDescent, step=0.15, momentum=0.4)),
    "gauss_newton": Method(GaussNewton),
    "admm": Method(ADMM, features=LOCAL - {"priors"}),  # tests/priors gives it proximal ones.
    "als": Method(AlternatingLeastSquares),
    "sigibe": Method(
        lambda max_iter=1000, **kw: tb.baselines.sigibe(max_iter=max_iter, **kw), LIFTED
    ),
    "continuation": Method(continuation, LIFTED, features=FEATURES.keys() - {"fixed"}),
    "messages": Method(MessagePassing, kinds=("phase", "masked"), features={"implicit", "exact"}),
    "primal_dual": Method(
        partial(lifted, LiftedPrimalDual), LIFTED, features={"penalty", "exact", "global"}
    ),
    "fista": Method(partial(lifted, LiftedFISTA), LIFTED, features={"penalty"}),
}


def solvers_with(*features, kind=None):
    """Parametrises `solver` over those that have these features, and take this kind if given."""
    assert set(features) <= FEATURES.keys()
    chosen = {
        name: solver
        for name, solver in SOLVERS.items()
        if set(features) <= set(solver.features) and kind in (None, *solver.kinds)
    }
    return pytest.mark.parametrize("solver", list(chosen.values()), ids=list(chosen))


every_kind = pytest.mark.parametrize("kind", KINDS)
every_bilinear_kind = pytest.mark.parametrize("kind", BILINEAR)
every_solvable_kind = pytest.mark.parametrize("kind", SOLVABLE)
every_solver = solvers_with()
single = pytest.mark.parametrize("dtype", SINGLE, ids=["real", "complex"])
double = pytest.mark.parametrize("dtype", DOUBLE, ids=["real", "complex"])
every_dtype = pytest.mark.parametrize("dtype", SINGLE + DOUBLE, ids=str)
needs_recent_stand_ins = pytest.mark.skipif(
    torch.__version__ < "2.13",
    reason="older torch cannot fake all of CUDA, or replay a checkpoint on meta",
)
ignore_underdetermined = pytest.mark.filterwarnings("ignore:y has fewer measurements")


def rotating(*marks, **lists):
    """Parametrises over several axes, with each value of each axis in at least one case."""
    return covering.parametrize(1, marks, lists, _supported)


def pairwise(*marks, **lists):
    """As `rotating`, with any two values of different axes together in at least one case."""
    return covering.parametrize(2, marks, lists, _supported)


def pairs(kinds):
    """For slow tests: every solver, and each of these kinds."""
    return rotating(every_solver, kind=kinds)


def _supported(case):
    """Whether the case's solver takes its kind and its backward mode."""
    solver = case.get("solver")
    if not isinstance(solver, Method):
        return True
    if case.get("backward") == "implicit" and "implicit" not in solver.features:
        return False
    return "kind" not in case or case["kind"] in solver.kinds


def tensors(kind, dtype, batch=(), device="cpu"):
    batch = batch if KINDS[kind].per_sample else ()
    return [torch.randn(*batch, *s, dtype=dtype, device=device) for s in KINDS[kind].shapes]


def factors(op, dtype, batch=(), device="cpu"):
    h, x = (
        torch.randn(*batch, *shape, dtype=dtype.to_real() if real else dtype, device=device)
        for shape, real in ((op.h_shape, op.real_h), (op.x_shape, op.real_x))
    )
    if "h" in op.unknown_shapes:
        return h, x
    return x.conj().clone() if isinstance(op, PhaseRetrieval) else x.clone(), x


def measure(op, h, x):
    return op(h, x) if "h" in op.unknown_shapes else op(x)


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


def check_gradients(function, inputs, *, reference=None, step=1e-6, rtol=1e-4):
    """Compares gradients with central differences, along a random direction for each input.

    The differences are those of `reference` if it is given. Unlike `gradcheck`, this has no
    absolute tolerance, and fails for a function that ignores an input or detaches an output.
    """

    def outputs(f, arguments):
        result = f(*arguments)
        return [result] if isinstance(result, torch.Tensor) else list(result)

    def loss(values):
        return sum(map(real_inner, probes, values))

    inputs = [z.detach().requires_grad_() for z in inputs]
    values = outputs(function, inputs)
    probes = [torch.randn_like(z) for z in values]
    for i, gradient in enumerate(torch.autograd.grad(loss(values), inputs)):
        change = step * inputs[i].detach().abs().mean() * torch.randn_like(gradient)
        with torch.no_grad():
            ahead, behind = (
                loss(outputs(reference or function, [*inputs[:i], z, *inputs[i + 1 :]]))
                for z in (inputs[i] + change, inputs[i] - change)
            )
        expected = float(ahead - behind) / 2
        assert abs(expected) > 1e-12 * abs(float(ahead)), f"input {i} changes nothing"
        found = float(real_inner(gradient, change))
        assert abs(found - expected) < rtol * abs(expected), f"input {i}: {found}, not {expected}"

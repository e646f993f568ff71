"""The proximal maps and the transforms, against CVXPY, PyWavelets and their definitions."""

import cvxpy as cp
import numpy as np
import pytest
import pywt
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import randn
from torch.testing import assert_close

import torchbilinear as tb
from tests import zoo
from tests.priors.made import QPSK, Huber
from torchbilinear import linalg
from torchbilinear.priors import (
    L1,
    Alphabet,
    BoundedGains,
    NonNegative,
    Projection,
    Proximal,
    Simplex,
    Smooth,
    Sparse,
    Support,
    TotalVariation,
    UnitNorm,
    Weighted,
)
from torchbilinear.priors.base import proximal_map
from torchbilinear.testing import check_prior

GRID, D = (4, 6), torch.float64
MASK = torch.arange(24).view(GRID) % 3 > 0
MATRIX = torch.tensor(np.random.default_rng(0).normal(size=(30, 24)))


def differences(u):
    return cp.vstack([cp.diff(u, axis=0), np.zeros((1, 6))]), cp.hstack(
        [cp.diff(u, axis=1), np.zeros((4, 1))]
    )


def flat(u):
    return cp.vec(u, order="C")


def variation(u):
    return sum(cp.norm1(flat(each)) for each in differences(u))


CONVEX = {
    "l1": (L1(0.5), lambda u: (0.5 * cp.norm1(flat(u)), [])),
    "matrix": (
        L1(0.1, linalg.Matrix(MATRIX) @ linalg.Reshape(GRID, 24)),
        lambda u: (0.1 * cp.norm1(MATRIX.numpy() @ flat(u)), []),
    ),
    "tv": (TotalVariation(0.4), lambda u: (0.4 * variation(u), [])),
    "isotropic": (
        TotalVariation(0.4, isotropic=True),
        lambda u: (0.4 * cp.sum(cp.norm(cp.vstack([*map(flat, differences(u))]), 2, axis=0)), []),
    ),
    "rows": (TotalVariation(0.4, shape=6), lambda u: (0.4 * cp.norm1(flat(differences(u)[1])), [])),
    "smooth": (Smooth(2), lambda u: (2 * sum(map(cp.sum_squares, differences(u))), [])),
    "huber": (3 * Huber(0.2), lambda u: (3 * cp.sum(cp.huber(u, 0.2)) / 0.4, [])),
    "ordered": (
        L1(0.3) + NonNegative() + Support(MASK),
        lambda u: (0.3 * cp.norm1(flat(u)), [u >= 0, u[~MASK.numpy()] == 0]),
    ),
    "dykstra": (
        Simplex() + Support(MASK),
        lambda u: (cp.Constant(0), [u >= 0, cp.sum(u) == 1, u[~MASK.numpy()] == 0]),
    ),
    "scaled sum": (
        2 * (TotalVariation(0.1) + NonNegative()),
        lambda u: (0.2 * variation(u), [u >= 0]),
    ),
}


@pytest.mark.parametrize(("prior", "formula"), CONVEX.values(), ids=CONVEX)
def test_the_map_and_the_value_are_cvxpys(prior, formula):
    z, step = randn(2, *GRID, dtype=D), torch.tensor([0.3, 1.5], dtype=D).view(2, 1, 1)
    found = proximal_map(prior, z, step)
    for k in range(2):
        value, constraints = formula(u := cp.Variable(GRID))
        cp.Problem(
            cp.Minimize(step[k].item() * value + cp.sum_squares(u - z[k].numpy()) / 2), constraints
        ).solve(cp.CLARABEL)
        np.testing.assert_allclose(found[k], u.value, atol=2e-3)
        assert float(prior.value(found)[k]) == pytest.approx(value.value, abs=0.02)


SHIPPED = {name: prior for name, (prior, _) in CONVEX.items()} | {
    "sparse": Sparse(5),
    "open": Sparse() + NonNegative(),
    "wavelet": L1(None, linalg.Wavelet((8, 8), "haar")),
    "flat": TotalVariation(shape=(3, 4)),
    "unit": UnitNorm(),
    "gains": BoundedGains(0.3),
    "alphabet": Alphabet(QPSK),
    "box": Projection(lambda z: z.clamp(-1, 1)),
    "yours": Weighted(Huber()),
}


@pytest.mark.parametrize("name", SHIPPED)
def test_the_shipped_priors_pass_their_check(name):
    check_prior(SHIPPED[name], GRID if name in CONVEX else None, tol=3e-3)


@pytest.mark.parametrize(
    "prior", [L1(0.3), TotalVariation(0.2), Smooth(1), Sparse(3), UnitNorm()], ids=str
)
def test_so_do_they_on_complex_factors(prior):
    check_prior(prior, dtype=torch.complex64, tol=3e-3)


FAULTS = {
    "z's shape": (lambda z, step: z[0], None),
    "step for each sample": (lambda z, step: z / (1 + float(step)), None),
    "in place": (lambda z, step: z.div_(1 + step), None),
    "alone": (lambda z, step: z / z.norm().clamp_min(1), None),
    "projection": (lambda z, step: z / 2, None),
    "negative": (lambda z, step: z * (1 - step), None),
    "must minimise": (lambda z, step: z / (1 + step), lambda z: z.square().flatten(1).sum(1)),
    "value must return": (lambda z, step: z / (1 + step), lambda z: z.square().sum()),
    "gradient": (
        lambda z, step: (
            z * (1 - step / (z * z + 1e-30 * (z == 0)).sqrt()).relu() + 0 * z.abs().sqrt()
        ),
        None,
    ),
}


@pytest.mark.parametrize("rule", FAULTS)
def test_the_check_names_each_fault(rule):
    forward, value = FAULTS[rule]
    members = {"forward": staticmethod(forward)} | ({"value": staticmethod(value)} if value else {})
    with pytest.raises(AssertionError, match=rule):
        check_prior(type("Mine", (Proximal,), members)())


def test_a_power_under_one_keeps_an_edge_and_lowers_its_own_cost():
    z, step = (
        torch.tensor([0.0, 3]).repeat_interleave(10)[None] + 0.1 * randn(1, 20),
        torch.ones(1, 1),
    )
    convex, sharp = TotalVariation(1), TotalVariation(1, power=0.5)
    u, v = convex(z, step), sharp(z, step)
    assert v.diff().max() > u.diff().max() + 0.1
    assert sharp.value(v) + (v - z).square().sum() / 2 < sharp.value(z)
    assert float(sharp.value(z)) == pytest.approx(float(z.diff().abs().sqrt().sum()), 1e-5)


@pytest.mark.filterwarnings("ignore:Level value")
@zoo.rotating(wavelet=["haar", "db4", "sym5"], shape=[(32,), (16, 24), (8, 8, 4)])
def test_the_wavelet_transform_is_pywavelets(wavelet, shape):
    x = randn(shape, dtype=D)
    expected = pywt.coeffs_to_array(pywt.wavedecn(x.numpy(), wavelet, "periodization", 2))[0]
    np.testing.assert_allclose(linalg.Wavelet(shape, wavelet, 2)(x), expected, atol=1e-10)


@given(st.lists(st.integers(2, 13), min_size=1, max_size=3), st.booleans())
def test_the_transforms_have_their_adjoints_on_any_grid(shape, all_axes):
    x, ndim = randn(2, *shape, dtype=torch.complex128), None if all_axes else 1
    wavelet, gradient = (
        linalg.Wavelet(shape, "db2", ndim=ndim),
        linalg.FiniteDifferences(shape, ndim),
    )
    assert_close(wavelet.adjoint(wavelet(x)), x)
    w = torch.randn_like(gradient(x))
    assert_close(zoo.real_inner(gradient(x), w), zoo.real_inner(x, gradient.adjoint(w)))
    assert_close(gradient(x)[:, -1, ..., :-1], x.diff())


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: L1(-1), "weight"),
        (lambda: L1(torch.tensor([1.0, -1])), "weight"),
        (lambda: L1("auto"), "weight"),
        (lambda: L1(1, torch.eye(3)), "transform"),
        (lambda: L1()(randn(1, 3), torch.ones(1, 1)), "weight is None"),
        (lambda: Sparse()(randn(1, 3)), "count is None"),
        (lambda: 2 * L1(), "cannot be scaled"),
        (lambda: Weighted(type("Bare", (Proximal,), {})()), "value"),
        (lambda: TotalVariation(power=2), "power"),
        (lambda: Support(torch.rand(4)), "mask"),
        (lambda: Support(torch.zeros(4)), "mask"),
        (lambda: Alphabet([1]), "symbols"),
        (lambda: linalg.Wavelet(16, "bior2.2"), "orthogonal"),
        (lambda: linalg.Wavelet(16, levels=5), "levels"),
    ],
)
def test_impossible_settings_are_named(build, words):
    with pytest.raises((ValueError, TypeError), match=words):
        build()


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        (Support(torch.ones(5)), "mask"),
        (TotalVariation(shape=(3, 3)), "shape"),
        (L1(torch.ones(5)), "leading dimensions"),
        (Alphabet(QPSK), "complex factor"),
        ("sparse", "prior_x"),
    ],
)
def test_a_prior_that_cannot_serve_the_factor_is_named(prior, words):
    with pytest.raises((ValueError, TypeError), match=words):
        tb.solve(*tb.problems.bilinear_equations(3, 4, 30, batch=2)[:2], prior_x=prior)


def test_the_check_wants_the_nearest_member_of_a_set():
    class Shrunk(tb.priors.Constraint):
        def forward(self, z, step=None):
            return z / z.abs().amax((1, 2), keepdim=True).clamp_min(1)

    with pytest.raises(AssertionError, match="must minimise"):
        check_prior([Shrunk()])

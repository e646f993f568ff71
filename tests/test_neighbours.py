"""SciPy and deepinv themselves take our maps, and we take deepinv's denoisers."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.sparse.linalg import lsqr, svds
from torch.testing import assert_close

import torchbilinear as tb
from tests import photos, zoo
from torchbilinear.priors import Denoiser
from torchbilinear.solvers import ConjugateGradient, GradientDescent


@pytest.fixture
def deepinv():
    return pytest.importorskip("deepinv")


@pytest.mark.parametrize("kind", [k for k in zoo.BILINEAR if k in zoo.SOLVABLE])
@zoo.double
def test_scipy_solves_for_the_free_factor(kind, dtype):
    op, y, h, x = zoo.instance(kind, dtype)
    for linear, truth in ((op.fix_h(h), x), (op.fix_x(x), h)):
        found = lsqr(linear.to_scipy(), y.flatten().numpy(), atol=1e-13, btol=1e-13, iter_lim=99)[0]
        np.testing.assert_allclose(found, truth.flatten(), atol=1e-7)


def test_scipy_sees_the_matrix():
    op, _, h, _ = tb.problems.bilinear_equations(3, 4, 9, dtype=torch.complex128)
    linear, dense = (
        op.fix_h(h.requires_grad_()).to_scipy(),
        ((op.a @ h)[:, None] * op.b).detach().numpy(),
    )
    assert (linear.shape, linear.dtype) == (dense.shape, dense.dtype)
    np.testing.assert_allclose(linear @ np.eye(4), dense)
    np.testing.assert_allclose(linear.H @ np.eye(9), dense.conj().T)
    np.testing.assert_allclose(
        svds(linear, 1, return_singular_vectors=False), np.linalg.norm(dense, 2)
    )
    with pytest.raises(ValueError, match="batch"):
        op.fix_h(h.expand(2, 3)).to_scipy()


@pytest.mark.filterwarnings("ignore")
def test_deepinv_inverts_a_blur(deepinv):
    op = tb.operators.BlindConvolution((3, 3), (12, 12), "full")
    linear = op.fix_h(torch.rand(3, 3) + 3 * torch.eye(9)[4].view(3, 3))
    physics, x = linear.to_deepinv(max_iter=200, tol=1e-7), torch.rand(2, 1, 12, 12)
    assert isinstance(physics, deepinv.physics.LinearPhysics)
    assert physics.adjointness_test(x).abs() < 1e-3
    assert_close(physics.A_dagger(physics(x)), x, atol=1e-3, rtol=0)
    assert copy.deepcopy(physics).double().A(x).dtype == torch.float64
    assert physics.A(x).dtype == torch.float32
    noisy = linear.to_deepinv(noise_model=deepinv.physics.GaussianNoise(0.1))
    assert 0.08 < (noisy(x) - physics(x)).std() < 0.12


@pytest.mark.filterwarnings("ignore")
def test_a_deepinv_denoiser_improves_a_deconvolution(deepinv):
    x, h = (torch.tensor(z).float() for z in (photos.scene((32, 32)), photos.path((5, 5))))
    op = tb.operators.BlindConvolution(h.shape, x.shape, "circular")
    y = op(h, x) + 0.05 * torch.randn(2, 32, 32)
    plain, denoised = (
        (
            GradientDescent(60, tol=0, step=0.15, fixed="h", prior_x=prior)(op, y, (h, y)).x - x
        ).norm()
        for prior in (torch.clone, Denoiser(deepinv.models.TVDenoiser(n_it_max=30), 0.01))
    )
    assert denoised < 0.5 * plain


@pytest.mark.parametrize(
    ("kind", "dtype", "shape"),
    [("real_x", torch.float32, (6, 1, 3)), ("masked", torch.complex64, (12, 1, 2, 3))],
)
def test_a_function_of_x_and_sigma_is_a_prior(kind, dtype, shape):
    calls = []

    def denoiser(x, sigma):
        calls.append((x.shape, x.dtype, sigma))
        return x

    op, y, *_ = zoo.instance(kind, dtype, (2, 3))
    solve = ConjugateGradient(4, tol=0, prior_x=denoiser)
    assert_close(solve(op, y).x, ConjugateGradient(4, tol=0, prior_x=torch.clone)(op, y).x)
    assert {call[:2] for call in calls} == {(shape, torch.float32)}
    first = calls[0][2]
    calls.clear()
    solve(op, 100 * y)
    assert_close(calls[0][2], 10 * first, rtol=1e-3, atol=0)
    calls.clear()
    ConjugateGradient(2, tol=0, prior_x=Denoiser(denoiser, tb.solvers.Geometric(0.4)))(op, y)
    assert [call[2] for call in calls] == [0.4, 0.2, 0.1]


@given(st.lists(st.floats(-3, 3), min_size=1, max_size=6))
def test_the_simplex_projection_is_the_nearest_point(values):
    z = np.array(values)
    nearest = minimize(
        lambda u: np.sum((u - z) ** 2),
        np.ones_like(z) / len(z),
        bounds=[(0, None)] * len(z),
        constraints={"type": "eq", "fun": lambda u: u.sum() - 1},
        tol=1e-12,
    ).x
    np.testing.assert_allclose(tb.priors.Simplex()(torch.tensor(z)), nearest, atol=1e-4)


@pytest.mark.filterwarnings("ignore")
def test_deepinvs_denoisers_serve_as_they_are_from_a_zero_start(deepinv):
    op, h = tb.operators.BlindConvolution((3, 3), (12, 12), "same"), torch.rand(3, 3)
    y, models = op(h, torch.ones(12, 12)), deepinv.models
    for prior in (models.TVDenoiser(n_it_max=20), models.MedianFilter()):
        assert ConjugateGradient(10, fixed="h", prior_x=prior)(op, y, (h, None)).residual < 0.2

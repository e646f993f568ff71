import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests import zoo
from torchbilinear.linalg.krylov import conjugate_gradient, lanczos, power_iteration


def hermitian(n, dtype, batch=()):
    a = torch.randn(*batch, n, n, dtype=dtype)
    return a + a.mH


def times(matrix):
    return lambda v: (matrix @ v[..., None])[..., 0]


@zoo.double
def test_conjugate_gradient_solves_each_system(dtype):
    a = hermitian(6, dtype, (3,))
    a, b = a @ a + torch.eye(6), torch.randn(3, 6, dtype=dtype)
    b[1] = 0
    z, solved = conjugate_gradient(times(a), b, steps=50, tol=1e-12)
    np.testing.assert_allclose(z, np.linalg.solve(a, b[..., None])[..., 0], atol=1e-9)
    assert solved.all()
    assert conjugate_gradient(times(a), b, steps=1, tol=1e-12)[1].tolist() == [[0], [1], [0]]


@zoo.double
@given(n=st.integers(1, 8), shift=st.sampled_from([0, -20, 20]), seed=st.integers(0, 99))
def test_lanczos_finds_the_largest_algebraic_eigenvalue(dtype, n, shift, seed):
    torch.manual_seed(seed)
    a = hermitian(n, dtype) + shift * torch.eye(n)
    v = lanczos(times(a), torch.randn(n, dtype=dtype), 20)
    assert float(zoo.real_inner(v, a @ v)) == pytest.approx(np.linalg.eigvalsh(a)[-1], abs=1e-4)


def test_power_iteration_finds_the_largest_magnitude():
    v = power_iteration(times(torch.tensor([1.0, -3, 2]).diag()), torch.ones(3), 60)
    assert_close(v.abs(), torch.tensor([0.0, 1, 0]))


@pytest.mark.parametrize("values", [[2, 2, 1, 0], [3, 1, 1, 1], [0, 0, 0, 0], [1, 1, 1, 1]])
def test_lanczos_has_finite_gradients_at_zero_and_repeated_values(values):
    a = torch.tensor(values, dtype=torch.float64).diag().requires_grad_()
    lanczos(times(a + a.T), torch.randn(4, dtype=torch.float64), 4).sum().backward()
    assert a.grad.isfinite().all()


def test_lanczos_has_correct_gradients_beside_repeated_values():
    start, a = torch.randn(4, dtype=torch.float64), torch.tensor([3.0, 1, 1, 0]).double().diag()
    assert torch.autograd.gradcheck(
        lambda a: lanczos(times(a + a.T), start, 4), a.requires_grad_(), atol=1e-4
    )

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchbilinear as tb
from tests import zoo
from torchbilinear.metrics import align, decibels, factor_errors, relative_error, relative_residual

LIFTS = {"equations": "l,p->lp", "sources": "sl,sp->slp", "mri_2d": "cij,ij->cij"}


@pytest.mark.parametrize("kind", LIFTS)
@zoo.double
@given(size=st.floats(1e-6, 10), seed=st.integers(0, 99))
def test_error_is_that_of_the_dense_lifted_matrices(kind, dtype, size, seed):
    torch.manual_seed(seed)
    op, _, h, x = zoo.instance(kind, dtype)
    estimate = h + size * torch.randn_like(h), x + size * torch.randn_like(x)
    found, truth = (np.einsum(LIFTS[kind], *pair) for pair in (estimate, (h, x)))
    expected = np.linalg.norm(found - truth) / np.linalg.norm(truth)
    assert float(relative_error(op, estimate, h, x)) == pytest.approx(expected, rel=1e-8)


@zoo.every_kind
@zoo.every_dtype
def test_ambiguities_are_ignored_down_to_rounding(kind, dtype):
    op, y, h, x = zoo.instance(kind, dtype, (3,))
    alpha = 1e3 * torch.randn(op.ambiguity.scale, dtype=x.dtype)
    estimate = (x / alpha, h * alpha) if op.ambiguity.swap else (h * alpha, x / alpha)
    rounding = 10 * torch.finfo(dtype).eps
    assert relative_error(op, estimate, h, x).max() < rounding
    assert max(e.max() for e in factor_errors(op, estimate, h, x)) < rounding
    assert relative_residual(op, estimate, y).max() < rounding
    assert_close(tuple(align(op, estimate, h, x)), (h, x), check_dtype=False)


@pytest.mark.parametrize("scale", [1e-15, 1, 1e15])
def test_small_errors_are_resolved_in_single_precision_at_any_scale(scale):
    op, _, h, x = zoo.instance("equations", torch.float32)
    error = relative_error(op, (h * scale, x * scale * (1 + 1e-5)), h * scale, x * scale)
    assert float(error) == pytest.approx(1e-5, rel=0.03)


def test_the_lifted_matrix_is_never_formed():
    n = 10**6  # h xᵀ would take 4 TB.
    op, h = tb.operators.BilinearOperator(n, n), torch.randn(n)
    assert float(relative_error(op, (h, 1.5 * h), h, h)) == pytest.approx(0.5, rel=1e-4)


def test_alignment_keeps_the_estimate_equivalent():
    op, _, h, x = zoo.instance("sources", torch.complex128)
    estimate = zoo.factors(op, torch.complex128)
    assert_close(op(*align(op, estimate, h, x)), op(*estimate))


@zoo.double
@pytest.mark.parametrize("share", [0.0, 1.0])
def test_gradients_are_finite_at_zero_and_at_the_truth(dtype, share):
    op, y, h, x = zoo.instance("equations", dtype)
    estimate = [(share * z).requires_grad_() for z in (h, x)]
    error = relative_error(op, estimate, h, x)
    assert error.item() == pytest.approx(1 - share, abs=1e-14)
    total = error + sum(factor_errors(op, estimate, h, x)) + relative_residual(op, estimate, y)
    assert all(g.isfinite().all() for g in torch.autograd.grad(total, estimate))


def test_a_zero_truth_gives_the_absolute_error():
    op, _, h, x = zoo.instance("equations", torch.float64)
    assert_close(relative_error(op, (9 * h, x), 0 * h, x), 9 * h.norm() * x.norm())


def test_a_nan_estimate_is_never_a_small_error():
    op, _, h, x = zoo.instance("equations", torch.float64)
    assert relative_error(op, (h * torch.nan, x), h, x).isnan()


def test_decibels():
    assert_close(decibels(torch.tensor([1, 1e-3])), torch.tensor([0.0, -60]))
    assert decibels(torch.zeros(())).isfinite()


def test_bad_arguments_are_named():
    op, _, h, x = zoo.instance("equations", torch.float64)
    with pytest.raises(ValueError, match="h must have shape"):
        relative_error(op, (h, x), x, h)
    with pytest.raises(TypeError, match="estimate must be a pair"):
        relative_error(op, x, h, x)

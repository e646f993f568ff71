"""The papers' iterations, written out in NumPy."""

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchbilinear as tb


def of_unit_variance(z):
    return z / z.abs().square().mean().sqrt()


def projected(gains, rho):
    shift = scipy.optimize.brentq(lambda t: np.clip(gains - 1 - t, -rho, rho).sum(), -99, 99)
    return 1 + np.clip(gains - 1 - shift, -rho, rho)


@given(st.lists(st.floats(-3, 3), min_size=1, max_size=9), st.floats(0.01, 2))
def test_the_projection_onto_the_gain_set_is_exact(gains, rho):
    found = tb.priors.BoundedGains(rho)(torch.tensor(gains, dtype=torch.float64))
    np.testing.assert_allclose(found, projected(np.array(gains), rho), atol=1e-9)


@pytest.mark.parametrize("step", [None, 0.1])
@pytest.mark.parametrize("rho", [None, 0.2])
def test_blind_calibration(step, rho):
    _, _, h, x = tb.problems.gain_calibration(6, 4, 5, dtype=torch.float64)
    op = tb.operators.GainCalibration(a := of_unit_variance(torch.randn(5, 4, 6).double()))
    a, y = a.numpy(), op(h, 100 * x).numpy()
    solution = tb.baselines.blind_calibration(rho, step=step, max_iter=9, tol=0)(op, y)
    h, x = np.ones(4), np.einsum("pmn,pm->n", a, y) / 20
    steps = step, step and step * 4 / (x @ x)
    for _ in range(9):
        r = h * (a @ x) - y
        g_x, g_h = np.einsum("pmn,pm->n", a, h * r) / 20, ((a @ x) * r).sum(0) / 20
        g_h -= g_h.mean()
        if step is None:
            steps = [np.vdot(r, u) / np.vdot(u, u) for u in (h * (a @ g_x), g_h * (a @ x))]
        h, x = h - steps[1] * g_h, x - steps[0] * g_x
        h = h if rho is None else projected(h, rho)
    np.testing.assert_allclose(np.r_[solution.h, solution.x], np.r_[h, x], rtol=1e-8)


def test_wirtinger_flow_for_demixing():
    op = tb.operators.BlindDemixing(a := of_unit_variance(torch.randn(2, 300, 4).cdouble()), 3)
    y = op(torch.randn(2, 3).cdouble(), torch.randn(2, 4).cdouble()).numpy()
    solution = tb.baselines.wirtinger_flow(0.2, max_iter=9, tol=0)(op, y)
    a, b = a.numpy(), np.fft.fft(np.eye(300), norm="ortho")[:, :3]
    u, s, vh = np.linalg.svd(np.einsum("m,mk,smn->skn", y, b.conj(), a.conj()))
    h, x = np.sqrt(s[:, :1]) * u[:, :, 0], np.sqrt(s[:, :1]) * vh[:, 0]
    for _ in range(9):
        left, right = h @ b.T, np.einsum("smn,sn->sm", a, x)
        r = (left * right).sum(0) - y
        g_h, g_x = (r * right.conj()) @ b.conj(), np.einsum("smn,sm->sn", a.conj(), r * left.conj())
        size_h, size_x = (np.linalg.norm(z, axis=1, keepdims=True) ** 2 for z in (h, x))
        h, x = h - 0.2 * g_h / size_x, x - 0.2 * g_x / size_h
    assert tb.metrics.relative_error(op, solution, h, x) < 1e-8


def test_wirtinger_flow_for_phase_retrieval():
    a = of_unit_variance(torch.randn(200, 4, dtype=torch.complex128))
    op, a = tb.operators.PhaseRetrieval(a), a.numpy()
    y = op(torch.randn(4, dtype=torch.complex128)).numpy()
    solution = tb.baselines.wirtinger_flow(max_iter=9, tol=0)(op, y)
    x = np.linalg.eigh(a.conj().T @ (y[:, None] * a))[1][:, -1]
    x = x * np.sqrt(y.sum()) / np.linalg.norm(a @ x)
    for _ in range(9):
        x = x - 0.1 / y.sum() * a.conj().T @ ((abs(a @ x) ** 2 - y) * (a @ x))
    assert tb.metrics.relative_error(op, solution, x) < 1e-8


def test_the_calibration_baseline_recovers_where_the_paper_says():
    op, y, h, x = tb.problems.gain_calibration(256, 64, 8, deviation=0.9, batch=10)
    errors = tb.metrics.factor_errors(op, tb.baselines.blind_calibration(0.9)(op, y), h, x)
    assert (tb.metrics.decibels(torch.maximum(*errors)) < -70).sum() >= 9

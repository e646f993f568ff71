"""Gross errors: the robust loss, and `tb.solve` setting them aside."""

import numpy as np
import pytest
import scipy.stats
import torch

import torchbilinear as tb
from tests import zoo
from torchbilinear import problems
from torchbilinear.solvers import ConjugateGradient, Finding
from torchbilinear.solvers.objective.robust import DEGREES, squared_scale

pytestmark = pytest.mark.filterwarnings("ignore:OUTLIERS")

ERRORS = {
    "moderate": lambda y: y + 4 * y.abs().square().mean().sqrt(),
    "hot": lambda y: 10 * y.abs().max() + 0 * y,
    "gap": lambda y: 2.0**32 + 0 * y,
    "dropped": lambda y: 0 * y,
}


def spoilt(y, errors="hot", share=0.05):
    bad = torch.rand(y.shape) < share
    bad.view(-1)[y.abs().flatten().argsort()[2 * y.numel() // 3]] = True
    return torch.where(bad, ERRORS[errors](y), y), bad


@zoo.rotating(zoo.every_solvable_kind, zoo.every_dtype, errors=ERRORS)
def test_gross_errors_are_set_aside(kind, dtype, errors):
    problem = zoo.instance(kind, dtype)
    y, bad = spoilt(problem.y, errors)
    with pytest.warns(UserWarning, match=r"OUTLIERS: \d+ measurement"):
        solution = tb.solve(problem.op, y)
    assert solution.converged
    assert zoo.error(problem, solution) < 1e-4
    assert not (solution.outliers & ~bad).any()
    assert solution.outliers[(y - problem.y).abs() > 0.01 * problem.y.abs().mean()].all()


@zoo.rotating(kind=["equations", "calibration", "masked", "user"], errors=["moderate", "gap"])
def test_with_noise_the_rest_is_fitted_as_if_they_were_known(kind, errors):
    problem = zoo.instance(kind, torch.complex64, noise=0.01)
    y, bad = spoilt(problem.y, errors)
    solution = tb.solve(problem.op, y)
    best = ConjugateGradient(loss="squares")(problem.op, y, problem[2:], weights=~bad)
    assert solution.at_noise_floor
    assert torch.equal(solution.outliers, bad)
    assert torch.isclose(solution.residual, best.residual, rtol=1e-3)


def test_a_spike_is_found_where_measurements_are_scarce():
    problem = problems.bilinear_equations(16, 8, 48, batch=6)
    y = problem.y.clone()
    y[:, 5] = 5 * y.abs().amax(-1)
    solution = tb.solve(problem.op, y)
    assert solution.outliers.nonzero()[:, 1].tolist() == [5] * 6
    assert zoo.error(problem, solution).max() < 1e-3


def test_a_true_peak_is_kept():
    masks = torch.cat([torch.ones(1, 8, 8), torch.randn(5, 8, 8).sign()])
    op, x = tb.operators.MaskedFourier(masks), 1 + torch.rand(8, 8)
    solution = tb.solve(op, op(x) + 0.02 * torch.randn(op.y_shape))
    assert not solution.outliers.any()
    assert solution.at_noise_floor


@pytest.mark.parametrize("model", ["phase", "equations"])
def test_plain_noise_has_none_though_a_robust_fit_could_pass_through_half_of_it(model):
    draw = {"phase": problems.phase_retrieval, "equations": problems.bilinear_equations}[model]
    op, y, _, _ = draw(*((16, 60) if model == "phase" else (16, 8, 44)), noise=0.02, batch=12)
    assert not tb.solve(op, y).outliers.any()


def test_clean_neighbours_and_the_callers_weights_are_left_alone():
    problem = zoo.instance("equations", torch.float32, (2, 2))
    y, weights = problem.y.clone(), torch.arange(64) != 9
    y[1, 0, 3], y[..., 9] = 1e4, torch.nan
    solution = tb.solve(problem.op, y, weights=weights)
    assert solution.outliers.nonzero().tolist() == [[1, 0, 3]]
    assert solution.findings.tolist() == [[0, 0], [Finding.OUTLIERS, 0]]
    assert zoo.error(problem, solution).max() < 1e-4


def test_the_budget_and_the_history_cover_every_stage():
    op, y, _, _ = zoo.instance("equations", torch.float32, noise=0.01)
    for limit in (5, 60, 400):
        solution = tb.solve(op, spoilt(y)[0], max_iter=limit)
        assert solution.iterations <= limit
        assert solution.history.shape == (solution.iterations + 1,)
        assert solution.history[-1] == solution.residual


def test_without_the_checks_nothing_is_set_aside():
    op, y, _, _ = zoo.instance("equations", torch.float32)
    solution = tb.solve(op, spoilt(y)[0], verify=False, max_iter=200)
    assert not (solution.outliers | solution.converged | solution.at_noise_floor).any()


@zoo.rotating(zoo.every_solver, kind=["equations", "masked", "calibration"], errors=["hot", "gap"])
def test_every_solver_takes_the_robust_loss(solver, kind, errors):
    if solver is zoo.SOLVERS["fista"] and kind == "calibration":
        pytest.xfail("LiftedFISTA does not recover this calibration under the robust loss")
    if solver is zoo.SOLVERS["sigibe"] and kind == "equations":
        pytest.xfail("SIGIBE stops at an error of 2e-3 under the robust loss")
    problem = zoo.instance(kind, torch.float32)
    solution = solver(400, loss="robust")(problem.op, spoilt(problem.y, errors, 0.03)[0])
    assert zoo.error(problem, solution) < 3 * solver.accuracy


@pytest.mark.parametrize("model", ["calibration", "demixing"])
def test_the_scale_waits_for_unknowns_that_few_measurements_see(model):
    problem = {
        "calibration": lambda: problems.gain_calibration(64, 32, 16, batch=4),
        "demixing": lambda: problems.blind_demixing(30, 30, 1, 240, batch=4),
    }[model]()
    solution = ConjugateGradient(100, loss="robust")(problem.op, spoilt(problem.y, "moderate")[0])
    assert zoo.error(problem, solution).max() < 1e-3


@zoo.rotating(kind=["equations", "phase"], errors=["hot", "gap"], noise=[0, 0.01])
def test_solve_with_the_robust_loss_sets_them_aside_too(kind, errors, noise):
    problem = zoo.instance(kind, torch.float32, noise=noise)
    y, bad = spoilt(problem.y, errors)
    solution = tb.solve(problem.op, y, loss="robust")
    assert torch.equal(solution.outliers, bad)
    assert solution.findings == Finding.OUTLIERS
    assert solution.converged | solution.at_noise_floor
    assert zoo.error(problem, solution) < 1e-4 + 2 * noise


@pytest.mark.parametrize("noise", [0, 0.01])
def test_no_gain_rests_on_the_last_reading_of_a_stuck_sensor(noise):
    op, y, _, _ = problems.gain_calibration(24, 16, 8, noise=noise)
    y[:, 3] = 5 * y.abs().mean()
    with pytest.warns(UserWarning, match="NOT_UNIQUE"):
        solution = tb.solve(op, y)
    assert solution.outliers.nonzero()[:, 1].tolist() == [3] * 8


def test_noise_in_proportion_to_the_values_has_none():
    op, y, _, _ = problems.bilinear_equations(16, 8, 300, batch=6)
    assert not tb.solve(op, y * (1 + 0.02 * torch.randn_like(y))).outliers.any()


def test_the_scale_is_students_most_likely_one():
    errors = 3 * np.random.default_rng(0).standard_t(1.5, 500)
    expected = scipy.stats.t.fit(errors, fdf=DEGREES, floc=0)[2]
    found = squared_scale(torch.tensor(errors) ** 2, torch.ones(500, dtype=torch.bool), 0.0)
    assert float(found.sqrt()) == pytest.approx(expected, rel=1e-3)


@zoo.rotating(kind=["equations", "phase"], backward=["unrolled", "implicit", "checkpoint"])
def test_the_robust_loss_is_differentiable(kind, backward):
    op, y, h, x = zoo.instance(kind, torch.float64, noise=0.02)
    solver = ConjugateGradient(300 if backward == "implicit" else 4, tol=0, loss="robust")

    def fitted(y):
        solution = solver(op, y, (h, x), backward=backward)
        return zoo.measure(op, solution.h, solution.x)

    zoo.check_gradients(fitted, [spoilt(y)[0]], step=1e-5, rtol=1e-3)


def test_the_gradient_of_solve_is_that_of_the_fit_to_the_rest():
    op, y, _, _ = zoo.instance("equations", torch.float64, noise=0.01)
    y, bad = spoilt(y)

    def fitted(y):
        solution = tb.solve(op, y)
        return op(solution.h, solution.x), solution.residual

    zoo.check_gradients(fitted, [y], step=1e-4, rtol=5e-3)
    (gradient,) = torch.autograd.grad(fitted(y.requires_grad_())[0].sum(), y)
    assert not gradient[bad].any()


def test_one_giant_value_is_found_although_a_gain_could_fit_it():
    problem = problems.gain_calibration(32, 16, 8, batch=3)
    problem.y[:, 1, 1] = 2.0**32
    solution = tb.solve(problem.op, problem.y)
    assert solution.outliers.sum() == 3
    assert zoo.error(problem, solution).max() < 1e-3

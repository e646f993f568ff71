"""Status, history, callbacks and argument checks."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchbilinear as tb
from tests import zoo
from torchbilinear import linalg
from torchbilinear.solvers import (
    AlternatingLeastSquares,
    ConjugateGradient,
    GaussNewton,
    Geometric,
    GradientDescent,
    Ramp,
)


@pytest.fixture
def problem():
    return zoo.instance("equations", torch.float32, (3,))


def test_history_and_callbacks_show_the_true_residuals(problem):
    op, y, _, _ = problem
    seen = []
    solution = ConjugateGradient()(op, y, callback=seen.append)
    assert [each.iteration for each in seen] == list(range(solution.iterations.max() + 1))
    true = torch.stack([tb.metrics.relative_residual(op, each, y) for each in seen], -1)
    assert_close(solution.history, true, rtol=0.01, atol=3e-7)
    assert solution.history[:, -1].equal(solution.residual)
    assert (solution.history.diff() <= 0).all()
    early = solution.iterations.argmin()
    assert seen[solution.iterations[early]].x[early].equal(solution.x[early])


def test_a_solution_resumes_and_no_steps_return_the_start(problem):
    op, y, _, _ = problem
    start = ConjugateGradient(0)(op, y)
    assert_close((start.h, start.x), tuple(tb.initializers.Spectral()(op, y)))
    partial = ConjugateGradient(3)(op, y, start)
    assert partial.status.tolist() == [tb.Status.MAX_ITER] * 3
    assert "raise max_iter" in partial.message
    assert "3 MAX_ITER" in repr(partial)
    resumed = ConjugateGradient()(op, y, partial)
    assert_close(resumed.history[:, 0], partial.residual)
    assert resumed.converged.all()


@pytest.mark.parametrize("step", [3.0, 1e3, 1e30])
@pytest.mark.parametrize("tol", [None, 0])
def test_divergence_returns_the_best_iterate_and_spares_the_others(problem, step, tol):
    op, y, _, _ = problem
    steps = torch.tensor([[0.3], [step], [0.3]])
    solution = GradientDescent(100, step=lambda k: steps if k > 4 else 0.3, tol=tol)(op, y)
    assert (solution.status == tb.Status.DIVERGED).tolist() == [False, True, False]
    assert_close(solution.residual[1], solution.history[1].min())
    assert solution.x[::2].equal(GradientDescent(100, step=0.3, tol=tol)(op, y).x[::2])


def test_a_prior_that_returns_nan_is_a_divergence(problem):
    spoil = torch.tensor([[1], [torch.nan], [1]])
    solution = ConjugateGradient(prior_x=lambda x: x * spoil)(problem.op, problem.y)
    assert solution.converged.tolist() == [True, False, True]
    assert solution.status[1] == tb.Status.DIVERGED
    assert solution.x.isfinite().all()


@pytest.mark.parametrize("solver", [ConjugateGradient, GaussNewton, GradientDescent])
def test_a_tolerance_below_rounding_stalls(problem, solver):
    solution = solver(tol=1e-12)(problem.op, problem.y)
    assert solution.status.tolist() == [tb.Status.STALLED] * 3
    assert solution.residual.max() < 1e-6


def test_a_start_broadcasts_against_the_data(problem):
    op, y, h, x = problem
    solution = ConjugateGradient()(op, y, (h + 0.1 * torch.randn(2, 1, 4), x.numpy()))
    assert solution.converged.tolist() == [[True] * 3] * 2


@pytest.mark.parametrize("terminal", [True, False])
def test_the_progress_bar_is_drawn_on_a_terminal_only(problem, terminal, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    seen = []
    ConjugateGradient(4, tol=0)(problem.op, problem.y, progress=True, callback=seen.append)
    printed = capsys.readouterr().err
    assert "4/4" in printed if terminal else not printed
    assert len(seen) == 5


@pytest.mark.parametrize("solve", [tb.solve, ConjugateGradient()])
def test_too_few_measurements_get_a_warning_at_the_caller(solve):
    enough, too_few = (tb.problems.bilinear_equations(4, 3, m)[:2] for m in (12, 5))
    solve(*enough)
    with pytest.warns(UserWarning, match="5 against 6") as caught:
        solve(*too_few)
    assert [each.filename for each in caught] == [__file__]
    ConjugateGradient(penalty=0.1)(*too_few)
    with pytest.warns(UserWarning, match="fewer measurements"):
        solve(tb.operators.ParallelMRI(torch.eye(4), 2), torch.eye(4).expand(2, 4, 4))
    with pytest.warns(UserWarning, match="5 against 6"):
        solve(*enough, weights=torch.arange(12) > 6)


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: ConjugateGradient(-1), "max_iter"),
        (lambda: ConjugateGradient(2.5), "max_iter"),
        (lambda: ConjugateGradient(tol=-1), "tol"),
        (lambda: ConjugateGradient(tol=float("nan")), "tol"),
        (lambda: ConjugateGradient(tol="1e-3"), "tol"),
        (lambda: ConjugateGradient(tolerance=1), "tolerance"),
        (lambda: ConjugateGradient(patience=0), "patience"),
        (lambda: ConjugateGradient(backward="adjoint"), "backward"),
        (lambda: ConjugateGradient(prior_x=[torch.relu, "sparse"]), "prior_x"),
        (lambda: ConjugateGradient(loss="huber"), "loss"),
        (lambda: ConjugateGradient(fixed="y"), "fixed"),
        (lambda: ConjugateGradient(fixed="x", prior_x=torch.relu), "prior_x"),
        (lambda: ConjugateGradient(penalty=-1), "penalty"),
        (lambda: ConjugateGradient(metric_h=torch.ones(4)), "metric_h"),
        (lambda: ConjugateGradient(prior_h=tb.priors.NonNegative), "prior_h"),
        (lambda: GradientDescent(step=0), "step"),
        (lambda: GradientDescent(step="armijo"), "step"),
        (lambda: GradientDescent(momentum=1), "momentum"),
        (lambda: GaussNewton(damping=-1), "damping"),
        (lambda: AlternatingLeastSquares(inner_iter=0), "inner_iter"),
        (lambda: Ramp(1.0), "maximum"),
        (lambda: Geometric(1, 2), "ratio"),
    ],
)
def test_impossible_settings_are_named(build, name):
    with pytest.raises((ValueError, TypeError), match=name):
        build()


@pytest.mark.parametrize(
    ("options", "call", "message"),
    [
        ({}, {"y": np.ones(63)}, r"y must have shape \(..., 64\), got \(63,\)"),
        ({}, {"y": None}, "y must be a tensor"),
        ({}, {"op": np.ones((64, 4))}, "op.* must be an instance of BilinearOperator"),
        ({}, {"init": (np.ones(3), np.ones(3))}, "init's h must have shape"),
        ({}, {"init": (np.ones(4), np.full(3, np.inf))}, "init's x must be finite"),
        ({}, {"init": (np.ones((2, 4)), None)}, r"\(2,\) for init's h"),
        ({}, {"init": "spectral"}, "init.* must be a module"),
        ({}, {"init": tb.initializers.Spectral}, "init.* got the class"),
        ({}, {"init": lambda op, y: y}, "result of init"),
        ({}, {"weights": -np.ones(64)}, "weights must be at least 0"),
        ({}, {"weights": np.ones(5)}, "weights must broadcast"),
        ({}, {"weights": np.zeros(64)}, "weights must not all be zero"),
        ({}, {"y": np.ones(64), "weights": np.ones((64, 1))}, "weights must broadcast"),
        ({}, {"y": np.ma.masked_less(np.arange(64), 1)}, "masked array"),
        ({"loss": "poisson"}, {"y": 1j * np.ones(64)}, "needs real measurements"),
        ({}, {"callback": 3}, "callback"),
        ({"fixed": "h"}, {}, "fixed='h' needs its value"),
        ({"metric_h": linalg.SobolevProduct(5)}, {}, "metric_h must have shape"),
        ({"prior_x": torch.sum}, {}, "prior_x must return shape"),
    ],
)
def test_bad_calls_are_named(problem, options, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ConjugateGradient(**options)(**{"op": problem.op, "y": problem.y, **call})

import pytest
import torch
from torch.testing import assert_close

import torchbilinear as tb
from tests import zoo
from torchbilinear.problems import bilinear_equations
from torchbilinear.solvers import ConjugateGradient


@zoo.every_dtype
def test_recovers_from_three_l_measurements(dtype):
    problem = bilinear_equations(128, 64, 3 * 128, batch=20, dtype=dtype)
    errors = zoo.error(problem, tb.solve(problem.op, problem.y))
    assert (errors < (1e-4 if dtype in zoo.SINGLE else 1e-10)).sum() >= 19


def test_takes_few_iterations_at_six_l():
    op, y, _, _ = bilinear_equations(128, 64, 6 * 128, batch=32, shared=True)
    assert tb.solve(op, y, tol=3e-5).iterations.median() <= 35


@pytest.mark.parametrize(
    ("x_size", "correlation", "ratio", "least"),
    [(64, None, 5, 19), (128, 0.25, 5.5, 17), (128, 0.75, 6.5, 17), (128, 1.0, 6.5, 19)],
)
def test_the_baseline_recovers_where_the_paper_says(x_size, correlation, ratio, least):
    problem = bilinear_equations(
        128, x_size, int(ratio * 128), correlation=correlation or 0, batch=20
    )
    solution = tb.baselines.sigibe(correlation, max_iter=300, tol=2e-4)(problem.op, problem.y)
    assert (zoo.error(problem, solution) < 1e-3).sum() >= least


@zoo.rotating(zoo.every_solvable_kind, zoo.single)
def test_solves_every_operator(kind, dtype):
    problem = zoo.instance(kind, dtype, (2, 3), shared=False)
    assert zoo.error(problem, tb.solve(problem.op, problem.y)).max() < 1e-4


@pytest.fixture(scope="module")
def hard():
    """So few measurements that plain descent often ends in a local minimum."""
    return bilinear_equations(24, 24, 68, batch=(2, 4), dtype=torch.float64, seed=2)


@pytest.mark.parametrize("opaque", [False, True])
def test_retries_rescue_stalled_samples(hard, opaque):
    op = zoo.UserOperator(hard.op.a, hard.op.b) if opaque else hard.op
    y, seen = op(hard.h, hard.x), []
    plain, solution = (
        ConjugateGradient(tol=1e-6)(op, y),
        tb.solve(op, y, tol=1e-6, callback=seen.append),
    )
    assert solution.converged.sum() >= plain.converged.sum() + 2
    assert solution.converged[plain.converged].all()
    assert solution.iterations[plain.converged].median() < 1.5 * plain.iterations.median()
    assert_close(solution.residual, tb.metrics.relative_residual(op, solution, y))
    assert solution.history.shape[-1] == solution.iterations.max() + 1
    assert solution.history[..., -1].equal(solution.residual)
    counts = [each.iteration for each in seen]
    assert counts == list(range(len(seen)))
    assert {each.x.shape for each in seen} == {solution.x.shape}


def test_a_retried_sample_is_as_it_would_be_alone(hard):
    op, y, _, _ = hard
    solution = tb.solve(op, y, tol=1e-6)
    rescued = solution.converged & ~ConjugateGradient(tol=1e-6)(op, y).converged
    i = tuple(rescued.nonzero()[0])
    alone = tb.solve(tb.operators.BilinearEquations(op.a[i], op.b[i]), y[i], tol=1e-6)
    assert abs(alone.iterations - solution.iterations[i]) <= 3
    assert tb.metrics.relative_error(op, alone, solution.h[i], solution.x[i]) < 1e-4


@pytest.mark.parametrize("max_iter", [0, 5, 120])
def test_max_iter_bounds_the_retries_too(hard, max_iter):
    assert tb.solve(hard.op, hard.y, max_iter=max_iter).iterations.max() == max_iter


def test_an_undeclared_swap_is_still_solved():
    a, h, x = torch.randn(200, 8), torch.randn(4, 8), torch.randn(4, 8)
    op = zoo.UserOperator(a, a)
    assert tb.solve(op, op(h, x)).converged.all()


def test_fixed_depth_and_bad_settings():
    op, y, _, _ = zoo.instance("equations", torch.float32)
    assert tb.solve(op, y, tol=0, max_iter=7).iterations == 7
    for name in ("tol", "max_iter", "noise"):
        with pytest.raises(ValueError, match=name):
            tb.solve(op, y, **{name: -1})


def test_a_stall_at_rounding_level_is_not_retried():
    op, y, _, _ = zoo.instance("equations", torch.float32)
    once = ConjugateGradient(tol=1e-9)(op, y).iterations
    assert tb.solve(op, y, tol=1e-9).iterations < 1.6 * once

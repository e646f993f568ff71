"""The fast paths give what the plain ones give."""

import copy

import pytest
import torch

import torchbilinear as tb
from tests import zoo
from tests.zoo import error, instance
from torchbilinear.linalg import matrices
from torchbilinear.solvers import ConjugateGradient
from torchbilinear.solvers.driver import active_samples, monitor
from torchbilinear.solvers.objective import quartic


def assert_same(one, other):
    assert one.x.any()
    for name, field in vars(one).items():
        torch.testing.assert_close(field, getattr(other, name), atol=1e-7, rtol=1e-6)


@zoo.rotating(
    kind=["real_x", "calibration", "demixing", "phase", "convolution"], shared=[True, False]
)
def test_dropping_finished_samples_changes_nothing(kind, shared, monkeypatch):
    op, y, h, x = instance(kind, torch.complex128, (2, 3), shared=shared)
    offsets = torch.logspace(-6, -0.5, 6).view(2, 3, *[1] * len(op.x_shape))
    start, solver = (h, x + offsets * torch.randn_like(x)), ConjugateGradient(tol=1e-7)
    whole, sizes, cut = solver(op, y, start), [], active_samples.ActiveSamples.cut

    def counted(self, running, state):
        sizes.append(int(running.sum()))
        return cut(self, running, state)

    monkeypatch.setattr(active_samples, "_COST", (1, 1))
    monkeypatch.setattr(active_samples, "_COST_IF_COPIED", (1, 1))
    monkeypatch.setattr(active_samples.ActiveSamples, "cut", counted)
    assert_same(solver(op, y, start), whole)
    assert len(sizes) > 1


@zoo.rotating(zoo.every_solver, noise=[0, 0.1])
def test_the_monitor_gives_the_same_in_numpy_and_in_torch(solver, noise, monkeypatch):
    op, y, *_ = instance(solver.kind("real_x"), torch.complex128, (2,), noise=noise)
    quick = solver(60)(op, y)
    monkeypatch.setattr(monitor, "is_in_memory", lambda _: False)
    assert_same(solver(60)(op, y), quick)


def test_numpy_and_torch_find_the_same_step():
    terms = torch.randn(5, 200, 1, dtype=torch.float64)
    terms[1::3] = terms[1::3].abs()
    terms[:, 0] = 0
    with torch.inference_mode():
        step = quartic.nearest_minimum(*terms)
    torch.testing.assert_close(step.clone(), quartic.nearest_minimum(*terms))


@zoo.double
@pytest.mark.parametrize("shape", [(6, 4), (7, 5)])
def test_a_product_in_parts_is_the_product(shape, dtype, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    matrix = torch.randn(shape, dtype=dtype)
    for each in (matrix, matrix.T):
        x = torch.randn(1, len(each), dtype=dtype)
        torch.testing.assert_close(matrices._in_parts(x, each), x @ each)


@zoo.every_solvable_kind
def test_solve_returns_ordinary_tensors(kind):
    op, y, *_ = instance(kind, torch.complex64)
    seen = []
    solutions = [tb.solve(op, y), tb.solve(op, y, max_iter=1, callback=seen.append)]
    assert not any(z.is_inference() for s in solutions for z in vars(s).values())
    assert not any(iterate.x.is_inference() for iterate in seen)


@pytest.mark.parametrize("kind", ["real_x", "masked"])
def test_nothing_is_remembered_from_one_solve_to_the_next(kind):
    op, y, h, x = instance(kind, torch.complex128)
    tb.solve(op, y)
    for tensor in op.buffers():
        tensor.mul_(1j * torch.logspace(-1, 1, tensor.shape[-1]))
    y = zoo.measure(op, h, x)
    assert_same(tb.solve(op, y), tb.solve(copy.deepcopy(op), y))


def test_solve_needs_fewer_iterations_than_plain_conjugate_gradients():
    problem = tb.problems.bilinear_equations(128, 64, 768, batch=32, shared=True)
    quick, plain = (solve(problem.op, problem.y) for solve in (tb.solve, ConjugateGradient()))
    assert quick.iterations.median() < 0.8 * plain.iterations.median()
    assert (error(problem, quick) < 1e-4).all()


def test_solve_takes_rows_and_factors_that_are_zero():
    op, _, h, x = tb.problems.gain_calibration(8, 6, 10)
    op.right.matrix[0] = 0
    h[2] = 0
    assert tb.metrics.relative_error(op, tb.solve(op, op(h, x)), h, x) < 1e-4


@pytest.mark.parametrize(
    ("dtype", "real_x"), [(torch.float32, False), (torch.complex64, False), (torch.complex64, True)]
)
def test_correlated_columns_cost_few_iterations(dtype, real_x):
    a, b = (torch.randn(400, n, dtype=dtype).cumsum(-1) for n in (24, 16))
    op = tb.operators.BilinearEquations(a, b, real_x=real_x)
    y = op(torch.randn(8, 24, dtype=dtype), torch.randn(8, 16))
    quick, plain = (
        solve(op, y).iterations.median() for solve in (tb.solve, ConjugateGradient(300))
    )
    assert quick < plain / 3

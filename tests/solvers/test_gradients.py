import gc
import weakref

import pytest
import torch
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchbilinear as tb
from tests import zoo
from torchbilinear import linalg
from torchbilinear.solvers import ConjugateGradient, GradientDescent

every_mode = pytest.mark.parametrize("backward", ["unrolled", "checkpoint", "implicit"])


def leaves(kind, dtype, noise=0.05):
    """Noisy y and the operator's tensors, which want gradients, and the truth."""
    data = zoo.tensors(kind, dtype)
    op = zoo.KINDS[kind].build(*data)
    h, x = zoo.factors(op, dtype, (2,))
    y = zoo.measure(op, h, x)
    y = y + noise * y.abs().mean() * torch.randn_like(y)
    return [z.requires_grad_() for z in (y, *data)], h, x


def gradients(kind, inputs, h, x, solve, **call):
    op = zoo.KINDS[kind].build(*inputs[1:])
    loss = tb.metrics.relative_error(op, solve(op, inputs[0], **call), h, x).square().sum()
    return torch.cat([g.flatten().cdouble() for g in torch.autograd.grad(loss, inputs)])


def distance(found, expected):
    return (found - expected).norm() / expected.norm()


@zoo.rotating(zoo.every_solver, zoo.every_solvable_kind, zoo.double)
def test_unrolled_gradients_to_y_and_the_operator(solver, kind, dtype):
    def solve(y, *data):
        solution = solver(2, tol=0)(zoo.KINDS[kind].build(*data), y)
        return solution.h, solution.x, solution.residual

    zoo.check_gradients(solve, leaves(kind, dtype)[0])


@zoo.rotating(zoo.solvers_with("penalty"), zoo.double)
def test_unrolled_gradients_to_the_start_and_the_weights(solver, dtype):
    op, y, h, x = zoo.instance("equations", dtype)
    inputs = h + 0.3, x - 0.2, 1 + torch.rand_like(y.real)
    method = solver(3, tol=0, penalty=0.01)
    zoo.check_gradients(lambda h, x, w: method(op, y, (h, x), weights=w).x, inputs)


@zoo.double
def test_every_entry_of_the_jacobian_and_second_derivatives(dtype):
    op, y, _, _ = tb.problems.bilinear_equations(2, 2, 4, dtype=dtype)
    inputs = [z.clone().requires_grad_() for z in (y, op.a, op.b)]
    method = ConjugateGradient(2, tol=0, init=tb.initializers.Spectral(2))

    def solve(y, a, b):
        return method(tb.operators.BilinearEquations(a, b), y).x

    zoo.check_gradients(solve, inputs)
    assert gradcheck(solve, inputs)
    assert gradgradcheck(solve, inputs, fast_mode=True)


@zoo.pairs(zoo.SOLVABLE)
def test_checkpointed_gradients_are_the_unrolled_ones(solver, kind):
    problem, method = (kind, *leaves(kind, torch.complex128)), solver(3, tol=0)
    unrolled = gradients(*problem, method)
    assert unrolled.norm() > 1e-5
    assert_close(gradients(*problem, method, backward="checkpoint"), unrolled)


@zoo.rotating(zoo.every_solvable_kind, zoo.double)
def test_implicit_gradients_are_the_unrolled_ones_at_convergence(kind, dtype):
    problem, iterates = (kind, *leaves(kind, dtype)), []
    depth = 120 if kind in ("convolution", "symmetric") else 50
    unrolled = gradients(*problem, ConjugateGradient(depth, tol=0), callback=iterates.append)
    end = iterates[-1].h.detach(), iterates[-1].x.detach()
    implicit = gradients(*problem, ConjugateGradient(0, backward="implicit"), init=end)
    assert distance(implicit, unrolled) < 1e-7
    loss = "amplitude" if kind in ("phase", "masked") else None
    assert distance(gradients(*problem, tb.solve, noise=0.1, loss=loss), unrolled) < 1e-4


@zoo.rotating(
    zoo.solvers_with("descent"),
    pytest.mark.parametrize(
        ("dtype", "noise"), [(torch.float32, 0), (torch.complex64, 0.05), (torch.float64, 0.05)]
    ),
)
def test_gradients_stay_right_long_after_convergence(solver, dtype, noise):
    inputs, h, x = leaves("equations", dtype, noise)
    problem, method = ("equations", inputs, h + 1, x), solver(150, tol=0)
    if hasattr(method, "inner_iter"):
        method.max_iter, method.inner_iter = 30, 6
    implicit = gradients(*problem, method, backward="implicit")
    assert distance(gradients(*problem, method), implicit) < (1e-3 if dtype in zoo.SINGLE else 1e-6)


@zoo.double
@pytest.mark.parametrize(
    "options",
    [{"fixed": "h"}, {"penalty": 0.05}, {"penalty": 0.05, "metric_x": linalg.SobolevProduct(3)}],
    ids=["fixed", "penalty", "metric"],
)
def test_implicit_gradients_against_finite_differences(dtype, options):
    (y, a, b), h, x = leaves("equations", dtype)
    method = ConjugateGradient(60, tol=0, backward="implicit", **options)

    def solve(y, a, h=h):
        solution = method(tb.operators.BilinearEquations(a, b), y, (h, x))
        return solution.h[..., None] * solution.x[..., None, :]

    zoo.check_gradients(solve, (y, a, h) if method.fixed else (y, a))


@zoo.double
def test_implicit_gradients_of_a_loss_that_sees_the_scale_are_moderate(dtype):
    (y, *data), _, _ = leaves("equations", dtype)
    op = tb.operators.BilinearEquations(*data)
    sizes = [
        torch.autograd.grad(ConjugateGradient(backward=b)(op, y).x.real.sum(), y)[0].norm()
        for b in ("implicit", "unrolled")
    ]
    assert sizes[1] / 3 < sizes[0] < 3 * sizes[1]


def test_an_inexact_implicit_gradient_gets_a_warning():
    op, y, h, x = zoo.instance("equations", torch.float64)
    solution = ConjugateGradient(0, backward="implicit")(op, y.requires_grad_(), (-h / 9, x / 9))
    with pytest.warns(UserWarning, match="implicit gradient of 1 sample"):
        solution.x.sum().backward()


def bytes_kept_for_backward(method, kind):
    class Kept:
        def __init__(self, tensor):
            self.tensor = tensor.detach()
            alive.add(self)

    alive = weakref.WeakSet()
    op, y, _, _ = zoo.instance(kind, torch.float64, (4,), noise=0.1)
    with torch.autograd.graph.saved_tensors_hooks(Kept, lambda kept: kept.tensor):
        solution = method(op, y.requires_grad_())
    gc.collect()
    assert solution.x.requires_grad
    return sum(kept.tensor.nbytes for kept in alive)


def test_implicit_memory_does_not_grow_and_checkpoints_grow_less():
    growth = {}
    for backward in ("unrolled", "checkpoint", "implicit"):
        few, many = (
            bytes_kept_for_backward(ConjugateGradient(n, tol=0, backward=backward), "equations")
            for n in (5, 40)
        )
        growth[backward] = many - few
    assert growth["implicit"] == 0
    assert 0 <= growth["checkpoint"] < growth["unrolled"] / 4


@zoo.rotating(zoo.every_solver, zoo.every_kind, every_mode)
@zoo.ignore_underdetermined
@pytest.mark.filterwarnings("ignore:The implicit gradient of 1")  # The dark pixel's h is free.
@pytest.mark.filterwarnings("ignore:The implicit gradient")  # Two steps may leave the minimum.
def test_gradients_are_finite_at_zero_data_and_at_an_exact_start(solver, kind, backward):
    inputs, h, x = leaves(kind, torch.complex64, noise=0)
    op, y = zoo.KINDS[kind].build(*inputs[1:]), inputs[0]
    x[0, 0] = 0  # A dark pixel.
    y = y - y.detach() + zoo.measure(op, h, x).detach()
    adaptive = backward != "unrolled" and "implicit" in solver.features and kind in zoo.SOLVABLE
    method = solver(2, tol=None if adaptive else 0, backward=backward)
    for solution in (method(op, 0 * y), method(op, y, (h.requires_grad_(), x))):
        loss = solution.x.real.sum() + solution.h.imag.sum() + solution.residual.sum()
        found = torch.autograd.grad(loss, inputs, retain_graph=True)
        assert all(g.isfinite().all() for g in found)


@every_mode
@pytest.mark.parametrize("fault", ["nan", "overflow", "divergence"])
def test_a_bad_sample_does_not_poison_shared_gradients(backward, fault):
    problem = zoo.instance("equations", torch.float32, (3,))
    a, y, h = nn.Parameter(problem.op.a), problem.y.clone(), problem.h + 0.1
    op = tb.operators.BilinearEquations(a, problem.op.b)
    step = torch.tensor([[0.3], [50 if fault == "divergence" else 0.3], [0.3]])
    y[1, 0] = torch.nan if fault == "nan" else y[1, 0]
    h[1] *= 1e30 if fault == "overflow" else 1

    def gradient(rows):
        method = GradientDescent(60, step=lambda k: step[rows], tol=0, backward=backward)
        solution = method(op, y[rows], (h[rows], problem.x[rows]))
        loss = (solution.h[[0, -1], :1] * solution.x[[0, -1]]).sum()
        return solution.status, torch.autograd.grad(loss, a)[0]

    (status, with_bad), (_, without) = gradient([0, 1, 2]), gradient([0, 2])
    assert status[1] == tb.Status.DIVERGED
    assert without.norm() > 0.01
    assert_close(with_bad, without, rtol=1e-3, atol=1e-5)


def test_function_transforms_work():
    op, y, _, _ = zoo.instance("equations", torch.float64)
    layer = tb.SolverLayer(op, ConjugateGradient(3, tol=0))
    jacobian = torch.func.jacrev(layer)(y)
    assert jacobian.all()
    assert_close(jacobian, torch.autograd.functional.jacobian(layer, y))


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@zoo.rotating(zoo.every_solver, zoo.double, kind=["equations", "calibration", "phase", "demixing"])
def test_forward_mode_agrees_with_reverse_mode(solver, dtype, kind):
    op, y, _, _ = zoo.instance(kind, dtype, (8,), noise=0.01)
    layer, change = tb.SolverLayer(op, solver(6, tol=0)), torch.randn_like(y)
    x, tangent = torch.func.jvp(layer, (y,), (change,))
    probe = torch.randn_like(x)
    (gradient,) = torch.autograd.grad(zoo.real_inner(probe, layer(y.requires_grad_())), y)
    expected = zoo.real_inner(gradient, change)
    assert abs(zoo.real_inner(probe, tangent) - expected) < 1e-6 * abs(expected)

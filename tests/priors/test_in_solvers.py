"""Priors in the solver classes: their optimum, their scale, their layers and their gradients."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn, randn
from torch.testing import assert_close

import torchbilinear as tb
from tests import zoo
from tests.priors import made
from torchbilinear import linalg, priors, problems
from torchbilinear.learned.description import built, described
from torchbilinear.priors import L1, NonNegative, Smooth, Sparse, TotalVariation
from torchbilinear.solvers import ADMM, ConjugateGradient, Finding, GaussNewton

D = torch.float64


@pytest.mark.parametrize("method", [ADMM, ConjugateGradient, GaussNewton])
def test_a_list_with_a_weight_for_each_sample_reaches_cvxpys_optimum(method):
    op, y, h, _ = problems.bilinear_equations(
        2, 10, 30, noise=0.3, batch=(2, 1), shared=True, dtype=D
    )
    weights = torch.tensor([[3.0], [12.0]])
    prior = [Smooth(2), L1(weights), NonNegative()]
    solution = method(fixed="h", prior_x=prior)(op, y, (h, None))
    for k in range(2):
        matrix, x = ((op.a @ h[k, 0])[:, None] * op.b).numpy(), cp.Variable(10)
        cost = cp.sum_squares(matrix @ x - y[k, 0].numpy()) / 2 + 2 * cp.sum_squares(cp.diff(x))
        cp.Problem(cp.Minimize(cost + weights[k].item() * cp.norm1(x)), [x >= 0]).solve(cp.CLARABEL)
        np.testing.assert_allclose(solution.x[k, 0], x.value, atol=3e-3)


@pytest.mark.parametrize("method", [ADMM, ConjugateGradient, GaussNewton])
@pytest.mark.parametrize("prior", [L1(0.5), 0.5 * made.Huber(1e-9)], ids=["L1", "yours"])
def test_a_penalty_leaves_the_other_factors_size_alone(method, prior):
    problem = made.sparse_calibration(rows=112, noise=0.01)
    solution = method(300, prior_x=prior)(problem.op, problem.y)
    assert_close(solution.h.square().mean(1), torch.ones(4))
    assert zoo.error(problem, solution).max() < 0.05
    if isinstance(prior, L1):
        assert ((solution.x == 0).sum(1) > 80).all()


def test_a_given_start_sets_that_size_and_a_constraint_is_not_pinned():
    op, y, h, x = made.sparse_calibration()
    solution = ConjugateGradient(50, prior_x=L1(0.01))(op, y, (5 * h, x / 5))
    assert_close(solution.h.norm(dim=1), 5 * h.norm(dim=1))

    class Box(priors.Proximal):
        def forward(self, z, step):
            return z.clamp(-0.1, 0.1)

    op, y, _, _ = problems.gain_calibration(16, 8, 8)
    assert ConjugateGradient(prior_x=Box())(op, y).converged


def test_a_users_prior_sees_one_batch_axis():
    seen = set()

    class Watching(priors.Proximal):
        def forward(self, z, step):
            seen.add((z.shape[1:], step.shape == (len(z), 1, 1)))
            return z

    op = tb.operators.BlindConvolution((2, 2), (4, 5))
    for batch in ((), (3,), (2, 3)):
        for prior in (
            Watching(),
            nn.Sequential(nn.Identity(), Watching()),
            [torch.relu, Watching()],
        ):
            ConjugateGradient(2, prior_x=prior)(op, randn(*batch, 5, 6))
    assert seen == {((4, 5), True)}


def test_a_penalty_in_a_sequence_still_acts():
    op, y, h, _ = problems.bilinear_equations(3, 12, 60, noise=0.3)
    alone, after = (
        ConjugateGradient(fixed="h", prior_x=prior)(op, y, (h, None)).x
        for prior in (L1(30), nn.Sequential(nn.Identity(), L1(30)))
    )
    assert_close(after, alone)
    assert (alone == 0).any()


@pytest.mark.parametrize("prior", [nn.Identity(), Sparse(20), L1(1e-3)], ids=str)
def test_no_prior_makes_too_few_measurements_unique(prior):
    solution = ConjugateGradient(20, prior_x=prior)(*problems.bilinear_equations(16, 30, 24)[:2])
    assert solution.findings == Finding.UNCHECKED
    assert not solution.unique


def shrink(x, sigma):
    return x.sign() * (x.abs() - torch.as_tensor(sigma).view(-1, 1, 1)).relu()


def test_a_denoisers_sigma_stays_at_the_noise():
    op, y, h, x = made.sparse_equations(rows=100, noise=0.1)
    early, late = (
        ConjugateGradient(n, tol=0, fixed="h", prior_x=shrink)(op, y, (h, None)) for n in (40, 200)
    )
    assert ((late.x - x).norm(dim=1) < 1.1 * (early.x - x).norm(dim=1)).all()


def test_a_parameter_trains_and_its_weight_stays_positive():
    (op, y, _, x), weight = made.sparse_calibration(noise=0.1), nn.Parameter(torch.tensor(0.01))
    layer = tb.SolverLayer(op, ADMM(10, tol=0, prior_x=[L1(weight), NonNegative()]))
    assert [each is weight for each in layer.parameters()] == [True]
    (first := layer(y)).sub(x).norm().backward()
    assert weight.grad != 0
    weight.data.neg_()
    assert_close(layer(y), first)


def test_the_weights_of_a_sobolev_product_train():
    z, weight = randn(5, 4, dtype=D), nn.Parameter(torch.tensor(0.5, dtype=D))
    product = linalg.SobolevProduct((5, 4), (1, weight, 2))
    assert_close(product(z), linalg.SobolevProduct((5, 4), (1, 0.5, 2))(z))
    (gradient,) = torch.autograd.grad((z * product(z)).sum(), [*product.parameters()])
    assert_close(gradient, z.diff(dim=0).square().sum())


def layers():
    problem, support = made.diffraction()
    yield tb.solvers.Reflections(170, tol=0, prior_x=priors.Support(support)), problem
    yield tb.solvers.SoftDecisions(3, tol=0, prior_x=priors.Alphabet(made.QPSK)), made.messages()
    yield tb.solvers.MessagePassing(3, tol=0, prior_x=Sparse()), made.sparse_equations()
    yield ADMM(5, tol=0, prior_x=TotalVariation()), made.flat_signal()
    start = tb.initializers.ShortAndSparse(3)
    yield ConjugateGradient(2, tol=0, init=start, prior_x=L1()), made.spike_train()


@pytest.mark.parametrize("index", range(5))
def test_each_method_unrolls_without_reading_and_can_be_saved(index):
    solver, (op, y, _, _) = [*layers()][index]
    solution = solver(op, y.requires_grad_())
    (gradient,) = torch.autograd.grad(solution.h.abs().sum(), y)
    assert gradient.isfinite().all()
    assert gradient.any()
    assert_close(built(described(solver), "a test")(op, y).x, solution.x)
    assert solver.to("meta")(op.to("meta"), y.detach().to("meta")).x.shape == solution.x.shape


def smoothing(weight):
    return lambda z: z + weight * (z.roll(1, -1) - z).tanh() / 20


DIFFERENTIABLE = {
    "L1": lambda w: L1(3 * w),
    "variation": lambda w: TotalVariation(w) + NonNegative(),
    "wavelet": lambda w: L1(w, linalg.Wavelet(6, "haar")),
    "smooth": lambda w: Smooth(w),
    "yours": lambda w: w * made.Huber(0.3),
    "network": smoothing,
    "denoiser": lambda w: priors.PlugAndPlay(
        lambda x, sigma: x / (1 + sigma.view(-1, 1, 1)), w / 50
    ),
    "sparse": lambda w: Sparse(4),
    "simplex": lambda w: priors.Simplex(),
    "open": lambda w: Smooth(),
}


@pytest.mark.parametrize("name", DIFFERENTIABLE)
def test_implicit_gradients_are_finite_differences(name):
    x = torch.tensor([1, 1.1, 0, 0, 2, 2.5], dtype=D)
    op, y, h, _ = problems.bilinear_equations(3, 6, 40, x=x, noise=0.1, dtype=D)
    method = ADMM if name in ("variation", "wavelet") else ConjugateGradient
    options = {"backward": "implicit", "patience": 30}
    options |= {"fixed": "h"} if name in ("network", "denoiser") else {}

    def lifted(y, b, weight=None):
        solver = method(400, prior_x=DIFFERENTIABLE[name](weight), **options)
        scale = x.sum() if name == "simplex" else 1
        solution = solver(tb.operators.BilinearEquations(op.a, b), y, (h * scale, x / scale))
        return torch.outer(solution.h, solution.x)

    weights = [] if name in ("sparse", "simplex", "open") else [torch.tensor(1.0, dtype=D)]
    zoo.check_gradients(lifted, [y, op.b, *weights], step=1e-4, rtol=5e-3)


@pytest.mark.parametrize("dtype", [D, torch.complex128], ids=["real", "complex"])
@pytest.mark.parametrize("name", ["L1", "sparse", "yours"])
def test_so_are_those_of_solve(name, dtype):
    op, y, _, _ = problems.bilinear_equations(
        3, 8, 40, x=made.spikes(1, 8, 4, dtype)[0], noise=0.05, dtype=dtype
    )

    def lifted(y, weight=None):
        solution = tb.solve(op, y, prior_x=DIFFERENTIABLE[name](weight), tol=1e-12, verify=False)
        return torch.outer(solution.h, solution.x)

    weights = [] if name == "sparse" else [torch.tensor(1.0, dtype=D)]
    zoo.check_gradients(lifted, [y, *weights], step=1e-3, rtol=0.01)


def test_unrolled_gradients_follow_admms_changes_of_its_coupling():
    op, y, h, x = problems.bilinear_equations(3, 8, 40, noise=0.1, dtype=D)

    def unrolled(y, weight):
        return ADMM(18, tol=0, prior_x=L1(weight) + NonNegative())(op, y, (h, x.abs())).x

    zoo.check_gradients(unrolled, [y, torch.tensor(0.05, dtype=D)], rtol=1e-5)


@pytest.mark.parametrize("method", [ADMM, ConjugateGradient])
@pytest.mark.parametrize("weight", [1e4, 1e6])
def test_a_weight_that_leaves_nothing_is_no_divergence(method, weight):
    op, y, _, _ = problems.bilinear_equations(4, 20, 80, noise=0.02)
    solution = method(200, prior_x=L1(weight))(op, y)
    assert solution.status != tb.solvers.Status.DIVERGED
    assert solution.residual.item() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_a_shrinking_denoiser_comes_to_rest(seed):
    x, seen = torch.tensor([1, 1.1, 0, 0, 2, 2.5], dtype=D), []
    op, y, h, _ = problems.bilinear_equations(3, 6, 40, x=x, noise=0.1, dtype=D, seed=seed)
    solver = ConjugateGradient(150, prior_x=lambda z: z / 1.1, fixed="h", patience=30)
    solver(op, y, (h, x), callback=lambda iterate: seen.append(iterate.x.clone()))
    assert_close(seen[-1], seen[-2], rtol=0, atol=1e-6)

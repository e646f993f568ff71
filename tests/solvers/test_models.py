"""`tb.solve` with defaults, on each model."""

import math

import pytest
import torch

import torchbilinear as tb
from tests import zoo
from torchbilinear import problems
from torchbilinear.operators import GainCalibration, Subspace
from torchbilinear.solvers import ConjugateGradient
from torchbilinear.solvers.auto.registrations import Equalised


def errors(problem, solve=tb.solve, **options):
    return zoo.error(problem, solve(problem.op, problem.y, **options))


MODELS = {
    "calibration": lambda **o: problems.gain_calibration(256, 64, 6, deviation=0.9, **o),
    "demixing": lambda **o: problems.blind_demixing(12, 20, 3, 400, **o),
    "convolution": lambda **o: problems.blind_convolution(50, 200, 50, **o),
    "channels": lambda **o: problems.blind_convolution((6, 5), 60, None, mode="full", **o),
    "phase": lambda **o: problems.phase_retrieval(128, 3 * 128, **o),
    "masked_3d": lambda **o: problems.masked_fourier((6, 7, 8), 4, **o),
    "deautoconvolution": lambda **o: problems.deautoconvolution(24, **o),
}
every_model = pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)


@every_model
def test_recovers(build):
    assert (errors(build(batch=10)) < 3e-4).sum() >= 9


@zoo.rotating(every_model, told=[0.0, 0.01])
def test_stops_at_the_noise_floor_and_says_so(build, told):
    op, y, h, x = build(noise=0.01)
    solution = tb.solve(op, y, noise=told)
    assert (solution.status, solution.at_noise_floor) == (tb.Status.STALLED, True)
    assert "at the noise floor" in solution.message
    assert solution.iterations < 800  # Near the least number of measurements, three attempts agree.
    best = ConjugateGradient(loss="squares")(op, y, (h, x))
    assert solution.residual < 1.01 * best.residual


def test_demixing_takes_few_iterations():
    problem = problems.blind_demixing(50, 50, 10, 2500, dtype=torch.complex128)
    assert errors(problem, max_iter=50) < 1e-6


@zoo.single
def test_gains_of_any_phase(dtype):
    h = torch.randn(6, 16, dtype=dtype).sgn() * (0.5 + torch.rand(6, 16))
    problem = problems.gain_calibration(48, 16, 7, h=h, batch=6, dtype=dtype)
    assert errors(problem).max() < 1e-3
    assert zoo.error(problem, tb.initializers.SelfCalibration()(problem.op, problem.y)).max() < 0.05


def test_self_calibration_keeps_real_gains_real():
    sensing, h = torch.randn(8, 8, 12, dtype=torch.complex64), torch.randn(8)
    op, x = GainCalibration(sensing, real_h=True), torch.randn(12, dtype=torch.complex64)
    guess = tb.initializers.SelfCalibration()(op, op(h, x))
    assert not guess.h.is_complex()
    assert tb.metrics.relative_error(op, guess, h, x) < 0.01


def test_calibration_in_subspaces_from_one_snapshot():
    gains = torch.cos(torch.linspace(0, math.pi, 128)[:, None] * torch.arange(4))
    op = Subspace(GainCalibration(torch.randn(1, 128, 200)), gains, torch.randn(200, 20))
    h, x = torch.tensor([1, 0.3, -0.2, 0.1]), torch.randn(5, 20)
    assert errors(problems.Instance(op, op(h, x), h, x)).max() < 1e-4


def test_calibration_of_a_sparse_signal_from_fewer_measurements_than_entries():
    x = torch.randn(5, 256) * (torch.rand(5, 256).argsort() < 10)
    problem = problems.gain_calibration(256, 32, 4, x=x, batch=5)
    assert errors(problem, ConjugateGradient(prior_x=tb.priors.Sparse(10))).max() < 1e-4


def test_calibration_through_a_random_convolution():
    op = GainCalibration(tb.linalg.RandomConvolution((16, 16), (8, 8), 8))
    h, x = 0.5 + torch.rand(8, 8), torch.rand(16, 16)
    assert errors(problems.Instance(op, op(h, x), h, x)) < 1e-3


def test_deconvolution_of_a_signal_with_a_steep_spectrum():
    """Steps at known places, under a positive blur."""
    edges = torch.randperm(512)[:40].sort().values
    basis = (torch.bucketize(torch.arange(512), edges)[:, None] == torch.arange(41)).float()
    op = tb.operators.BlindConvolution(25, 512, "circular", signal_basis=basis)
    h, x = torch.rand(6, 25) ** 4, 2 + torch.randn(6, 41).cumsum(-1) / 6
    problem = problems.Instance(op, op(h, x), h, x)
    assert errors(problem).max() < 1e-3
    assert zoo.error(problem, Equalised()(op, problem.y)).max() < 1e-3


@zoo.double
@pytest.mark.parametrize("shape", [(200,), (9, 12)])
def test_the_square_root_start_is_exact(dtype, shape):
    problem = problems.deautoconvolution(shape, x=torch.randn(5, *shape, dtype=dtype), dtype=dtype)
    assert zoo.error(problem, tb.initializers.SquareRoot()(problem.op, problem.y)).max() < 1e-6


def test_negative_intensities_are_taken():
    problem = problems.masked_fourier((16, 16), 8, noise=0.2)
    assert problem.y.min() < 0
    for loss in (None, "amplitude", "intensity", "poisson"):
        assert errors(problem, loss=loss, noise=0.2) < 0.4

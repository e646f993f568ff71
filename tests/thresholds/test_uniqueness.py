"""The thresholds on the Jacobian's smallest singular value σ."""

import importlib

import scipy.stats
import torch

import torchbilinear as tb
from tests.thresholds.tools import PINNED, at_the_truth, equations, pins, state_for
from torchbilinear.solvers import Status, thresholds
from torchbilinear.solvers.auto import uniqueness
from torchbilinear.solvers.diagnosis import conditioning


def test_every_threshold_is_pinned():
    for name in ("effort", "minima", "residuals", "priors"):
        importlib.import_module(f"tests.thresholds.test_{name}")
    assert {name for name in vars(thresholds) if name.isupper()} == PINNED


def judged(monkeypatch, problem, solution, sigma):
    """The solution after the check if it finds this σ, and the count of samples in each search."""
    counts = []

    def search(inputs, answer, threshold, *_):
        counts.append(threshold.numel())
        return torch.full_like(threshold, sigma)

    monkeypatch.setattr(uniqueness, "smallest_singular_value", search)
    return uniqueness.judge_uniqueness(state_for(problem, solution)).solution, counts


def is_solved_further(monkeypatch, residual, sigma):
    solution = at_the_truth(problem := equations(60), residual, Status.CONVERGED)
    return len(judged(monkeypatch, problem, solution, sigma)[1]) == 2


@pins("SAFE_ERROR")
def test_exact_data_are_solved_further_if_the_error_may_be_near_a_thousandth(monkeypatch):
    found = [is_solved_further(monkeypatch, 5e-6, 5e-6 / error) for error in (3.5e-4, 7e-4)]
    assert found == [False, True]


@pins("EXACT_RESIDUAL")
def test_a_loose_tolerance_does_not_make_data_exact(monkeypatch):
    assert [is_solved_further(monkeypatch, r, 0.01) for r in (7e-5, 1.4e-4)] == [True, False]


@pins("TOLERATED_ERROR")
def test_an_error_of_two_thousandths_from_rounding_is_reported(monkeypatch):
    solution, rounding = at_the_truth(problem := equations(60), 5e-6, Status.CONVERGED), 2**-22
    found = [judged(monkeypatch, problem, solution, rounding / e)[0] for e in (1.1e-3, 2.2e-3)]
    assert [each.unique for each in found] == [True, False]


def are_unique(monkeypatch, residual, *sigmas):
    problem = equations(60)
    solution = at_the_truth(problem, residual, at_noise_floor=torch.tensor(True))
    return [judged(monkeypatch, problem, solution, sigma)[0].unique for sigma in sigmas]


@pins("SINGULAR_MULTIPLE")
def test_under_strong_noise_sigma_must_be_half_the_residual(monkeypatch):
    assert are_unique(monkeypatch, 0.1, 0.07, 0.035) == [True, False]


@pins("WEAK_MULTIPLE")
def test_under_weak_noise_sigma_must_be_thrice_the_residual(monkeypatch):
    assert are_unique(monkeypatch, 0.002, 0.008, 0.004) == [True, False]


@pins("SMALL_SINGULAR_VALUE")
def test_between_those_sigma_must_be_two_percent(monkeypatch):
    assert are_unique(monkeypatch, 0.015, 0.028, 0.014) == [True, False]


@pins("WITNESSES", "WITNESS_MARGIN")
def test_six_samples_stand_for_a_batch_if_they_pass_with_ease(monkeypatch):
    problem = equations(60, batch=40, shared=True)
    problem.h[:10] = 0
    solution = at_the_truth(problem, 1e-6, Status.CONVERGED, iterations=1 + torch.arange(40))
    counts = [judged(monkeypatch, problem, solution, sigma)[1] for sigma in (0.07, 0.035)]
    assert counts == [[6], [6, 40]]


@pins("MISSED_NULL_VECTOR")
def test_a_lone_null_vector_of_a_large_problem_escapes_three_times_in_a_hundred(monkeypatch):
    sizes = []
    monkeypatch.setattr(
        conditioning,
        "_by_conjugate_gradients",
        lambda test, *_: sizes.append(test.gone) or torch.ones(1),
    )
    tb.solve(*equations(2000)[:2])
    # A test error of size 1 has the squared part χ²/13 along any one of its 13 directions.
    assert 0.02 < scipy.stats.chi2(1).cdf(13 * sizes[0]) < 0.045

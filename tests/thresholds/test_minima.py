"""The thresholds that tell the right minimum from a false one."""

import dataclasses

import pytest
import torch

import torchbilinear as tb
from tests.thresholds.tools import (
    at_the_truth,
    equations,
    pins,
    recorded_runs,
    runner_for,
    state_for,
)
from torchbilinear.solvers.auto import causes, noise_floor, retrying
from torchbilinear.solvers.driver.subset import Subset

pytestmark = pytest.mark.filterwarnings("ignore:.*NOT_UNIQUE")


def suffices_if_stated(problem, *residuals):
    """Whether a stated noise that equals the residual spares a sample the retries."""
    runner = runner_for(problem)
    return [retrying.is_explained(runner, at_the_truth(problem, r), r) for r in residuals]


@pins("FALSE_MINIMA_IF_RANDOM")
def test_equations_at_two_rows_an_unknown_have_no_false_minimum_at_fifteen_percent():
    assert suffices_if_stated(equations(400, 120, 81), 0.15, 0.3) == [True, False]


@pins("FALSE_MINIMA")
def test_intensities_at_two_rows_an_unknown_may_have_one_at_five_percent():
    problem = tb.problems.phase_retrieval(200, 400, dtype=torch.float32)
    assert suffices_if_stated(problem, 0.02, 0.05) == [True, False]


@pins("FALSE_FIT_CHANCE")
def test_one_spare_measurement_needs_a_tiny_residual():
    # Two unknowns have about e³ false minima, each of which fits it to ρ with the chance ρ.
    assert suffices_if_stated(equations(3, 2, 1), 0.7e-3 / 20, 1.4e-3 / 20) == [True, False]


@pins("NOISE_MARGIN")
def test_the_stated_noise_explains_a_slightly_larger_residual():
    problem = equations(100)
    solutions = (at_the_truth(problem, residual) for residual in (0.0115, 0.013))
    assert [retrying.is_explained(runner_for(problem), s, 0.01) for s in solutions] == [True, False]


@pins("UNDERSTATED_NOISE")
def test_noise_that_is_stated_at_under_a_third_is_not_believed():
    op, y, _, _ = equations(200, noise=0.01)
    assert [tb.solve(op, y, noise=stated).trusted for stated in (0.004, 0.0025)] == [True, False]


def is_confirmed(best, others, apart=False):
    """Whether attempts that end at the other residuals confirm an answer, for m − n = 4."""
    runner, best = runner_for(problem := equations(16)), torch.tensor(best)
    tally = retrying._Tally.empty(at_the_truth(problem, 0.1))
    for other in map(torch.tensor, others):
        tally = tally.after(runner, best, other, (other != best) & apart, escapes=True)
    return bool(tally.confirms(runner, best))


@pins("AGREEMENTS")
def test_two_more_attempts_must_agree_where_measurements_are_scarce():
    assert [is_confirmed(0.05, [0.05] * count) for count in (1, 2)] == [False, True]


@pins("SAME_RESIDUAL")
def test_residuals_agree_to_three_digits():
    assert [is_confirmed(0.05, [0.05 * f] * 2) for f in (1.0007, 1.0014)] == [True, False]


@pins("RIVAL_ODDS")
def test_a_rival_that_is_nearly_as_likely_leaves_the_answer_open():
    rivals = (0.05 / odds**0.25 for odds in (0.014, 0.028))
    assert [is_confirmed(0.05, [0.05, 0.05, r], apart=True) for r in rivals] == [True, False]


@pins("SAME_FACTORS")
def test_answers_that_differ_by_a_fifth_are_one():
    one = at_the_truth(problem := equations(16), 0.01)
    subset = Subset(runner_for(problem).inputs, torch.tensor(True))
    others = (dataclasses.replace(one, x=factor * one.x) for factor in (1.2, 1.45))
    assert [retrying._have_other_factors(subset, one, each) for each in others] == [False, True]


@pins("SPOILT_RESIDUAL")
def test_only_noise_of_over_a_third_gets_a_second_attempt(monkeypatch):
    for noise, is_retried in ((0.22, False), (0.42, True)):
        runs = recorded_runs(monkeypatch)
        tb.solve(*equations(600, noise=noise)[:2])
        assert any(run.solver.penalty for run in runs) == is_retried


@pins("UNEVEN_SHARE")
def test_weak_errors_of_gain_need_no_second_attempt(monkeypatch):
    op, y, _, _ = equations(600)
    for level, is_retried in ((0.022, False), (0.045, True)):
        runs = recorded_runs(monkeypatch)
        tb.solve(op, y * (1 + level * torch.randn(600).sign()))
        assert any(run.solver.penalty for run in runs) == is_retried


@pins("QUIET_RESIDUAL")
def test_a_cause_is_sought_for_a_residual_of_over_a_tenth(monkeypatch):
    for noise, is_sought in ((0.07, False), (0.14, True)):
        problem, calls = equations(600, noise=noise), []
        monkeypatch.setattr(
            noise_floor, "causes", lambda *_, c=calls: c.append(1) or torch.tensor(0)
        )
        noise_floor.judge_residual(state_for(problem, at_the_truth(problem, noise)))
        assert bool(calls) == is_sought


@pins("MUCH_BETTER")
def test_a_cause_is_named_if_mending_it_halves_the_residual(monkeypatch):
    problem = equations(60)
    for left, expected in ((0.1, tb.solvers.Finding.BACKGROUND), (0.14, 0)):
        monkeypatch.setattr(causes, "_without_background", lambda *_, r=left: torch.tensor(r))
        assert causes.causes(runner_for(problem).inputs, at_the_truth(problem, 0.2)) == expected

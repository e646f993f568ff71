"""The thresholds that choose a method, and end its run."""

import dataclasses

import numpy as np
import pytest
import torch

import torchbilinear as tb
from tests.thresholds.tools import at_the_truth, equations, pins, recorded_runs, runner_for
from torchbilinear.operators.models.selection import Gather, Selection
from torchbilinear.solvers import ConjugateGradient, GradientDescent, Status
from torchbilinear.solvers.auto import causes, first_attempt, retrying
from torchbilinear.solvers.auto.runner import Runner
from torchbilinear.solvers.diagnosis.fit import has_residual
from torchbilinear.solvers.objective.jacobian import suits_dense_factorisation

pytestmark = pytest.mark.filterwarnings("ignore:OUTLIERS")


def steps_before_the_plateau(monkeypatch, solver, script):
    """Of at most 100, for 12 unknowns and 12 measurements to spare."""
    recorded_runs(monkeypatch, script)
    runner = runner_for(equations(24), limit=100, stops_at_noise=True)
    return int(runner.run(solver, None).iterations)


@pins("NEGLIGIBLE_STEP")
def test_steps_of_a_tenth_of_the_statistical_error_end_a_fit(monkeypatch):
    # A move by ε statistical errors lowers the residual by the share ε²n/2(m − n).
    small, large = (
        steps_before_the_plateau(
            monkeypatch, ConjugateGradient(), lambda k, e=e: 0.05 * (1 - e**2 / 4) ** k
        )
        for e in (0.11, 0.2)
    )
    assert (small, large) == (2, 100)


@pins("PLATEAU_SHARE")
def test_a_long_run_must_be_level_for_a_quarter_of_its_length(monkeypatch):
    script = lambda k: 0.05 * 0.95 ** min(k, 24)  # noqa: E731
    assert steps_before_the_plateau(monkeypatch, ConjugateGradient(), script) in (31, 32)


@pins("HANDOVER_CHANGE")
def test_another_method_hands_over_at_a_few_percent_a_step(monkeypatch):
    slow, fast = (
        steps_before_the_plateau(monkeypatch, GradientDescent(), lambda k, f=f: 0.05 * f**k)
        for f in (0.965, 0.935)
    )
    assert (slow, fast) == (2, 100)


@pins("ROUNDING_EPSILONS")
def test_a_residual_of_a_few_millionths_is_rounding():
    assert [has_residual(at_the_truth(equations(40), r)) for r in (2.5e-6, 5e-6)] == [False, True]


@pins("UNEVEN_DATA")
def test_the_intensities_of_equal_rows_are_not_probed():
    op, size = equations(20_000).op, torch.randn(20_000).abs()
    probed = (first_attempt.may_have_uneven_rows(runner_for((op, size**p)).inputs) for p in (2, 3))
    assert list(probed) == [False, True]


@pins("DENSE_ENTRIES")
def test_a_jacobian_of_a_thousand_rows_is_factorised():
    inputs = (runner_for(equations(rows, 120, 60)).inputs for rows in (1000, 2000))
    assert list(map(suits_dense_factorisation, inputs)) == [True, False]


def assert_rate(monkeypatch, attempt, runner, steps, slow, fast):
    """The attempt's first solver gives up after the steps, at the slow factor a step only."""
    for factor in (slow, fast):
        runs = recorded_runs(monkeypatch, lambda k, f=factor: 0.4 * f**k)
        attempt(runner._replace(limit=3 * steps))
        assert runs[0].solution.iterations == (steps if factor == slow else 3 * steps)


@pins("SWEEP_RATE")
def test_sweeps_give_way_at_a_tenth_a_step(monkeypatch):
    assert_rate(monkeypatch, first_attempt._swept, runner_for(equations(60)), 4, 0.9, 0.86)


@pins("SECANT_RATE")
def test_the_secant_search_gives_way_at_three_percent_a_step(monkeypatch):
    assert_rate(monkeypatch, first_attempt.first_attempt, runner_for(equations(60)), 6, 0.97, 0.95)


@pins("DESCENT_RATE")
def test_descent_gives_way_at_a_third_of_a_percent(monkeypatch):
    assert_rate(monkeypatch, Runner.attempt, runner_for(equations(60)), 100, 0.997, 0.995)


@pins("SWEEP_RESIDUAL")
def test_descent_starts_afresh_if_sweeps_explain_less_than_half(monkeypatch):
    problem = equations(60)
    for residual, is_used in ((0.4, True), (0.6, False)):
        starts, swept = [], at_the_truth(problem, residual, Status.MAX_ITER)
        monkeypatch.setattr(Runner, "run", lambda *_, s=swept: s)
        monkeypatch.setattr(
            Runner, "attempt", lambda r, *_, s=swept, seen=starts: seen.append(r.inputs.start) or s
        )
        first_attempt._swept(runner_for(problem))
        assert [start is not None for start in starts] == [is_used]


@pins("QR_RESIDUAL", "QR_STEPS")
def test_only_a_slow_descent_with_a_small_residual_gets_forty_steps_by_qr(monkeypatch):
    recorded_runs(monkeypatch, lambda k: 0.01 * 0.99**k)
    problem = equations(60)
    slow = (at_the_truth(problem, residual, Status.MAX_ITER) for residual in (0.015, 0.03))
    assert [runner_for(problem)._with_qr_steps(each).iterations - 1 for each in slow] == [40, 0]


@pins("ALTERNATIONS")
def test_shifted_frames_start_from_twelve_rounds_of_alternating_least_squares():
    i, j = np.broadcast_arrays(np.arange(20), np.arange(20) + np.arange(3)[:, None])
    op = Selection(
        Gather((20,), torch.tensor(i)), Gather((22,), torch.tensor(j)), real_h=False, real_x=False
    )
    y, h = op(0.5 + torch.rand(20), 0.5 + torch.rand(22)).numpy(), np.ones(20)
    for _ in range(12):
        x = np.bincount(j.ravel(), (h * y).ravel()) / np.bincount(j.ravel(), (h[i] ** 2).ravel())
        h = (x[j] * y).sum(0) / (x[j] ** 2).sum(0)
    assert tb.metrics.relative_error(op, tb.solve(op, y, max_iter=0), h, x) < 1e-4


@pins("SEARCH_SHARE", "LEAST_SEARCH_STEPS")
def test_the_search_leaves_a_quarter_of_a_long_budget(monkeypatch):
    for max_iter, expected in ((4000, 3000), (350, 300)):
        runs = recorded_runs(monkeypatch)
        tb.solve(*equations(60)[:2], max_iter=max_iter)
        assert runs[0].budget == expected


@pins("DETOUR_SHARE")
def test_a_robust_fit_gets_under_a_third_of_what_is_left(monkeypatch):
    (op, y, _, _), runs = equations(100), recorded_runs(monkeypatch)
    tb.solve(op, y + y.std() * (torch.arange(100) == 7))
    assert 800 < next(run.budget for run in runs if run.solver.loss == "robust") <= 1200


@pins("TRIAL_STEPS")
def test_a_trial_of_another_model_is_short(monkeypatch):
    problem, runs = equations(60, noise=0.2), recorded_runs(monkeypatch)
    causes.causes(runner_for(problem).inputs, at_the_truth(problem, 0.2))
    assert max(run.budget for run in runs) == 300


@pins("MANY_STARTS")
def test_a_tiny_problem_tries_many_starts_at_once(monkeypatch):
    problem, sizes = equations(16), []

    def short_descent(op, y, init):
        sizes.append(init[0].shape[:-1].numel())
        return dataclasses.replace(at_the_truth(problem, 0.1), h=init[0], x=init[1])

    monkeypatch.setattr(retrying, "_short_descent", short_descent)
    next(retrying._last_resorts(runner_for(problem))).init(problem.op, problem.y)
    assert sizes == [32]

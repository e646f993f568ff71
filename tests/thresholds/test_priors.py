"""The thresholds of `solve` under priors."""

import dataclasses

import torch

from tests.thresholds.tools import at_the_truth, equations, pins, recorded_runs, runner_for
from torchbilinear.priors import NonNegative, Smooth
from torchbilinear.solvers import Finding
from torchbilinear.solvers.driver.subset import Subset
from torchbilinear.solvers.regularised import fitting, search, verdict, weights
from torchbilinear.solvers.regularised.fitting import Fitted


def runner_with(prior, problem):
    runner = runner_for(problem)
    return runner._replace(inputs=runner.inputs.with_priors({"x": prior}))


@pins("HELD_OUT_SHARE", "PREDICTION_MARGIN")
def test_a_hundred_held_out_measurements_must_improve_by_a_twentieth():
    validation = weights.on_held_out(runner_with(Smooth(), equations(1000)))
    assert validation.runner.inputs.op.measurement_count == 900
    assert 1.04 < validation.margin < 1.06


@pins("WEIGHT_STEP")
def test_the_weight_that_is_found_is_within_half_of_the_best():
    problem = equations(60, noise=0.05)
    runner, start = runner_with(Smooth(), problem), at_the_truth(problem, 0.05)
    first = weights.by_prediction(
        weights.Validation(runner, lambda *_: torch.ones(()), 1), start, None
    )

    def error(closed, _):
        return (
            (closed.inputs.priors["x"].proximal.weight[0] / (8 * first.choices["x"][0])).log().abs()
        )

    assert weights.by_prediction(weights.Validation(runner, error, 1), start, None).score < 0.4


@pins("SETTLED_CHANGE")
def test_a_fit_settles_at_a_third_of_a_percent_a_step(monkeypatch):
    problem, counts = equations(60), []
    for factor in (0.997, 0.994):
        runs = recorded_runs(monkeypatch, lambda k, f=factor: 0.05 * f**k)
        fitting.descended(runner_for(problem), at_the_truth(problem, 0.05))
        counts.append(runs[0].solution.iterations)
    assert counts == [5, 40]


def after_another_attempt(distance, misfit):
    """The search after an attempt at this distance from the best, whose misfit is 0.001."""
    problem, no = equations(10), torch.tensor(False)
    inputs, best = runner_with(NonNegative(), problem).inputs, at_the_truth(problem, 0.001)
    other = dataclasses.replace(best, x=(1 + distance) * best.x)
    old, new = (Fitted(s, {}, *torch.tensor([m, m])) for s, m in ((best, 0.001), (other, misfit)))
    return search._after(search.Search(old, no, no, no), inputs, Subset(inputs, ~no), new)


@pins("SAME_ANSWER")
def test_attempts_agree_to_three_percent():
    assert [after_another_attempt(d, 0.002).confirmed for d in (0.024, 0.045)] == [True, False]


@pins("SAME_MISFIT")
def test_the_search_goes_on_unless_their_misfits_agree_too():
    assert [after_another_attempt(0, f / 1000).ended for f in (1.014, 1.028)] == [True, False]


@pins("PREDICTION_ERROR")
def test_held_out_measurements_must_be_predicted_to_a_tenth():
    problem, zero = equations(10), torch.zeros(())
    fits = (Fitted(at_the_truth(problem, 0.0), {}, zero, zero + e) for e in (0.07, 0.14))
    runner = runner_with(Smooth(), problem)
    found = [
        verdict._under_other_priors(runner, f.solution, search.Search(f, *[zero] * 3), zero)
        for f in fits
    ]
    assert found == [0, Finding.NOT_UNIQUE]


@pins("COST_OF_A_PRIOR")
def test_a_prior_may_add_a_fifth_to_the_error():
    # For 200 unknowns, chance adds another 0.35 to the squared multiple of the error.
    problem = equations(400, 101, 100, noise=0.1)
    runner, plain = runner_for(problem), at_the_truth(problem, 0.1)
    lefts = (0.1 * (1 + multiple**2 + 0.35) ** 0.5 for multiple in (1.1, 1.3))
    assert [verdict._fits_worse(runner, torch.tensor(left), plain) for left in lefts] == [
        False,
        True,
    ]

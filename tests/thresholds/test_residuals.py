"""The thresholds that tell noise from structure and from outliers."""

import dataclasses

import torch
from torch import randn

from tests.thresholds.tools import (
    at_the_truth,
    equations,
    fit_with,
    pins,
    runner_for,
    state_for,
)
from torchbilinear.solvers import Status
from torchbilinear.solvers.auto import outliers, screening
from torchbilinear.solvers.diagnosis import noise, structure
from torchbilinear.solvers.diagnosis.fit import is_too_noisy


@pins("DEVIATIONS")
def test_even_noise_seldom_seems_to_grow_and_growing_noise_does():
    e, q = randn(2, 2000, 200)
    assert noise.grows_with_the_fit(fit_with(e, q)).float().mean() < 0.002
    assert noise.grows_with_the_fit(fit_with(e * q.abs().sqrt(), q)).float().mean() > 0.8


def has_a_heavy_tail(kurtosis, spare):
    r = (torch.arange(900) < 900 / kurtosis).float()
    return noise.is_heavy_tailed(fit_with(r, spare=spare), r)


@pins("KURTOSIS_ERROR")
def test_900_values_may_have_a_kurtosis_of_three_and_a_half():
    assert [has_a_heavy_tail(kurtosis, 1) for kurtosis in (3.45, 3.9)] == [False, True]


@pins("LEVERAGE_ALLOWANCE")
def test_a_fit_with_many_unknowns_may_leave_a_higher_kurtosis():
    assert [has_a_heavy_tail(kurtosis, 0.5) for kurtosis in (4.3, 4.9)] == [False, True]


@pins("HEAVY_KURTOSIS")
def test_products_of_two_normals_still_pass_for_noise():
    a, b = randn(2, 50_000)
    residuals = a * b, a * torch.empty_like(a).exponential_()  # The kurtoses are 9 and 18.
    found = [structure.is_far_from_normal(fit_with(r), torch.ones_like(r)) for r in residuals]
    assert found == [False, True]


@pins("STRUCTURE_SHARE")
def test_an_offset_is_structure_from_a_twentieth_of_the_energy():
    residuals = (share**0.5 + (1 - share) ** 0.5 * randn(50_000) for share in (0.035, 0.075))
    found = [structure.is_structured(fit_with(r), torch.ones_like(r)) for r in residuals]
    assert found == [False, True]


def pass_for_counts(dispersion, spoilt=0.0):
    q = 50 + 20 * torch.rand(20_000)
    y = (q + (dispersion * q).sqrt() * randn(20_000)).round() + 999 * (torch.rand(20_000) < spoilt)
    return noise.are_counts(fit_with(q - y, q)._replace(y=y))


@pins("COUNT_DISPERSION")
def test_whole_numbers_with_thrice_the_variance_are_no_counts():
    assert [pass_for_counts(dispersion) for dispersion in (1.5, 3)] == [True, False]


@pins("OUTLIER_LOG_LIKELIHOOD")
def test_counts_are_known_among_a_few_outliers():
    assert [pass_for_counts(1, spoilt) for spoilt in (0.08, 0.15)] == [True, False]


@pins("LARGEST_NOISE", "MEANINGFUL_ERROR")
def test_too_much_noise_for_few_or_for_many_measurements():
    cases = [(0.999, 0.4), (0.999, 0.6), (0.5, 0.1), (0.5, 0.2)]
    found = [is_too_noisy(fit_with(randn(9), spare=s), torch.tensor(r)) for s, r in cases]
    assert found == [False, True, False, True]


@pins("EMPTY_SHARE")
def test_a_frame_with_a_thirtieth_of_its_power_is_empty():
    q, powers = torch.ones(3, 10), torch.tensor([[1], [0.07], [0.035]])
    fit = fit_with((q - powers.sqrt()).flatten(), q.flatten(), shape=(3, 10))
    assert structure.empty_frames(fit).view(3, 10).all(1).tolist() == [False, False, True]


@pins("SPIKE_RATIO")
def test_a_spike_is_over_twice_all_other_values():
    y = torch.cat([torch.ones(2, 40), torch.tensor([[1.5], [3]])], 1)
    assert structure.spikes(y).sum(1).tolist() == [0, 1]


def is_screened(rows, unevenness):
    """Whether outliers are sought although a fit that misses the small values has converged."""
    problem, y = equations(rows, 60, 41), torch.ones(rows)
    sizes = torch.linspace(1, 300, 3000)
    y[0] = sizes[
        (rows * (rows - 1 + sizes**2) / (rows - 1 + sizes) ** 2 > unevenness).int().argmax()
    ]
    solution = dataclasses.replace(at_the_truth(problem, 0.0, Status.CONVERGED), h=0 * problem.h)
    return outliers._misfit_from_outliers(state_for(problem._replace(y=y), solution)) > 0


@pins("SPIKY_DATA", "REDUNDANCY_TO_SCREEN")
def test_a_dominant_value_is_suspected_if_enough_others_can_check_it():
    cases = [(170, 14), (170, 7), (150, 14)]
    assert [is_screened(*case) for case in cases] == [True, False, False]


@pins("REDUNDANCY_TO_KEEP")
def test_a_quarter_more_measurements_than_unknowns_must_remain():
    inputs, index = runner_for(equations(200, 60, 41)).inputs, torch.arange(200)
    enough = [screening._leaves_enough(inputs, index >= 0, index >= kept) for kept in (130, 120)]
    assert enough == [True, False]


def with_errors(deviations, level):
    """A problem with noise of this level, and errors of these deviations on values of about 1."""
    problem = equations(2000)
    y = problem.y / problem.y.std()
    at, errors = (y.abs() - 1).abs().argsort()[: len(deviations)], randn(2000).clamp(-2.5, 2.5)
    errors[at] = torch.tensor(deviations, dtype=y.dtype)
    problem = problem._replace(y=y + level * errors, x=problem.x / problem.y.std())
    return problem, at


@pins("SUSPECT_DEVIATIONS", "CERTAIN_DEVIATIONS")
def test_errors_are_suspect_from_six_deviations_and_certain_from_thirty():
    problem, at = with_errors([4.5, 8, 22, 45], 0.01)
    errors = screening._errors(runner_for(problem), at_the_truth(problem, 0.01))
    assert errors.suspect[at].tolist() == [False, True, True, True]
    assert errors.certain[at].tolist() == [False, False, False, True]


@pins("INLIER_DEVIATIONS")
def test_a_measurement_within_four_deviations_returns():
    problem, at = with_errors([3, 5], 0.01)
    aside = torch.zeros(2000, dtype=torch.bool).index_fill(0, at, True)
    solution = screening.readmitted(
        runner_for(problem), at_the_truth(problem, 0.01, outliers=aside)
    )
    assert solution.outliers[at].tolist() == [False, True]

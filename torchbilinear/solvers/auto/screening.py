"""Telling the gross errors among the measurements, given a fit that resists them."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilinear.linalg.vectors import divide, flatten, sqrt, unflatten
from torchbilinear.operators.wrappers.whitened import row_norms
from torchbilinear.solvers import thresholds
from torchbilinear.solvers.auto.runner import Runner
from torchbilinear.solvers.auto.state import without_outliers
from torchbilinear.solvers.diagnosis import bounds, noise, structure
from torchbilinear.solvers.diagnosis.fit import Fit, fit_of
from torchbilinear.solvers.diagnosis.repeats import distinct_count
from torchbilinear.solvers.driver.stopping import stopping_for
from torchbilinear.solvers.driver.subset import restored
from torchbilinear.solvers.inputs import Inputs
from torchbilinear.solvers.objective.robust import median
from torchbilinear.solvers.solution import Finding, Solution, with_findings

_READMISSIONS = 4
"""The most rounds in which suspects that fit the others rejoin them. Two usually settle it."""


def flagged(runner: Runner, robust: Solution, wanted: Tensor) -> Solution:
    """A robust fit with its `outliers` marked, for the wanted samples."""
    errors = _errors(runner, robust)
    inputs, fit = runner.inputs, errors.fit
    empty = structure.empty_frames(fit) & wanted.unsqueeze(-1)
    gross = _gross(runner, robust, errors, fit.seen & wanted.unsqueeze(-1) & ~empty)
    gross = structure.with_bad_slices(fit, gross) | empty
    enough = _leaves_enough(inputs, fit.seen, gross).unsqueeze(-1)
    gross, empty = gross & enough, empty & enough
    marked = dataclasses.replace(robust, outliers=unflatten(gross, inputs.op.y_shape))
    return with_findings(
        marked, gross.any(-1) * Finding.OUTLIERS | empty.any(-1) * Finding.EMPTY_FRAME
    )


def _leaves_enough(inputs: Inputs, seen: Tensor, aside: Tensor) -> Tensor:
    """Whether the measurements that remain (...) can still show that a fit to them is wrong."""
    before, after = (distinct_count(inputs.op, inputs.y, used) for used in (seen, seen & ~aside))
    needed = thresholds.REDUNDANCY_TO_KEEP * bounds.counts(inputs)[1] / (1 + inputs.y.is_complex())
    return (after >= needed) | (after == before)


class _Errors(NamedTuple):
    """A fit, the form of its variance, the noise's deviation, and masks of its large errors."""

    fit: Fit
    form: Tensor
    deviation: Tensor
    suspect: Tensor
    certain: Tensor


def _errors(runner: Runner, solution: Solution) -> _Errors:
    inputs, fit = runner.inputs, fit_of(runner.inputs, solution)
    wanted, size = solution.residual.isfinite(), fit.r.abs()
    form = noise.variance(fit, wanted, lambda: row_norms(inputs.op, inputs.y))
    # The relative error that a converged fit may leave in a measurement.
    rounding = 5 * max(stopping_for(inputs, None, 1, False).tol, runner.tol or 0)
    deviation = noise.deviation(fit, form, rounding)
    score = divide(size, deviation) * sqrt(fit.spare)
    certain = score > thresholds.CERTAIN_DEVIATIONS
    return _Errors(fit, form, deviation, score > thresholds.SUSPECT_DEVIATIONS, certain)


def _gross(runner: Runner, robust: Solution, errors: _Errors, used: Tensor) -> Tensor:
    """Those of the used measurements (..., M) that are too far from the fit to the others."""
    inputs, aside = runner.inputs, used & errors.suspect

    def refitted(weights: Tensor, wanted: Tensor) -> Solution:
        weighted = inputs.weighted(sqrt(weights))
        plain = runner._replace(inputs=weighted, loss="squares", callback=None)
        return plain.descended(robust, wanted)

    if not (doubtful := (aside & ~errors.certain).any(-1)).any():
        return aside
    # A robust fit passes close to many measurements, and so understates the noise at first.
    for _ in range(_READMISSIONS):
        errors = _errors(runner, refitted((used & ~aside) / errors.form, doubtful))
        before, aside = aside, aside & errors.suspect
        if torch.equal(before, aside):
            break
    fit, form, deviation, _, certain = errors
    certain = aside & certain
    r = fit_of(inputs, refitted((used & ~certain) / form, (aside & ~certain).any(-1))).r
    # The product of the two errors is what including the measurement adds to the sum of squares.
    return certain | (
        aside & ((r * fit.r).abs() > (thresholds.SUSPECT_DEVIATIONS * deviation) ** 2)
    )


def is_spoilt(runner: Runner, inclusive: Solution, exclusive: Solution) -> Tensor:
    """Whether a fit to all measurements (...) shows harm from those that another fit leaves out.

    It does if it misses some, or if its noise seems much stronger. A true peak does neither, though
    a fit that leaves it out may predict it poorly.
    """
    with_all, without = _errors(runner, inclusive), _errors(runner, exclusive)
    ratio = median(divide(without.deviation, with_all.deviation), with_all.fit.seen).squeeze(-1)
    return with_all.suspect.any(-1) | (ratio < thresholds.MUCH_BETTER)


def with_all_if_they_fit(runner: Runner, solution: Solution) -> Solution:
    """The solution, or the descent from it on all measurements where that is not spoilt.

    A robust fit may give up on a measurement that alone determines some unknown.
    """
    if not (marked := solution.findings != 0).any():
        return solution
    cleared = {name: torch.zeros_like(getattr(solution, name)) for name in ("outliers", "findings")}
    inclusive = runner.descended(dataclasses.replace(solution, **cleared), marked)
    return restored(inclusive, solution, is_spoilt(runner, inclusive, solution))


def readmitted(runner: Runner, solution: Solution) -> Solution:
    """The solution without those of its outliers that a fit which includes them turns out to fit.

    The candidates are those that fit already, or would under another gain for their slice: a robust
    fit may drop all readings of a sensor before it has found that sensor's gain.
    """
    if not solution.outliers.any():
        return solution
    fit, _, deviation, *_ = _errors(runner, solution)
    aside, tolerance = (
        flatten(solution.outliers, len(fit.shape)),
        thresholds.INLIER_DEVIATIONS * deviation,
    )
    fits = structure.fitted_up_to_a_gain(fit, tolerance)
    back = aside & ~structure.with_bad_slices(fit, aside & ~fits) & ~structure.empty_frames(fit)
    if not (changed := back.any(-1)).any():
        return solution
    cleared = ~(aside := aside & ~back).any(-1) * (Finding.OUTLIERS | Finding.EMPTY_FRAME)
    trial = dataclasses.replace(
        solution, outliers=unflatten(aside, fit.shape), findings=solution.findings & ~cleared
    )
    trial = without_outliers(runner, trial).descended(trial, changed)
    misses = fit_of(runner.inputs, trial).r.abs() > thresholds.SUSPECT_DEVIATIONS * deviation
    return restored(trial, solution, (back & misses).any(-1))

"""Fits under constraints whose unknowns can be counted, with the open counts chosen by evidence."""

import math

import torch
from torch import Tensor

from torchbilinear.solvers import thresholds
from torchbilinear.solvers.auto.runner import Runner
from torchbilinear.solvers.diagnosis import bounds
from torchbilinear.solvers.driver.stopping import stopping_for
from torchbilinear.solvers.objective.choosing import Choices
from torchbilinear.solvers.regularised.fitting import (
    Fitted,
    descended,
    mapped,
    suggested,
    with_choices,
)
from torchbilinear.solvers.regularised.measuring import freedoms, misfit
from torchbilinear.solvers.solution import Solution

_ROUNDS = 6
"""The most counts that are tried in a row. Two or three usually settle it."""

_MORE_ENTRIES = 2
"""What a second try adds to a count, beside a tenth of it."""


def by_evidence(runner: Runner, solution: Solution) -> Fitted:
    """The fit from the solution, with the open counts under which y is most likely.

    The residual can hide an entry that the others partly stand in for. So a promising fit is tried
    again from larger counts.
    """
    wanted = solution.residual.isfinite()
    fitted = _with_steady_counts(runner, solution, suggested(runner, solution), wanted)
    promising = runner.is_open(fitted.solution) & (fitted.misfit < thresholds.SPOILT_RESIDUAL)
    if not (any(fitted.choices.values()) and promising.any()):
        return fitted
    more = mapped(lambda count: count + promising * (_MORE_ENTRIES + count // 10), fitted.choices)
    trial = _with_steady_counts(runner, fitted.solution, more, promising)
    return fitted.with_trial(trial, trial.score < fitted.score)


def _with_steady_counts(
    runner: Runner, solution: Solution, choices: Choices, wanted: Tensor
) -> Fitted:
    """Rounds of fitting with the counts and choosing them anew, until they no longer change."""
    measurements = bounds.counts(runner.inputs)[0]
    for turn in range(_ROUNDS):
        solution = descended(with_choices(runner, choices), solution, wanted)
        if turn == _ROUNDS - 1 or not any(choices.values()):
            break
        # What a converged fit leaves is no noise, and may all stem from one entry.
        spare = (measurements - freedoms(runner.inputs, solution).unknowns) * ~solution.converged
        new = suggested(runner, solution, spare.clamp_min(1).unsqueeze(-1) / measurements)
        changes = [each for values in mapped(torch.ne, new, choices).values() for each in values]
        wanted = wanted & torch.stack(changes).any(0) & (solution.iterations < runner.limit)
        if not wanted.any():
            break
        choices = mapped(lambda a, b, moved=wanted: a.where(moved, b), new, choices)
    left = misfit(runner.inputs, runner.loss, solution)
    return Fitted(solution, choices, left, _description_length(runner, solution, left))


def _description_length(runner: Runner, solution: Solution, left: Tensor) -> Tensor:
    """(m − n)·log(noise level) + log(number of supports) (...), for the n free unknowns."""
    measurements = bounds.counts(runner.inputs)[0]
    _, unknowns, log_count = freedoms(runner.inputs, solution)
    spare = (measurements - unknowns).clamp_min(0)
    # Under a residual that passes the tolerance, only the count of unknowns tells fits apart.
    least = stopping_for(runner.inputs, runner.tol, 1, False).tol
    level = left.clamp_min(least) * (measurements / spare.clamp_min(1)).sqrt()
    length = (spare * level.log() + log_count).masked_fill(spare == 0, torch.finfo(left.dtype).max)
    return length.masked_fill(~left.isfinite(), math.inf)

"""Attempts under priors, until the best one is certain or independent ones agree on it."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilinear.initializers import Default
from torchbilinear.metrics import relative_error
from torchbilinear.solvers import thresholds
from torchbilinear.solvers.auto.retries import Retry
from torchbilinear.solvers.auto.runner import Runner
from torchbilinear.solvers.diagnosis import bounds
from torchbilinear.solvers.diagnosis.fit import fit_of, misfit_of_random_part
from torchbilinear.solvers.driver.subset import Subset
from torchbilinear.solvers.inputs import Inputs
from torchbilinear.solvers.methods.conjugate_gradient import ConjugateGradient
from torchbilinear.solvers.objective.choosing import Choices
from torchbilinear.solvers.objective.pinning import aligned
from torchbilinear.solvers.regularised.attempts import attempts
from torchbilinear.solvers.regularised.counts import by_evidence
from torchbilinear.solvers.regularised.fitting import Fitted, mapped
from torchbilinear.solvers.regularised.measuring import can_be_counted, freedoms, unknowns_in
from torchbilinear.solvers.regularised.weights import (
    Validation,
    by_prediction,
    by_steins_estimate,
    on_held_out,
)
from torchbilinear.solvers.solution import Solution


class Search(NamedTuple):
    """The best fit of each sample, and what speaks for it and against it.

    Attributes:
        confirmed: Whether it (...) is too good for a false fit, or another attempt agrees with it.
        tied: Whether other factors (...) fit just as well.
        ended: Whether further attempts (...) would hardly change it.
    """

    best: Fitted
    confirmed: Tensor
    tied: Tensor
    ended: Tensor


def from_a_sound_start(runner: Runner, plain: Solution) -> Search:
    """The one attempt that it takes if all samples have a trusted answer without the priors."""
    inputs = runner.inputs._replace(start=unknowns_in(runner.inputs, plain))
    is_squares = runner.final_loss == runner.loss == "squares"
    validate = functools.partial(by_steins_estimate, plain=plain) if is_squares else on_held_out
    best = _attempt(runner._replace(inputs=inputs), None, None, validate)
    return Search(best, plain.trusted, ~plain.trusted, plain.trusted)


def searched(runner: Runner, plain: Solution | None) -> Search:
    """The best of the attempts. The first is from the plain answer, or the caller's start."""
    inputs = runner.inputs
    start = inputs.start if plain is None else unknowns_in(inputs, plain)
    retries = itertools.chain([None] * (start is not None), attempts(inputs))
    best = _attempt(runner._replace(inputs=inputs._replace(start=start)), next(retries), None)
    certain = is_certain(inputs, best)
    ended = certain | inputs.invalid[..., 0] | (plain is not None and plain.trusted)
    search = Search(best, certain, torch.zeros_like(certain), ended)
    for retry in retries:
        old = search.best
        if not (wanted := ~search.ended & (old.solution.iterations < runner.limit)).any():
            break
        subset = Subset(inputs, wanted)
        new = _attempt(runner.within(subset, old.solution, None), retry, _proven(subset, old))
        search = _after(search, inputs, subset, new)
    if can_be_counted(inputs) and is_random(inputs):
        # With too few measurements, many starts agree on the best fit with too few entries.
        return search._replace(confirmed=is_certain(inputs, search.best))
    return search


def _after(search: Search, inputs: Inputs, subset: Subset, new: Fitted) -> Search:
    """The search after a new attempt on the subset."""
    old = search.best
    distance = relative_error(
        subset.inputs.op, new.solution, *map(subset.take, (old.solution.h, old.solution.x))
    )
    distance, misfit, score = (
        subset.put(torch.full_like(old.score, torch.inf), z) for z in (distance, *new[2:])
    )
    better = score < old.score
    solution = subset.merge(old.solution, new.solution, better)
    choices = mapped(lambda a, b: subset.put(a, b, better), old.choices, new.choices)
    best = Fitted(
        solution, choices, misfit.where(better, old.misfit), score.where(better, old.score)
    )
    noise = best.misfit.clamp_max(thresholds.QUIET_RESIDUAL)
    agrees, certain = distance < thresholds.SAME_ANSWER + 2 * noise, is_certain(inputs, best)
    one, other = (each.clamp_min(thresholds.EXACT_RESIDUAL) for each in (misfit, old.misfit))
    gap, stays = (one / other - 1).abs(), agrees | ~better
    as_good = (gap < thresholds.SAME_RESIDUAL) & ((score - old.score).abs() < 1)
    tied = (search.tied & stays) | (as_good & (distance > thresholds.SAME_FACTORS))
    alike = (gap < thresholds.SAME_MISFIT) | (not can_be_counted(inputs))
    ended = search.ended | certain | (agrees & alike & (best.misfit < thresholds.SPOILT_RESIDUAL))
    return Search(best, (search.confirmed & stays) | agrees | certain, tied, ended)


def _proven(subset: Subset, fitted: Fitted) -> Choices | None:
    """The subset's choices, if they all come from fits that predict held-out measurements."""
    predicts = fitted.score[subset.wanted] <= thresholds.SPOILT_RESIDUAL
    if can_be_counted(subset.inputs) or not predicts.all():
        return None
    return mapped(subset.take, fitted.choices)


def _attempt(
    runner: Runner,
    retry: Retry | None,
    given: Choices | None,
    validate: Callable[[Runner], Validation] = on_held_out,
) -> Fitted:
    """One attempt: the retry's start and solver, or else the inputs' start, and then the fit."""
    if can_be_counted(runner.inputs):
        return by_evidence(runner, _started(runner, retry))
    validation = validate(runner)
    return by_prediction(validation, _started(validation.runner, retry), given)


def _started(runner: Runner, retry: Retry | None) -> Solution:
    """The result of the retry's start and solver, in the scale and phase that suit the priors."""
    inputs, solver = runner.inputs, retry and retry.solver
    if retry is not None:
        inputs = inputs._replace(start=retry.init or (solver and solver.init))
    inputs = inputs._replace(start=aligned(inputs, inputs.guess(Default())))
    if solver is None:  # This only measures the start, which the priors must not yet change.
        return runner._replace(inputs=inputs._replace(priors={})).run(ConjugateGradient(0), None)
    solution = runner._replace(inputs=inputs, tol=solver.tol or runner.tol).run(solver, None)
    return dataclasses.replace(solution, **aligned(inputs, unknowns_in(inputs, solution)))


def is_random(inputs: Inputs) -> bool:
    """Whether the measurements act like random ones, so that fitting some says much of the rest."""
    return inputs.op.traits.well_conditioned and not inputs.op.traits.undetermined


def is_certain(inputs: Inputs, fitted: Fitted) -> Tensor:
    """Whether each misfit (...) is too small for a false fit that the constraints allow."""
    if not (can_be_counted(inputs) and is_random(inputs)):
        return torch.zeros_like(fitted.misfit, dtype=torch.bool)
    _, unknowns, log_count = freedoms(inputs, fitted.solution)
    bound = bounds.false_fit_residual(inputs, unknowns, log_count)
    left = fitted.misfit
    if not inputs.op.traits.intensities:
        fit = fit_of(inputs, fitted.solution)
        left = misfit_of_random_part(fit, torch.ones_like(fit.size))
    return (left < bound) & (fitted.misfit < thresholds.MEANINGFUL_ERROR)

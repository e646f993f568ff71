"""Fits under penalties and networks, with the open weights chosen by how well they predict."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbilinear._tensors import gaussian, seeded
from torchbilinear.linalg.vectors import divide, dot, flatten, norm, spread, unflatten
from torchbilinear.operators.signature import Blocks, measure
from torchbilinear.operators.wrappers.weighted import weight_roots
from torchbilinear.priors import Constraint, Proximal, Weighted
from torchbilinear.solvers import thresholds
from torchbilinear.solvers.auto.runner import Runner
from torchbilinear.solvers.diagnosis import bounds
from torchbilinear.solvers.objective.choosing import Choices
from torchbilinear.solvers.regularised.fitting import (
    Fitted,
    descended,
    has_weights,
    mapped,
    suggested,
    with_choices,
)
from torchbilinear.solvers.regularised.measuring import misfit, unknowns_in
from torchbilinear.solvers.solution import Solution

_FIRST_STEPS = 300
"""The most iterations of a fit from a start."""

_WEIGHTS = 14
"""The most weights that are tried. Only exact data, whose best weight is 0, take more than five."""


class Validation(NamedTuple):
    """A way to estimate how well a fit would predict new measurements.

    Attributes:
        runner: Fits the measurements that are not set apart for this.
        error: Maps that runner with its priors closed, and its fit, to the relative error (...).
        margin: The factor by which another weight's error must be lower to count.
    """

    runner: Runner
    error: Callable[[Runner, Solution], Tensor]
    margin: float

    def fitted(self, solution: Solution, choices: Choices, guides: Blocks | None = None) -> Fitted:
        closed = with_choices(self.runner, choices, guides)
        return Fitted(
            solution,
            choices,
            misfit(closed.inputs, closed.loss, solution),
            self.error(closed, solution),
        )


def on_held_out(runner: Runner) -> Validation:
    """The misfit of some measurements that the fit does not see. All samples hide the same."""
    op, y = runner.inputs[:2]
    like = y.new_ones((*op.batch_shape, *op.y_shape))
    hidden = flatten(op.held_out(like, thresholds.HELD_OUT_SHARE, seeded(0)), len(op.y_shape))
    hidden = hidden.reshape(-1, hidden.shape[-1])[0].to(y.real.dtype)
    held_out = runner.inputs.weighted(hidden)
    margin = 1 + thresholds.PREDICTION_MARGIN / bounds.counts(held_out)[0] ** 0.5
    return Validation(
        runner.weighted(1 - hidden), lambda _, fit: misfit(held_out, runner.loss, fit), margin
    )


def by_steins_estimate(runner: Runner, plain: Solution) -> Validation:
    """‖r‖² + 2·σ²·(degrees of freedom), for the noise's variance σ² that the plain fit shows.

    This estimate is unbiased (Stein, 1981), and steadier than one from a few held-out measurements.
    The degrees of freedom come from the fit's response to more such noise (Ramani, Blu and
    Unser, 2008).
    """
    op, y = runner.inputs[:2]
    (measurements, unknowns), ndim = bounds.counts(runner.inputs), len(op.y_shape)
    flat = flatten(y, ndim)
    scale = flat.abs().amax(-1, keepdim=True)
    size = norm(divide(flat, scale))
    probe = gaussian(flat.shape[-1:], seeded(0), y.dtype, y.device) * (weight_roots(op, flat) != 0)
    level = misfit(runner.inputs, runner.loss, plain).nan_to_num(posinf=0).unsqueeze(-1)
    probe = level * (measurements / (measurements - unknowns)) ** 0.5 * divide(probe, norm(probe))
    noisier = y + unflatten(probe * size * scale, op.y_shape)

    def prediction(solution: Solution) -> Tensor:
        q = flatten(measure(op, unknowns_in(runner.inputs, solution)), ndim)
        return divide(divide(q, scale), size)

    def error(closed: Runner, solution: Solution) -> Tensor:
        twin = closed._replace(inputs=closed.inputs._replace(y=noisier), callback=None)
        response = prediction(descended(twin, solution)) - prediction(solution)
        left = misfit(closed.inputs, closed.loss, solution)
        return (left**2 + 2 * dot(probe, response).squeeze(-1).relu()).sqrt()

    return Validation(runner, error, 1.0)


def by_prediction(validation: Validation, solution: Solution, given: Choices | None) -> Fitted:
    """The fit from the solution, with the given choices or else its own, and scored by its error.

    All weights first follow the residual, as a small one would make the way from a start slow. Each
    sample's own are then lowered together while that clearly helps, or else raised.
    Counts keep the values that the residual suggests.
    """
    runner, wanted = validation.runner, solution.residual.isfinite()
    priors = {name: each.mapped(_opened) for name, each in runner.inputs.priors.items()}
    fading = runner._replace(inputs=runner.inputs._replace(priors=priors))
    solution = descended(fading, solution, wanted, _FIRST_STEPS)
    if given or any(
        len(priors[name].open) > len(runner.inputs.priors[name].open) for name in priors
    ):
        solution = descended(
            with_choices(runner, given) if given else runner, solution, wanted, _FIRST_STEPS
        )
    best = validation.fitted(solution, given or suggested(runner, solution))
    factor, latest = torch.full_like(best.score, 1 / thresholds.WEIGHT_STEP), best
    for turn in range(_WEIGHTS if given is None and has_weights(best.choices) else 0):
        if not (wanted := wanted & runner.is_open(best.solution)).any():
            break
        choices = mapped(
            lambda z, by=factor: by * z if z.is_floating_point() else z, latest.choices
        )
        trial = validation.fitted(
            descended(with_choices(runner, choices), best.solution, wanted), choices
        )
        # Half the margin earns another step, since two small gains may add up to a clear one.
        gains = wanted & (validation.margin**0.5 * trial.score < latest.score)
        latest = best.with_trial(trial, gains)
        best = best.with_trial(trial, wanted & (validation.margin * trial.score < best.score))
        wanted, factor = (gains, factor) if turn else (wanted, factor.where(gains, 1 / factor))
    return best


def _opened(prior: Any) -> Any:
    """A penalty with the weight None, if it has the `value` that this takes."""
    if not isinstance(prior, Proximal) or isinstance(prior, Constraint) or prior.open_setting:
        return prior
    return Weighted(prior) if prior.has_value else prior


def unshrunk(runner: Runner, fitted: Fitted) -> tuple[Solution, Blocks]:
    """The fit under reweighted priors where that predicts held-out measurements no worse.

    The guides for those priors come with it. A guide is the factor as `by_prediction` found it, or
    zero where reweighting did not help.
    """
    solution, guides = fitted.solution, {}
    for name, prior in runner.inputs.priors.items():
        guide = prior.flat(getattr(solution, name))
        if any(isinstance(p, Proximal) and p.reweighted(guide) is not p for p in prior.open):
            guides[name] = getattr(solution, name)
    if not guides:
        return solution, guides
    validation = on_held_out(runner)
    solution = descended(with_choices(validation.runner, fitted.choices, guides), solution)
    trial = validation.fitted(solution, fitted.choices, guides)
    helps = trial.score <= fitted.score
    guides = {n: z * spread(helps.unsqueeze(-1), z.ndim - helps.ndim) for n, z in guides.items()}
    return fitted.with_trial(trial, helps).solution, guides

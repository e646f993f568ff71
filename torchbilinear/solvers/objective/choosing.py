"""Choosing the weights, counts and noise levels that the caller left open, from the residual."""

import copy
import dataclasses

from torch import Tensor

from torchbilinear.linalg.vectors import as_real, epsilon
from torchbilinear.solvers.objective.objective import Objective
from torchbilinear.solvers.objective.residuals import Point

_ROUNDING = 30
"""No noise counts as weaker than this many machine epsilons of the data."""

_AMPLE = 1.25
"""The measurements for each unknown from which the residual alone shows the noise."""

Choices = dict[str, list[Tensor]]
"""For each factor's name, a value for each sample of each of its prior's open settings."""


def noise_variance(objective: Objective, point: Point) -> Tensor:
    """The mean squared residual (..., 1) in the terms of the loss, plus that of rounding."""
    r = point.residual
    energy = objective.residuals.space.dot(r, objective.data_term.derivative(r))
    rounding = (_ROUNDING * epsilon(r) * objective.residuals.y_norm) ** 2
    return (energy + rounding) / objective.op.measurement_count


def choices_at(
    objective: Objective, point: Point, iteration: int, spare: Tensor | float = 1.0
) -> Choices:
    """The values that suit the noise, if the residual holds the share `spare` (..., 1) of that.

    A weight in proportion to the residual is that of the square-root lasso (Belloni, Chernozhukov
    and Wang, 2011).
    """
    regularisation, variance = objective.regularisation, noise_variance(objective, point) / spare
    gradient, curvature = objective.gradient(point, proximal=False), objective.curvature(point)
    count = objective.op.measurement_count * (1 + point.residual.is_complex())
    scarce = count < _AMPLE * as_real(point.z).shape[-1]
    return {
        name: regularisation.priors[name].choices(each._replace(scarce=scarce, iteration=iteration))
        for name, each in regularisation.estimates(point.z, gradient, curvature, variance).items()
    }


def with_chosen_priors(objective: Objective, point: Point, iteration: int) -> Objective:
    """The objective for one step from the point, in whose priors nothing is open."""
    if not objective.regularisation.is_open:
        return objective
    choices, new = choices_at(objective, point, iteration), copy.copy(objective)
    priors = {
        n: each.with_choices(choices[n]) for n, each in objective.regularisation.priors.items()
    }
    new.regularisation = dataclasses.replace(objective.regularisation, priors=priors)
    return new

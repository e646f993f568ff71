"""The first attempt of `solve` on the models that are usually well conditioned."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbilinear.linalg.vectors import divide, dot, norm
from torchbilinear.solvers.base import Objective, Point, Solver, State
from torchbilinear.solvers.methods.conjugate_gradient import Memory, conjugate, fresh_memory
from torchbilinear.solvers.objective.preconditioning import equilibration, preconditioned

_RENEWALS = (0, 2, 5, 15, 30)
"""The steps at which the weights and the preconditioner are taken from the iterate."""

_SEARCHES = (*_RENEWALS, 1, 3, 4)
"""The steps whose length comes from a Gauss–Newton model along the line."""

_TRUSTED_FROM, _TRUST_RADIUS = 12, 0.2
"""Before this step, one without a search changes the iterate by at most this share."""

_RISE = (0.4, 5.0)
"""The slope's rise along a step, which is 1 for a perfect one, is trusted within these limits."""


class _LastStep(NamedTuple):
    """The last step: from `origin`, where f had this `slope`, by `length` times the direction."""

    origin: Tensor
    slope: Tensor
    length: Tensor


class SecantConjugateGradient(Solver):
    """Conjugate gradients with a secant line search (Shewchuk, 1994) that costs no evaluation.

    A step repeats the last one's length. The gradient at its end shows where the minimum on that
    line lay, and interpolation gives the gradient there. For a quadratic loss this is exact, and it
    halves the passes over the measurements.

    Where each measurement is a product of two numbers, weights even out the rows of the Jacobian.
    They leave an exact solution where it is, and with decorrelated columns they halve the
    iterations. For noisy data, or if a step overshoots, `ConjugateGradient` must finish.
    """

    def init_state(self, objective: Objective, point: Point) -> State:
        return State(point, (fresh_memory(point), None, None, None))

    def update(self, objective: Objective, state: State, k: int) -> State:
        point, (memory, last, weights, root) = state
        if k in _RENEWALS:
            weights, root = equilibration(objective, point)
        objective = objective.adjusted(weights=weights)
        z, gradient = point.z, objective.gradient(point)
        if k not in _SEARCHES:
            z, gradient, length = _secant_minimum(last, memory, gradient)
        memory = conjugate(gradient, preconditioned(objective, root, gradient), memory)
        direction = memory[0]
        slope = dot(gradient, direction)
        if k in _SEARCHES:
            ahead = objective.line(point, direction)
            point = ahead.at(length := divide(-slope, ahead.curvature))
        else:
            if k < _TRUSTED_FROM:
                length = length.minimum(divide(_TRUST_RADIUS * norm(z), norm(direction)))
            point = objective.evaluate(torch.addcmul(z, length, direction))
        return State(point, (memory, _LastStep(z, slope, length), weights, root))


def _secant_minimum(last: _LastStep, memory: Memory, end: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The minimum on the last line, its gradient and its step, given the gradient at the end."""
    direction, start, _ = memory
    rise = (last.slope - dot(end, direction)).div_(last.slope).nan_to_num_(1)
    factor = rise.clamp_(*_RISE).reciprocal_()
    length = factor * last.length
    gradient = torch.addcmul(start, factor, end - start)
    return torch.addcmul(last.origin, length, direction), gradient, length

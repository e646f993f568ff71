"""The first attempt of `solve` on the models that are usually well conditioned."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilinear.initializers.default import Default
from torchbilinear.initializers.spectral import Rough
from torchbilinear.linalg.vectors import (
    divide,
    dot,
    norm,
)
from torchbilinear.operators import BlindDemixing
from torchbilinear.solvers.base import Solver
from torchbilinear.solvers.conditioning import preconditioned, scaling
from torchbilinear.solvers.conjugate_gradient import Memory, conjugate, fresh_memory
from torchbilinear.solvers.inputs import Inputs
from torchbilinear.solvers.misfit import Reweighted
from torchbilinear.solvers.objective import Objective, Point
from torchbilinear.solvers.state import State

_RENEWALS = (0, 2, 5, 15, 30)
"""The steps at which the weights and the preconditioner are taken from the iterate."""

_SEARCHES = (*_RENEWALS, 1, 3, 4)
"""The steps whose length comes from a Gauss–Newton model along the line."""

_WARY, _REACH = 12, 0.2
"""Before this step, one without a search changes the iterate by at most this share."""

_RISE = (0.4, 5.0)
"""The slope's rise along a step, which is 1 for a perfect one, is trusted within these limits."""


class _Line(NamedTuple):
    """The last step: from `origin`, where f had this `slope`, by `length` times the direction."""

    origin: Tensor
    slope: Tensor
    length: Tensor


class Sprint(Solver):
    """Conjugate gradients that search each line in hindsight, among the unknowns alone.

    A step repeats the last one's length. The gradient at its end shows where the minimum on that
    line lay, and interpolation gives the gradient there. For a quadratic loss this is exact, and it
    halves the passes over the measurements.

    Where each measurement is a product of two numbers, weights even out the rows of the Jacobian.
    They leave an exact solution where it is, and with decorrelated columns they halve the
    iterations. For noisy data, or if a step overshoots, `ConjugateGradient` must finish.
    """

    def __init__(self, max_iter: int, tol: float | None) -> None:
        super().__init__(max_iter, tol=tol, init=Default(Rough()))

    @staticmethod
    def suits(inputs: Inputs) -> bool:
        op = inputs.op
        if op._intensities or isinstance(op, BlindDemixing):
            return True
        return op._split(inputs.y.dtype)[1]._pointwise and not op.ambiguity.swap

    def _start(self, objective: Objective, point: Point) -> State:
        return State(point, (fresh_memory(point), None, None, None))

    def _step(self, objective: Objective, state: State, k: int) -> State:
        point, (memory, line, weights, root) = state
        if k in _RENEWALS:
            weights, root = scaling(objective, point)
        misfit = objective.misfit if weights is None else Reweighted(weights)
        r = point.residual if misfit is None else misfit.derivative(point.residual)
        z, gradient = point.z, objective.pull_back(point, r)
        if k not in _SEARCHES:
            z, gradient, length = _in_hindsight(line, memory, gradient)
        memory = conjugate(gradient, preconditioned(objective, root, gradient), memory)
        direction = memory[0]
        slope = dot(gradient, direction)
        if k in _SEARCHES:
            objective = dataclasses.replace(objective, misfit=misfit)
            point, length = objective.linear_search(point, direction, slope)
        else:
            if k < _WARY:
                length = length.minimum(divide(_REACH * norm(z), norm(direction)))
            point = objective.evaluate(torch.addcmul(z, length, direction))
        return State(point, (memory, _Line(z, slope, length), weights, root))


def _in_hindsight(line: _Line, memory: Memory, end: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The minimum on the last line, its gradient and its step, given the gradient at the end."""
    direction, start, _ = memory
    rise = (line.slope - dot(end, direction)).div_(line.slope).nan_to_num_(1)
    factor = rise.clamp_(*_RISE).reciprocal_()
    length = factor * line.length
    gradient = torch.addcmul(start, factor, end - start)
    return torch.addcmul(line.origin, length, direction), gradient, length

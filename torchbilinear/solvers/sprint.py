"""The first attempt of `solve` where each measurement is a product of two numbers."""

import dataclasses

import torch
from torch import Tensor

from torchbilinear.initializers.default import Default
from torchbilinear.initializers.spectral import Rough
from torchbilinear.linalg.vectors import dot, flatten, relative
from torchbilinear.solvers.base import Solver
from torchbilinear.solvers.conjugate_gradient import conjugate, fresh_memory
from torchbilinear.solvers.inputs import Inputs
from torchbilinear.solvers.misfit import Reweighted
from torchbilinear.solvers.objective import Objective, Point
from torchbilinear.solvers.state import State

_RENEWALS = (0, 3, 8, 30)
"""The steps at which the weights and the preconditioner are taken from the iterate."""


class Sprint(Solver):
    """Conjugate gradients on weighted least squares, with Gauss–Newton step lengths.

    The rows of the Jacobian differ in norm as much as the factors of the products do. Weights that
    even them out save a third of the iterations, and leave an exact solution where it is. For
    noisy data, or if a step overshoots, plain conjugate gradients must finish.
    """

    def __init__(self, max_iter: int, tol: float | None) -> None:
        super().__init__(max_iter, tol=tol, init=Default(Rough()))

    @staticmethod
    def suits(inputs: Inputs) -> bool:
        return inputs.op._split(inputs.y.dtype)[1]._pointwise and not inputs.op.ambiguity.swap

    def _start(self, objective: Objective, point: Point) -> State:
        return State(point, (fresh_memory(point), None, None))

    def _step(self, objective: Objective, state: State, k: int) -> State:
        point, (memory, weights, inverse) = state
        if k in _RENEWALS:
            weights = _even_weights(objective, point)
            inverse = objective.preconditioner(point)(torch.ones_like(point.z.real))
        objective = dataclasses.replace(objective, misfit=Reweighted(weights))
        gradient = objective.gradient(point)
        direction, *_ = memory = conjugate(gradient, inverse * gradient, memory)
        point = objective.linear_search(point, direction, dot(gradient, direction))
        return State(point, (memory, weights, inverse))


def _even_weights(objective: Objective, point: Point) -> Tensor:
    """1/(0.1 + leverage + |y|), each term of mean 1. |y| guards against a wrong iterate."""
    energies = objective.core._energies(point.features)
    assert energies is not None
    total = 0.1 + relative(objective.y.abs())
    # A row's entries for h are as large as its factor from x, and the other way round.
    for energy, size in zip(reversed(energies), objective.layout.sizes, strict=True):
        share = size / sum(objective.layout.sizes)
        total = total.add(relative(flatten(energy, len(objective.y_shape))), alpha=share)
    return relative(total.reciprocal())

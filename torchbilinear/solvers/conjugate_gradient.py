"""Nonlinear conjugate gradients with an exact line search."""

from typing import Unpack

import torch

from torchbilinear.linalg.vectors import divide, dot
from torchbilinear.solvers.base import Options, Solver
from torchbilinear.solvers.loop import State
from torchbilinear.solvers.objective import Objective, Point


class ConjugateGradient(Solver):
    """Preconditioned Polak–Ribière conjugate gradients: the first choice, with no step to tune.

    With g the gradient and p = g/curvature, the direction is d ← β·d − p for
    β = max(0, ⟨p, g − g_old⟩/⟨p_old, g_old⟩), and the step along it is exact. An iteration costs
    one application and one adjoint of each linear map. The arguments are those of `Solver`.
    """

    def __init__(self, max_iter: int = 1000, **options: Unpack[Options]) -> None:
        super().__init__(max_iter, **options)

    def _start(self, objective: Objective, point: Point) -> State:
        zero = torch.zeros_like(point.z)
        return State(point, (zero, zero, dot(zero, zero)))

    def _step(self, objective: Objective, state: State, k: int) -> State:
        point, (direction, old_gradient, old_energy) = state
        gradient = objective.gradient(point)
        preconditioned = objective.preconditioner(point)(gradient)
        energy = dot(preconditioned, gradient)
        beta = divide(energy - dot(preconditioned, old_gradient), old_energy).clamp_min(0)
        direction = torch.addcmul(-preconditioned, beta, direction)
        point = objective.line_search(point, direction, dot(gradient, direction))
        return State(point, (direction, gradient, energy))

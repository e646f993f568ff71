"""The finish of `solve` for small problems too ill-conditioned for conjugate gradients."""

import dataclasses
import math

import torch
from torch import Tensor

from torchbilinear.linalg.vectors import as_real, divide, dot, epsilon, like_vector, sqrt
from torchbilinear.solvers.base import Solver
from torchbilinear.solvers.inputs import Inputs
from torchbilinear.solvers.monitor import Pace, Stopping
from torchbilinear.solvers.objective import Objective
from torchbilinear.solvers.state import State

_MOST_WORK = 2e8
"""Rows times squared columns of the largest system that is factorised."""

_DAMPING, _LEAST_DAMPING = 1.0, 100
"""The root of the damping, in units of the relative residual and of the machine epsilon."""


class DenseGaussNewton(Solver):
    """Levenberg–Marquardt steps from a QR factorisation of the Jacobian, with an exact search.

    QR does not square the condition number, so it gets all that single precision allows. By
    default it goes on to rounding level, as the error is here a large multiple of the residual.
    """

    def __init__(self, max_iter: int, tol: float | None) -> None:
        super().__init__(max_iter, tol=tol, patience=3, loss="squares")

    @staticmethod
    def suits(inputs: Inputs) -> bool:
        op, dtype = inputs.op, inputs.y.dtype
        width = 1 + (dtype.is_complex or op._dtype_of("x", dtype).is_complex)
        columns = width * sum(map(math.prod, op._shapes.values()))
        rows = (1 + dtype.is_complex) * math.prod(op.y_shape) + columns
        return rows * columns**2 <= _MOST_WORK and not op._is_opaque

    def _stopping(self, inputs: Inputs, budget: int | Tensor, pace: Pace | None) -> Stopping:
        stopping = super()._stopping(inputs, budget, pace)
        if self.tol is not None:
            return stopping
        return dataclasses.replace(stopping, target=min(stopping.target, 2e-7), thorough=False)

    def _step(self, objective: Objective, state: State, k: int) -> State:
        point = state.point
        scale = divide(1, sqrt(objective.layout.pack(objective.curvature(point))))
        scale = scale.repeat_interleave(1 + point.z.is_complex(), -1)
        transposed, r = objective.jacobian(point), as_real(point.residual)
        root = _DAMPING * objective.relative_residual(point) + _LEAST_DAMPING * epsilon(r)
        # The last column of the triangle of [J, −r; root·I, 0] is the rotated right-hand side.
        data = torch.cat([scale.unsqueeze(-1) * transposed, -r.unsqueeze(-2)], -2)
        ridge = torch.eye(data.shape[-2], scale.shape[-1], dtype=r.dtype, device=r.device)
        system = torch.cat([data, root.unsqueeze(-1) * ridge], -1).mT
        triangle = torch.linalg.qr(system, mode="r").R[..., :-1, :]
        step = torch.linalg.solve_triangular(triangle[..., :-1], triangle[..., -1:], upper=True)
        step = scale * step.squeeze(-1)
        slope = dot(r, (step.unsqueeze(-2) @ transposed).squeeze(-2))
        direction = like_vector(step, point.z)
        return State(objective.evaluate(objective.line_search(point, direction, slope).z))

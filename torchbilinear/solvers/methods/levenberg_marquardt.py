"""The finish of `solve` for small problems too ill-conditioned for conjugate gradients."""

import torch

from torchbilinear.linalg.portable import factorise
from torchbilinear.linalg.vectors import as_real, divide, dot, epsilon, like_vector, sqrt
from torchbilinear.operators.base import space_of
from torchbilinear.solvers.base import Objective, Solver, State
from torchbilinear.solvers.inputs import Inputs
from torchbilinear.solvers.objective.jacobian import jacobian_shape, transposed_jacobian

_MOST_WORK = 2e8
"""Rows times squared columns of the largest system that is factorised."""

_MOST_ENTRIES = 2**25
"""The entries of all the systems that are held in memory together."""

_DAMPING, _LEAST_DAMPING = 1.0, 100
"""The root of the damping, in units of the relative residual and of the machine epsilon."""


def samples_at_once(inputs: Inputs) -> int:
    """How many samples `LevenbergMarquardt` may take together; 0 if even one is too large."""
    rows, columns = jacobian_shape(inputs)
    entries = (rows + columns) * columns
    if entries * columns > _MOST_WORK or space_of(inputs.op).is_shared:
        return 0
    return _MOST_ENTRIES // entries


class LevenbergMarquardt(Solver):
    """Damped Gauss–Newton steps (Levenberg, 1944; Marquardt, 1963) from the dense Jacobian.

    Its QR factorisation does not square the condition number, so it gets all that single precision
    allows. Each step ends with an exact search.
    """

    def update(self, objective: Objective, state: State, k: int) -> State:
        point, r = state.point, as_real(state.point.residual)
        scale = divide(1, sqrt(objective.pack(objective.curvature(point))))
        scale = scale.repeat_interleave(1 + point.z.is_complex(), -1)
        transposed = transposed_jacobian(objective, point)
        root = _DAMPING * objective.relative_residual(point) + _LEAST_DAMPING * epsilon(r)
        # The last column of the triangle of [J, −r; root·I, 0] is the rotated right-hand side.
        data = torch.cat([scale.unsqueeze(-1) * transposed, -r.unsqueeze(-2)], -2)
        ridge = torch.eye(data.shape[-2], scale.shape[-1], dtype=r.dtype, device=r.device)
        system = torch.cat([data, root.unsqueeze(-1) * ridge], -1).mT
        triangle = factorise(torch.linalg.qr, system, mode="r")[1][..., :-1, :]
        step = factorise(
            torch.linalg.solve_triangular, triangle[..., :-1], triangle[..., -1:], upper=True
        )
        step = scale * step.squeeze(-1)
        slope = dot(r, (step.unsqueeze(-2) @ transposed).squeeze(-2))
        direction = like_vector(step, point.z)
        return State(objective.evaluate(objective.line_search(point, direction, slope).z))

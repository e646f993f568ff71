"""Alternating least squares."""

from typing import Unpack

from torchbilinear.solvers.base import Options
from torchbilinear.solvers.linearised import LinearisedSolver
from torchbilinear.solvers.objective import Objective
from torchbilinear.solvers.state import State


class AlternatingLeastSquares(LinearisedSolver):
    """Each iteration solves the linear problem for h with x held, and then the one for x.

    Args:
        inner_iter: The most conjugate-gradient steps for each linear problem.
        inner_tol: The relative residual at which those stop.

    The other arguments are those of `Solver`.
    """

    def __init__(
        self,
        max_iter: int = 500,
        *,
        inner_iter: int = 10,
        inner_tol: float = 0.1,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(max_iter, inner_iter, inner_tol, **options)

    def _step(self, objective: Objective, state: State, k: int) -> State:
        point = state.point
        for name in objective.layout.names:
            point = self._linear_step(objective, point, moving=[name])
        return State(point)

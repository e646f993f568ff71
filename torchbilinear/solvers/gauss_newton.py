"""The regularised Gauss–Newton method."""

from typing import Unpack

from torchbilinear import _checks as checks
from torchbilinear.linalg.vectors import norm
from torchbilinear.solvers.base import Options
from torchbilinear.solvers.linearised import LinearisedSolver
from torchbilinear.solvers.objective import Objective
from torchbilinear.solvers.state import State


class GaussNewton(LinearisedSolver):
    """Each step solves (JᴴJ + λH + μC)·d = −gradient, then searches exactly along d.

    J is the Jacobian of the operator and C its curvature. The damping μ keeps the system regular
    along the scale ambiguity, and fades with the residual. With `penalty=Geometric(...)` this is
    the iteratively regularised Gauss–Newton method, for ill-posed problems.

    Args:
        inner_iter: The most conjugate-gradient steps for each linear system.
        inner_tol: The relative residual at which those stop.
        damping: μ, in units of the relative residual.

    The other arguments are those of `Solver`.
    """

    def __init__(
        self,
        max_iter: int = 100,
        *,
        inner_iter: int = 20,
        inner_tol: float = 0.1,
        damping: float = 0.01,
        **options: Unpack[Options],
    ) -> None:
        options.setdefault("patience", 3)
        super().__init__(max_iter, inner_iter, inner_tol, **options)
        self.damping = checks.number(damping, "damping")

    def _step(self, objective: Objective, state: State, k: int) -> State:
        damping = self.damping * norm(state.point.residual) / objective.y_norm
        return State(self._linear_step(objective, state.point, damping=damping))

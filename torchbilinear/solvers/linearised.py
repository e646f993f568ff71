"""The step that Gauss–Newton and alternating least squares share."""

from collections.abc import Collection
from typing import Unpack

from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear.linalg.krylov import conjugate_gradient
from torchbilinear.solvers.base import Options, Solver
from torchbilinear.solvers.objective import Objective, Point


class LinearisedSolver(Solver):
    """A method that solves linear least-squares problems by inner conjugate gradients."""

    def __init__(
        self, max_iter: int, inner_iter: int, inner_tol: float, **options: Unpack[Options]
    ) -> None:
        super().__init__(max_iter, **options)
        self.inner_iter = checks.count(inner_iter, "inner_iter")
        self.inner_tol = checks.number(inner_tol, "inner_tol", below=1)

    def _linear_step(
        self,
        objective: Objective,
        point: Point,
        moving: Collection[str] | None = None,
        damping: Tensor | None = None,
    ) -> Point:
        """Solve (JᴴJ + λH + diag(damping))·d = −gradient, and search exactly along d."""
        gradient = objective.gradient(point, moving)

        def apply(direction: Tensor) -> Tensor:
            image = objective.gauss_newton(point, direction, moving)
            return image if damping is None else image.addcmul(damping, direction)

        direction, _ = conjugate_gradient(
            apply,
            -gradient,
            steps=self.inner_iter,
            tol=self.inner_tol,
            precondition=objective.preconditioner(point),
            stop_early=self.tol != 0 and checks.has_values(gradient),
        )
        return objective.line_search(point, direction, gradient, moving)

"""The method with which `solve` finishes small problems."""

from torchbilinear.linalg.vectors import dot
from torchbilinear.solvers.base import Objective, Point, Solver, State
from torchbilinear.solvers.methods.conjugate_gradient import conjugate, fresh_memory
from torchbilinear.solvers.objective.jacobian import cholesky_near

_STEPS_PER_FACTORISATION = 10
"""A factorisation costs about as much as this many steps."""


class DenseConjugateGradient(Solver):
    """Conjugate gradients for least squares, preconditioned by the Cholesky factor of JᵀJ.

    Near a minimum the first step is nearly the Gauss–Newton step, and two or three suffice.
    """

    def init_state(self, objective: Objective, point: Point) -> State:
        return State(point, (fresh_memory(point), None))

    def update(self, objective: Objective, state: State, k: int) -> State:
        point, (memory, factor) = state
        if k in (2, 5) or k % _STEPS_PER_FACTORISATION == 0:
            factor = cholesky_near(objective, point)
        gradient = objective.gradient(point)
        direction, *_ = memory = conjugate(gradient, factor.solve(gradient), memory)
        point = objective.line_search(point, direction, dot(gradient, direction))
        return State(point, (memory, factor))

"""The hooks through which the loop runs a method."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchbilinear.linalg.module import Recorded
from torchbilinear.solvers import schedules
from torchbilinear.solvers.driver.state import State, where
from torchbilinear.solvers.objective import Objective, Point
from torchbilinear.solvers.solution import Solution


class Method(Recorded):
    """The part of `Solver` that the loop knows."""

    max_iter: int
    init: Callable[..., Any]
    penalty: schedules.Schedule

    #: Whether the method minimises something of its own, so that its last iterate is its best.
    convex = False

    #: Whether `update` holds a prior of its own, so that the residual does not judge its answer.
    regularises = False

    #: Whether `update` applies the call's priors itself. The loop then does so only at the end.
    handles_priors = False

    def init_state(self, objective: Objective, point: Point) -> State:
        """The state before the first update; by default the start, with no memory."""
        return State(point)

    def update(self, objective: Objective, state: State, k: int) -> State:
        """Iteration k = 0, 1, … for all samples. It must not change its arguments or the solver."""
        raise NotImplementedError(f"{type(self).__name__} must define update(objective, state, k)")

    def penalty_at(self, k: int) -> float | Tensor:
        """The relative penalty λ of iteration k. No sample stalls until it has its last value."""
        return schedules.at(self.penalty, k)

    def freeze(self, moved: Tensor, new: State, old: State) -> State:
        """The new state for the samples that `moved` (..., 1), and the old one for the others."""
        return where(moved, new, old)

    def finish(self, objective: Objective, state: State, solution: Solution) -> Solution:
        """What the call returns, given each sample's last state; by default the solution."""
        return solution


def needs_last_state(method: Method) -> bool:
    return type(method).finish is not Method.finish

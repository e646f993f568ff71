"""Gradient descent, with a given step or an exact one."""

from typing import Literal, Unpack

import torch

from torchbilinear import _checks as checks
from torchbilinear.linalg.vectors import dot
from torchbilinear.solvers import schedules
from torchbilinear.solvers.base import Options, Solver
from torchbilinear.solvers.objective import Objective, Point
from torchbilinear.solvers.state import State


class GradientDescent(Solver):
    """z ← z + v with v ← momentum·v − step·gradient/curvature, for z = (h, x).

    Dividing by the curvature makes the step independent of the data's units; about 0.3 is safe.

    Args:
        step: A number, a function of the iteration such as `Ramp()`, or "exact" for a line search.
        momentum: A number in [0, 1), or a function of the iteration.

    An `nn.Parameter` given for either is trained. The other arguments are those of `Solver`.
    """

    def __init__(
        self,
        max_iter: int = 2000,
        *,
        step: schedules.Schedule | Literal["exact"] = "exact",
        momentum: schedules.Schedule = 0.0,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(max_iter, **options)
        self.step = (
            checks.choice(step, "step, if not a number or a function,", ("exact",))
            if isinstance(step, str)
            else schedules.checked(step, "step", positive=True)
        )
        self.momentum = schedules.checked(momentum, "momentum", below=1)

    def _start(self, objective: Objective, point: Point) -> State:
        return State(point, (torch.zeros_like(point.z),))

    def _separable(self, state: State) -> bool:
        # A user's schedule may give each sample a value of its own.
        rules = (rule for rule in (self.step, self.momentum) if callable(rule))
        shipped = all(isinstance(rule, schedules.Ramp | schedules.Geometric) for rule in rules)
        return shipped and super()._separable(state)

    def _step(self, objective: Objective, state: State, k: int) -> State:
        point, (velocity,) = state
        gradient = objective.gradient(point)
        preconditioned = objective.preconditioner(point)(gradient)
        velocity = schedules.at(self.momentum, k) * velocity
        if isinstance(self.step, str):
            velocity = velocity - preconditioned
            point = objective.line_search(point, velocity, dot(gradient, velocity))
            return State(point, (velocity,))
        velocity = velocity - schedules.at(self.step, k) * preconditioned
        return State(objective.moved(point, velocity), (velocity,))

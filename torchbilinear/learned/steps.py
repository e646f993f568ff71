"""Gradient descent with learned steps."""

import math
from typing import Unpack

import torch
from torch import Tensor, nn

from torchbilinear import _checks as checks
from torchbilinear.solvers.base import Backward, Options, Solver
from torchbilinear.solvers.objective import Objective, Point
from torchbilinear.solvers.state import State


class LearnedSolver(Solver):
    """A solver of fixed depth, with parameters for each layer."""

    def __init__(self, layers: int, **options: Unpack[Options]) -> None:
        options["tol"] = options.get("tol") or 0
        super().__init__(checks.count(layers, "layers"), **options)

    def schedules(self) -> dict[str, Tensor]:
        """What has been learned, by name: one value for each layer."""
        raise NotImplementedError

    def _checked_backward(self, backward: Backward) -> Backward:
        if backward == "implicit":
            raise ValueError(
                'backward must be "unrolled" or "checkpoint" for a learned solver, as implicit '
                "gradients do not reach its steps"
            )
        return super()._checked_backward(backward)

    @staticmethod
    def _per_entry(objective: Objective, values: Tensor) -> Tensor:
        """The values (2,) for h and x, repeated over each free factor's entries (n,)."""
        by_name = dict(zip("hx", values.to(objective.y.real.dtype).unbind(), strict=True))
        shapes = objective.layout.shapes
        return torch.cat([by_name[name].expand(math.prod(shapes[name])) for name in shapes])


class LearnedSteps(LearnedSolver):
    """`GradientDescent` with a step and a momentum for each layer k and each factor.

    That is z ← z + v with v ← momentum[k]·v − step[k]·gradient/curvature.

    Args:
        layers: The depth.
        step, momentum: Where training starts.
        learn_momentum: False keeps the momentum as given.

    The other arguments are those of `Solver`.
    """

    def __init__(
        self,
        layers: int = 15,
        *,
        step: float = 0.25,
        momentum: float = 0.0,
        learn_momentum: bool = True,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(layers, **options)
        self.first_step = checks.number(step, "step", positive=True)
        self.first_momentum = checks.number(momentum, "momentum", below=1)
        self.log_step = nn.Parameter(torch.zeros(layers, 2))
        self.extra_momentum = nn.Parameter(torch.zeros(layers, 2), requires_grad=learn_momentum)

    def schedules(self) -> dict[str, Tensor]:
        steps = self.first_step * self.log_step.exp()
        return by_factor(step=steps, momentum=self.first_momentum + self.extra_momentum)

    def _start(self, objective: Objective, point: Point) -> State:
        return State(point, (torch.zeros_like(point.z),))

    def _step(self, objective: Objective, state: State, k: int) -> State:
        point, (velocity,) = state
        step = self.first_step * self._per_entry(objective, self.log_step.select(0, k).exp())
        momentum = self.first_momentum + self._per_entry(
            objective, self.extra_momentum.select(0, k)
        )
        descent = objective.preconditioner(point)(objective.gradient(point))
        velocity = momentum * velocity - step * descent
        return State(objective.moved(point, velocity), (velocity,))


def by_factor(**tables: Tensor) -> dict[str, Tensor]:
    """Each table (layers, 2) as one schedule for h and one for x."""
    return {
        f"{name}_{factor}": column
        for name, table in tables.items()
        for factor, column in zip("hx", table.detach().unbind(1), strict=True)
    }

"""The projected gradient descent of Cambareri and Jacques."""

from typing import Unpack

from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear.initializers import BackProjection
from torchbilinear.linalg.vectors import divide, dot, flatten, spread
from torchbilinear.priors import BoundedGains
from torchbilinear.solvers.base import Options, Solver
from torchbilinear.solvers.objective import Objective, Point
from torchbilinear.solvers.state import State


def blind_calibration(
    deviation: float | None = None,
    *,
    step: float | None = None,
    max_iter: int = 10_000,
    **options: Unpack[Options],
) -> Solver:
    """Blind calibration (Cambareri and Jacques, 2016), from the `BackProjection` start.

    x and the gains h step at once along their gradients of f = ‖op(h, x) − y‖²/2mp. The gains'
    gradient has its mean removed, so their mean stays 1.

    Args:
        deviation: ρ, to project the gains onto `BoundedGains(ρ)` after each step. The paper needs
            that for its proof, and finds that it can be left out.
        step: None takes an exact line search for each factor. A number μ takes the fixed steps μ
            for x and μ·m/‖x₀‖² for h.
    """
    options.setdefault("init", BackProjection())
    options.setdefault("patience", None)
    return ProjectedDescent(max_iter, deviation, step, **options)


class ProjectedDescent(Solver):
    """The solver behind `blind_calibration`."""

    def __init__(
        self, max_iter: int, deviation: float | None, step: float | None, **options: Unpack[Options]
    ) -> None:
        super().__init__(max_iter, **options)
        self.gains = None if deviation is None else BoundedGains(deviation)
        self.step = None if step is None else checks.number(step, "step", positive=True)

    def _start(self, objective: Objective, point: Point) -> State:
        if self.step is None:
            return State(point)
        factors, shapes = objective.factors(point.z), objective.op._shapes
        curvature = objective.curvature(point)
        # That of x is mp at the start, h = 1, for unit variances and the user's units.
        h, x = (flatten(factors[name], len(shapes[name])) for name in "hx")
        count = flatten(curvature["x"], len(shapes["x"])).mean(-1, keepdim=True)
        steps = {
            "x": divide(self.step, count),
            "h": divide(self.step * dot(h, h), count * dot(x, x)),
        }
        return State(point, tuple(steps[name] for name in objective.layout.names))

    def _step(self, objective: Objective, state: State, k: int) -> State:
        point, layout = state.point, objective.layout
        gradients, moves = layout.unpack(objective.gradient(point)), {}
        for i, (name, g) in enumerate(gradients.items()):
            ndim = len(layout.shapes[name])
            if name == "h":
                g = g - spread(flatten(g, ndim).mean(-1, keepdim=True), ndim)
            direction = -layout.pack({name: g}).to(point.z.dtype)
            if self.step is None:
                moves[name] = objective.line_search(
                    point, direction, -dot(direction, direction), [name]
                )
            else:
                moves[name] = point._replace(z=point.z + state.memory[i] * direction)
        blocks = {name: layout.unpack(moved.z)[name] for name, moved in moves.items()}
        known = {} if self.step else {name: moved.features[name] for name, moved in moves.items()}
        if self.gains is not None and "h" in blocks:
            blocks["h"] = self._projected(objective, blocks["h"])
            known.pop("h", None)
        return State(objective.evaluate(layout.pack(blocks), known), state.memory)

    def _projected(self, objective: Objective, h: Tensor) -> Tensor:
        assert self.gains is not None
        shape, unit = objective.op._shapes["h"], objective.regularisation.unit
        return (self.gains(flatten(h, len(shape)) * unit) / unit).reshape(h.shape)

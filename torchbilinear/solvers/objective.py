"""The loss that solvers minimise, with its gradient and its exact line search."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilinear.linalg.maps import LinearMap
from torchbilinear.linalg.vectors import divide, dot, epsilon, flatten, spread, unflatten
from torchbilinear.operators.base import BilinearOperator, Curvature
from torchbilinear.solvers.layout import Blocks, Layout
from torchbilinear.solvers.quartic import nearest_minimum
from torchbilinear.solvers.regularisation import Regularisation


class Point(NamedTuple):
    """An iterate z (..., n), with left(h), right(x) and the residual op(h, x) − y (..., M)."""

    z: Tensor
    features: Blocks
    residual: Tensor


@dataclass(frozen=True, eq=False)
class Objective:
    """f(z) = ½‖core(left(h), right(x)) − y‖² + regularisation, over the free factors z.

    `moving`, wherever it appears, restricts the work to some of the free factors.
    """

    maps: dict[str, LinearMap]
    core: BilinearOperator
    y: Tensor
    y_norm: Tensor
    y_shape: tuple[int, ...]
    layout: Layout
    fixed: Blocks
    fixed_features: Blocks
    estimate_curvature: Curvature
    regularisation: Regularisation

    def factors(self, z: Tensor) -> Blocks:
        return self.fixed | self.layout.unpack(z)

    def evaluate(self, z: Tensor) -> Point:
        features = self._embed(z)
        return Point(z, features, self._measure(self.fixed_features | features) - self.y)

    def relative_residual(self, point: Point) -> Tensor:
        residual = point.residual.detach()
        return dot(residual, residual).sqrt() / self.y_norm.detach()

    def smooth_gradient(self, point: Point, moving: Collection[str] | None = None) -> Tensor:
        """Jᴴr plus the penalty's gradient."""
        gradient = self._add_penalty(self._pull_back(point, point.residual, moving), point.z)
        return self.restrict(gradient, moving)

    def gradient(self, point: Point) -> Tensor:
        """The gradient of f; under a proximal prior, the gradient mapping."""
        gradient, regularisation = self.smooth_gradient(point), self.regularisation
        if not regularisation.proximal:
            return gradient
        stiffness = regularisation.stiffness(self.curvature(point))
        return regularisation.gradient_mapping(point.z, gradient, stiffness)

    def curvature(self, point: Point) -> Blocks:
        """An estimate of the diagonal of JᴴJ."""
        factors = self.factors(point.z)
        return dict(zip("hx", self.estimate_curvature(factors["h"], factors["x"]), strict=True))

    def preconditioner(self, point: Point) -> Callable[[Tensor], Tensor]:
        return self.regularisation.preconditioner(self.curvature(point))

    def gauss_newton(
        self, point: Point, direction: Tensor, moving: Collection[str] | None = None
    ) -> Tensor:
        """(JᴴJ + λH)·direction."""
        change = self._first_order(point, self._embed(direction, moving))
        return self._add_penalty(self._pull_back(point, change, moving), direction)

    def line_search(
        self,
        point: Point,
        direction: Tensor,
        slope: Tensor,
        moving: Collection[str] | None = None,
        longest: float | None = None,
    ) -> Point:
        """The first minimum of f along `direction`, where the residual is r + t·u + t²·v.

        `slope` is f's derivative at t = 0, and `longest` limits t. Features and residual are
        carried along the line, so the maps run only on the direction.
        """
        shifts = self._embed(direction, moving)
        u = self._first_order(point, shifts)
        a = dot(u, u)
        if self.regularisation.weight is not None:
            a = a + dot(direction, self.regularisation.penalty_gradient(direction))
        # A step that changes the measurements by less than rounding has only noise for a gradient.
        t = divide(-slope, a * (slope * slope > a * (epsilon(a) * self.y_norm) ** 2))
        v = self._measure(shifts) if len(shifts) == 2 else None
        if v is not None:
            t = nearest_minimum(t, a, dot(point.residual, v), dot(u, v), dot(v, v))
        if longest is not None:
            t = t.clamp_max(longest)
        if v is not None:
            u = torch.addcmul(u, t, v)
        moved = {
            name: torch.addcmul(point.features[name], spread(t, len(self.maps[name].out_shape)), d)
            for name, d in shifts.items()
        }
        z, residual = torch.addcmul(point.z, t, direction), torch.addcmul(point.residual, t, u)
        return Point(z, point.features | moved, residual)

    def _embed(self, z: Tensor, moving: Collection[str] | None = None) -> Blocks:
        blocks = self.layout.unpack(z)
        return {name: self.maps[name].forward(blocks[name]) for name in moving or blocks}

    def _measure(self, features: Blocks) -> Tensor:
        return flatten(self.core.forward(features["h"], features["x"]), len(self.y_shape))

    def _first_order(self, point: Point, shifts: Blocks) -> Tensor:
        """J·direction, from the direction's features."""
        features = self.fixed_features | point.features
        if len(shifts) == 1:
            return self._measure(features | shifts)
        change = self.core._differential(features["h"], features["x"], shifts["h"], shifts["x"])
        return flatten(change, len(self.y_shape))

    def _pull_back(self, point: Point, r: Tensor, moving: Collection[str] | None) -> Tensor:
        """Jᴴr."""
        features = self.fixed_features | point.features
        lifted = self.core.lifted_adjoint(unflatten(r, self.y_shape))
        actions = {"h": (lifted.to_h, "x"), "x": (lifted.to_x, "h")}
        blocks = {}
        for name in moving or self.layout.names:
            action, other = actions[name]
            blocks[name] = self.maps[name].adjoint(action(features[other]))
        return self.layout.pack(blocks).to(point.z.dtype)

    def _add_penalty(self, total: Tensor, z: Tensor) -> Tensor:
        if self.regularisation.weight is None:
            return total
        return total + self.regularisation.penalty_gradient(z)

    def restrict(self, vector: Tensor, moving: Collection[str] | None) -> Tensor:
        if moving is None:
            return vector
        blocks = self.layout.unpack(vector)
        return self.layout.pack({name: blocks[name] for name in moving}).to(vector.dtype)

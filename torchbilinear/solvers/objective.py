"""The loss that solvers minimise, with its gradient and its exact line search."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilinear.linalg.maps import LinearMap
from torchbilinear.linalg.vectors import (
    as_real,
    divide,
    dot,
    epsilon,
    flatten,
    like_vector,
    norm,
    spread,
    unflatten,
)
from torchbilinear.operators.base import Blocks, Curvature, Inverse, Operator
from torchbilinear.solvers.layout import Layout
from torchbilinear.solvers.misfit import Misfit, Reweighted
from torchbilinear.solvers.quartic import nearest_minimum
from torchbilinear.solvers.regularisation import Regularisation


class Point(NamedTuple):
    """An iterate z (..., n), with left(h), right(x) and the residual op(h, x) − y (..., M).

    `carried` says that those were updated along a line, and so gather rounding errors.
    """

    z: Tensor
    features: Blocks
    residual: Tensor
    carried: bool = False


@dataclass(frozen=True, eq=False)
class Objective:
    """f(z) = ½‖core(left(h), right(x)) − y‖² + regularisation, over the free factors z.

    A `misfit` takes the place of the squared norm. `moving`, wherever it appears, restricts the
    work to some of the free factors.
    """

    op: Operator
    maps: dict[str, LinearMap]
    core: Operator
    y: Tensor
    y_norm: Tensor
    y_shape: tuple[int, ...]
    misfit: Misfit | Reweighted | None
    layout: Layout
    fixed: Blocks
    fixed_features: Blocks
    estimate_curvature: Curvature
    inverses: Callable[[Blocks], dict[str, Inverse]]
    regularisation: Regularisation

    def factors(self, z: Tensor) -> Blocks:
        return self.fixed | self.layout.unpack(z)

    def evaluate(self, z: Tensor, known: Blocks | None = None) -> Point:
        """The point z. `known` holds those of its features that are at hand."""
        known = known or {}
        missing = [name for name in self.layout.names if name not in known]
        features = known | self._embed(z, missing) if missing else known
        return Point(z, features, self._measure(self.fixed_features | features) - self.y)

    def admissible(self, z: Tensor) -> Tensor:
        """z through the priors. −z fits the data as well, and is taken if it suits them better."""
        regularisation = self.regularisation
        kept = regularisation.apply_priors(z)
        if self.fixed or regularisation.proximal.keys() != regularisation.priors.keys():
            return kept
        flipped = regularisation.apply_priors(-z)
        return torch.where(norm(flipped + z) < norm(kept - z), flipped, kept)

    def moved(self, point: Point, step: Tensor) -> Point:
        """The point z + step. Under priors it is left to the loop to evaluate, after them."""
        z = point.z + step
        return point._replace(z=z) if self.regularisation.priors else self.evaluate(z)

    def relative_residual(self, point: Point) -> Tensor:
        if point.residual.requires_grad:
            return norm(point.residual.detach()) / self.y_norm.detach()
        return norm(point.residual) / self.y_norm

    def smooth_gradient(self, point: Point, moving: Collection[str] | None = None) -> Tensor:
        """Jᴴr plus the penalty's gradient."""
        r = point.residual if self.misfit is None else self.misfit.derivative(point.residual)
        gradient = self._add_penalty(self.pull_back(point, r, moving), point.z)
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
        estimates = self.estimate_curvature(*(factors[name] for name in self.op._shapes))
        return dict(zip(self.op._shapes, estimates, strict=True))

    def preconditioner(
        self, point: Point, curvature: Blocks | None = None
    ) -> Callable[[Tensor], Tensor]:
        inverses = self.inverses(self.fixed_features | point.features)
        return self.regularisation.preconditioner(curvature or self.curvature(point), inverses)

    def gauss_newton(
        self, point: Point, direction: Tensor, moving: Collection[str] | None = None
    ) -> Tensor:
        """(JᴴJ + λH)·direction."""
        change = self._weighted(point, self._first_order(point, self._embed(direction, moving)))
        return self._add_penalty(self.pull_back(point, change, moving), direction)

    def jacobian(self, point: Point) -> Tensor:
        """Jᵀ (..., n, M) as a real matrix, in which complex entries count twice."""
        z = as_real(point.z)
        eye = torch.eye(z.shape[-1], dtype=z.dtype, device=z.device)
        directions = like_vector(eye.view(len(eye), *[1] * (z.ndim - 1), -1), point.z)
        return as_real(self._first_order(point, self._embed(directions))).movedim(0, -2)

    def line_search(
        self,
        point: Point,
        direction: Tensor,
        slope: Tensor,
        moving: Collection[str] | None = None,
        longest: float | None = None,
        stretch: Tensor | None = None,
    ) -> Point:
        """The first minimum of f along `direction`, where the residual is r + t·u + t²·v.

        `slope` is f's derivative at t = 0, `longest` limits t, and `stretch` multiplies it.
        Features and residual are carried along the line, so the maps run only once.
        """
        shifts = self._embed(direction, moving)
        u = self._first_order(point, shifts)
        v = self._measure(shifts) if len(shifts) == len(self.op._shapes) else None
        a = dot(u, self._weighted(point, u))
        bend: Tensor | float | None = 0.0 if self.regularisation.priors else None
        if self.regularisation.weight is not None:
            bend = dot(direction, self.regularisation.penalty_gradient(direction))
            a = a + bend
        # A step that changes the measurements by less than rounding has only noise for a gradient.
        t = divide(-slope, a * (slope * slope > a * (epsilon(a) * self.y_norm) ** 2))
        if self.misfit is not None:
            t = self.misfit.refined(t, (point.residual, u, v), slope, a, bend)
        elif v is not None:
            t = nearest_minimum(t, a, dot(point.residual, v), dot(u, v), dot(v, v))
        if longest is not None:
            t = t.clamp_max(longest)
        if stretch is not None:
            t = t * stretch
        if v is not None:
            u = torch.addcmul(u, t, v)
        z, residual = torch.addcmul(point.z, t, direction), torch.addcmul(point.residual, t, u)
        return Point(z, self._carried(point, t, shifts), residual, carried=True)

    def linear_search(self, point: Point, direction: Tensor, slope: Tensor) -> tuple[Point, Tensor]:
        """The minimum along `direction` for the residual r + t·u, and its t. It may overshoot."""
        shifts = self._embed(direction)
        u = self._first_order(point, shifts)
        t = divide(-slope, dot(u, self._weighted(point, u)))
        z = torch.addcmul(point.z, t, direction)
        return self.evaluate(z, self._carried(point, t, shifts))._replace(carried=True), t

    def _carried(self, point: Point, t: Tensor, shifts: Blocks) -> Blocks:
        return point.features | {
            name: torch.addcmul(point.features[name], spread(t, len(self.maps[name].out_shape)), d)
            for name, d in shifts.items()
        }

    def _embed(self, z: Tensor, moving: Collection[str] | None = None) -> Blocks:
        blocks = self.layout.unpack(z)
        return {
            name: self.maps[name].forward(blocks[name])
            for name in (blocks if moving is None else moving)
        }

    def _measure(self, features: Blocks) -> Tensor:
        return flatten(self.core._measure(features), len(self.y_shape))

    def _first_order(self, point: Point, shifts: Blocks) -> Tensor:
        """J·direction, from the direction's features."""
        change = self.core._differential(self.fixed_features | point.features, shifts)
        return flatten(change, len(self.y_shape))

    def _weighted(self, point: Point, change: Tensor) -> Tensor:
        return change if self.misfit is None else self.misfit.weight(point.residual) * change

    def pull_back(self, point: Point, r: Tensor, moving: Collection[str] | None = None) -> Tensor:
        """Jᴴr."""
        features, r = self.fixed_features | point.features, unflatten(r, self.y_shape)
        inner = self.core._transposed(features, r, moving or self.layout.names)
        blocks = {name: self.maps[name].adjoint(z) for name, z in inner.items()}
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

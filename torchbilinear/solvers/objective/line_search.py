"""The objective along a line."""

import torch
from torch import Tensor

from torchbilinear.linalg.vectors import divide, dot, epsilon, spread
from torchbilinear.solvers.objective.data_term import BoundLoss, Parabola, Squares
from torchbilinear.solvers.objective.regularisation import Regularisation
from torchbilinear.solvers.objective.residuals import Point, Residuals


class Line:
    """The points z + t·direction, whose residuals are r + t·u + t²·v. Every t is (..., 1).

    The features are carried along the line, so the linear maps run only once. For an operator of a
    higher degree, the parabola is the one through the Gauss–Newton step.
    """

    def __init__(
        self,
        residuals: Residuals,
        data_term: Squares | BoundLoss,
        regularisation: Regularisation,
        point: Point,
        direction: Tensor,
        bend: Tensor | None = None,
    ) -> None:
        self.residuals, self.data_term = residuals, data_term
        self.point, self.direction, self.shifts = point, direction, residuals.embed(direction)
        self.u = residuals.jvp(point, self.shifts)
        self.v: Tensor | None = None
        self.exact = residuals.core.traits.degree == 2
        self.curved = len(self.shifts) == len(residuals.maps) or not self.exact
        #: The second derivative of the Gauss–Newton model, and the regularisation's part of it.
        self.curvature = residuals.space.dot(self.u, data_term.weighted(point.residual, self.u))
        self.bend: Tensor | float | None = 0.0 if regularisation.priors else None
        if regularisation.weight is not None:
            own = dot(direction, regularisation.penalty_gradient(direction))
            bend = own if bend is None else own + bend
        if bend is not None:
            self.bend, self.curvature = bend, self.curvature + bend

    def minimum(self, slope: Tensor) -> Tensor:
        """The t of the first minimum going downhill, given the derivative at t = 0."""
        a, r = self.curvature, self.point.residual
        # A step that changes the measurements by less than rounding has only noise for a gradient.
        a = a * (slope * slope > a * (epsilon(a) * self.residuals.y_norm) ** 2)
        t = divide(-slope, a)
        if self.exact:
            v = self.v = self.residuals.measure(self.shifts) if self.curved else None
        else:
            v = divide(self.at(t).residual - torch.addcmul(r, t, self.u), t * t)
        line = Parabola(r, self.u, v, self.residuals.space)
        return self.data_term.refined(t, line, slope, a, self.bend)

    def at(self, t: Tensor) -> Point:
        point, maps = self.point, self.residuals.maps
        z = torch.addcmul(point.z, t, self.direction)
        features = point.features | {
            name: torch.addcmul(point.features[name], spread(t, len(maps[name].out_shape)), d)
            for name, d in self.shifts.items()
        }
        if self.curved and self.v is None:
            return self.residuals.evaluate(z, features)._replace(carried=True)
        u = self.u if self.v is None else torch.addcmul(self.u, t, self.v)
        return Point(z, features, torch.addcmul(point.residual, t, u), carried=True)

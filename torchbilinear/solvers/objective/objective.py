"""The function that a method minimises."""

import copy
import dataclasses
from collections.abc import Callable, Collection

from torch import Tensor

from torchbilinear.linalg.vectors import divide, dot, epsilon, real_product, sqrt
from torchbilinear.operators import Operator
from torchbilinear.operators.signature import Blocks
from torchbilinear.solvers.objective.damping import damped_inverse
from torchbilinear.solvers.objective.data_term import BoundLoss, Squares
from torchbilinear.solvers.objective.line_search import Line
from torchbilinear.solvers.objective.regularisation import Regularisation
from torchbilinear.solvers.objective.residuals import Point, Residuals
from torchbilinear.solvers.objective.robust import squared_scale, student_weights

_PATIENCE = 5
"""The robust scale shrinks no further than this multiple of a step's largest change of the fit."""

_MOST_CURVATURE = 3
"""A fixed step is shortened where the curvature exceeds this multiple of the estimate."""


class Objective:
    """f(z) = ½‖op(h, x) − y‖² + penalty for each sample, or the same with the solver's `loss`.

    The loop builds it and passes it to a solver's hooks. z (..., n) holds the free factors, a
    direction has its shape, and a number for each sample has the shape (..., 1). All is in units in
    which the sample's data are of order one. No method changes anything in place, or reads from the
    device.

    Attributes:
        op: The operator, with the call's weights folded in.
        y: The measurements, flattened to (..., M). Under the robust loss, gross values are clipped.
    """

    def __init__(
        self,
        op: Operator,
        residuals: Residuals,
        data_term: Squares | BoundLoss,
        regularisation: Regularisation,
        winsorised: Tensor | None = None,
    ) -> None:
        self.op, self._robust = op, winsorised is not None
        self.y = residuals.y if winsorised is None else winsorised
        self.residuals, self.data_term, self.regularisation = residuals, data_term, regularisation
        self._estimate = op.curvature(self.y)
        self._curvature: Blocks | None = None

    def unpack(self, z: Tensor) -> Blocks:
        """The free factors in a vector (..., n), by the names "h" and "x"."""
        return self.residuals.layout.unpack(z)

    def pack(self, blocks: Blocks) -> Tensor:
        """The inverse of `unpack`. A factor that is left out counts as zero."""
        return self.residuals.layout.pack(blocks)

    def evaluate(self, z: Tensor) -> Point:
        """The point z, for one application of the operator."""
        return self.residuals.evaluate(z)

    def move(self, point: Point, step: Tensor) -> Point:
        """The point z + step, to end an update. Under priors the loop evaluates it, after them."""
        z = point.z + step
        return point._replace(z=z) if self.regularisation.priors else self.residuals.evaluate(z)

    def relative_residual(self, point: Point) -> Tensor:
        """‖op(h, x) − y‖/‖y‖ (..., 1), with no gradient."""
        if point.residual.requires_grad:
            return misfit(self, Point(point.z, {}, point.residual.detach())).detach()
        return misfit(self, point)

    def gradient(self, point: Point, *, proximal: bool = True) -> Tensor:
        """∇f (..., n), for one adjoint.

        Under a `Proximal` prior it is the gradient mapping, which vanishes at the regularised
        optimum, unless `proximal` is False.
        """
        residuals, regularisation = self.residuals, self.regularisation
        gradient = residuals.vjp(point, self.data_term.derivative(point.residual))
        if regularisation.weight is not None:
            gradient = gradient + regularisation.penalty_gradient(point.z)
        if proximal and regularisation.proximal:
            stiffness = regularisation.stiffness(self.curvature(point))
            gradient = regularisation.gradient_mapping(point.z, gradient, stiffness)
        return residuals.restrict(gradient)

    def curvature(self, point: Point) -> Blocks:
        """An estimate of the diagonal of JᴴJ for each unknown, in its shape."""
        if self._curvature is not None:
            return self._curvature
        factors, names = self.residuals.fixed | self.unpack(point.z), self.op.unknown_shapes
        return dict(zip(names, self._estimate(*[factors[name] for name in names]), strict=True))

    def preconditioner(
        self, point: Point, curvature: Blocks | None = None, *, damped: bool = True
    ) -> Callable[[Tensor], Tensor]:
        """A cheap positive map g ↦ about (∇²f)⁻¹g. Pass `curvature(point)` if it is at hand.

        While the residual is large, it is `damped` along the directions that the data hardly see.
        """
        features, dtype = self.residuals.fixed_features | point.features, self.y.dtype
        curvature = curvature or self.curvature(point)
        names = self.regularisation.smooth if self._curvature is None else ()
        inverses = {n: own for n in names if (own := self.op.preconditioner(n, features, dtype))}
        if inverses and damped and not self.op.traits.well_conditioned:
            level = misfit(self, point) / self.y.shape[-1]
            inverses = {
                n: damped_inverse(own, curvature[n], len(self.op.unknown_shapes[n]), level)
                for n, own in inverses.items()
            }
        return self.regularisation.preconditioner(curvature, inverses)

    def gauss_newton(self, point: Point, direction: Tensor) -> Tensor:
        """(JᴴJ + λH)·direction: the Hessian of f without the operator's second derivative."""
        change = self.residuals.jvp(point, self.residuals.embed(direction))
        product = self.residuals.vjp(point, self.data_term.weighted(point.residual, change))
        if self.regularisation.weight is None:
            return product
        return product + self.regularisation.penalty_gradient(direction)

    def line(self, point: Point, direction: Tensor, bend: Tensor | None = None) -> Line:
        """The two halves of `line_search`: its `minimum(slope)` is t, and `at(t)` is the point.

        `bend` (..., 1) is the second derivative along the direction of a quadratic added to f.
        """
        return Line(self.residuals, self.data_term, self.regularisation, point, direction, bend)

    def line_search(self, point: Point, direction: Tensor, slope: Tensor) -> Point:
        """The first minimum of f along the direction, given slope = ⟨∇f, direction⟩ (..., 1).

        It is exact for least squares, and costs about one application of the operator.
        """
        line = self.line(point, direction)
        return line.at(line.minimum(slope))

    def adjusted(
        self,
        *,
        weights: Tensor | None = None,
        penalty: Tensor | None = None,
        curvature: Blocks | None = None,
        moving: Collection[str] | None = None,
    ) -> "Objective":
        """A copy for one step.

        Args:
            weights: (..., M), on the squared residuals. Other losses ignore them.
            penalty: (..., 1), added to λ.
            curvature: Takes the place of the operator's curvature and preconditioners.
            moving: The names of the factors along which derivatives and lines run.
        """
        new, old = copy.copy(self), self.regularisation.weight
        if weights is not None and isinstance(self.data_term, Squares) and not self._robust:
            new.data_term = Squares(weights)
        if penalty is not None:
            weight = penalty if old is None else old + penalty
            new.regularisation = dataclasses.replace(self.regularisation, weight=weight)
        if moving is not None:
            new.residuals = dataclasses.replace(self.residuals, moving=tuple(moving))
        new._curvature = curvature or self._curvature
        return new


def reweighted(objective: Objective, point: Point) -> Objective:
    """Under the robust loss, the weighted objective that touches it at the point."""
    if not objective._robust:
        return objective
    weights = student_weights(_energy(objective, point), _scale(objective, point))
    new = copy.copy(objective)
    new.data_term = objective.data_term._replace(weights=weights)
    return new


def annealed(objective: Objective, old: Point, new: Point) -> Point:
    """Under the robust loss, the new point with a scale that waits for the slowest measurement.

    Otherwise the scale would shrink with the median error, and strand those that lag behind.
    """
    if not objective._robust:
        return new
    term = objective.data_term._replace(weights=None)
    slopes = term.derivative(new.residual) - term.derivative(old.residual)
    moved = real_product(new.residual - old.residual, slopes).amax(-1, keepdim=True)
    waiting = _scale(objective, old).minimum(_PATIENCE**2 * moved)
    return new._replace(error_scale=waiting.maximum(_fitted_scale(objective, new)))


def safeguarded(objective: Objective, point: Point, gradient: Tensor, descent: Tensor) -> Tensor:
    """The preconditioned gradient d, with each factor's part short enough for a fixed step.

    The preconditioner predicts the curvature ⟨g, d⟩ along d, and the true one is ‖Jd‖². Random
    measurements keep the two close, but a blur or an image sees low frequencies tens to thousands
    of times more strongly than the mean. So a part is divided by max(1, ‖Jd‖²/(3⟨g, d⟩)), and
    any step under ⅓ lowers the Gauss–Newton model of f.
    """
    if objective.op.traits.well_conditioned or objective._curvature is not None:
        return descent
    parts = []
    for name, block in objective.unpack(descent).items():
        d = objective.pack({name: block})
        actual = objective.adjusted(moving=[name]).line(point, d).curvature
        parts.append(d / divide(actual, _MOST_CURVATURE * dot(gradient, d)).clamp_min(1))
    return sum(parts[1:], parts[0])


def misfit(objective: Objective, point: Point) -> Tensor:
    """The relative residual (..., 1). Under the robust loss, gross errors hardly count in it."""
    if not objective._robust:
        return objective.residuals.space.norm(point.residual) / objective.residuals.y_norm
    energy, scale = _energy(objective, point), _fitted_scale(objective, point)
    return sqrt(dot(student_weights(energy, scale), energy)) / objective.residuals.y_norm


def _energy(objective: Objective, point: Point) -> Tensor:
    """The squared errors (..., M), in the terms of the loss."""
    term = objective.data_term._replace(weights=None)
    return real_product(point.residual, term.derivative(point.residual))


def _scale(objective: Objective, point: Point) -> Tensor:
    return _fitted_scale(objective, point) if point.error_scale is None else point.error_scale


def _fitted_scale(objective: Objective, point: Point) -> Tensor:
    energy = _energy(objective, point)
    rounding = (epsilon(energy) * objective.residuals.y_norm) ** 2 / energy.shape[-1]
    # Zeros of y are mostly no measurements at all, so they have no say in the scale.
    return squared_scale(energy, objective.y != 0, rounding)

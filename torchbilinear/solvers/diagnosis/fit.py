"""The data beside their fit, in the form that the statistics of a residual take."""

from typing import NamedTuple

from torch import Tensor

from torchbilinear.linalg.vectors import (
    divide,
    epsilon,
    flatten,
    magnitude,
    norm,
    sqrt,
    unflatten,
)
from torchbilinear.operators.signature import measure
from torchbilinear.operators.wrappers.weighted import weight_roots
from torchbilinear.solvers import thresholds
from torchbilinear.solvers.diagnosis import bounds
from torchbilinear.solvers.inputs import Inputs
from torchbilinear.solvers.objective.robust import clipped, winsorised
from torchbilinear.solvers.solution import Solution

_LARGEST = 1e9
"""Values are clipped here, so that their fourth powers stay finite in single precision."""


class Fit(NamedTuple):
    """Data y, their fit q and the residual r = q − y, each (..., M), in units of the usual |y|.

    Attributes:
        seen: Which entries (..., M) are measurements. The others are zero in y, q and r.
        size: The number (..., 1) of measurements.
        spare: The share (..., 1) of their degrees of freedom that the unknowns leave.
        usual: y with its gross values clipped.
        shape: The shape of one sample's y.
    """

    y: Tensor
    q: Tensor
    r: Tensor
    seen: Tensor
    size: Tensor
    spare: Tensor
    usual: Tensor
    shape: tuple[int, ...]

    def mean(self, values: Tensor) -> Tensor:
        """The mean (..., 1) of the values (..., M) over the measurements."""
        return divide((values * self.seen).sum(-1, keepdim=True), self.size)

    def select(self, chosen: Tensor) -> "Fit":
        """The chosen samples (...) as a batch with one dimension."""
        return self._replace(**{n: getattr(self, n)[chosen] for n in self._fields if n != "shape"})


def fit_of(inputs: Inputs, solution: Solution) -> Fit:
    op, ndim = inputs.op, len(inputs.op.y_shape)
    y, q = flatten(inputs.y, ndim), flatten(measure(op, vars(solution)), ndim)
    unit = magnitude(usual := winsorised(y))
    y, q = (clipped(z / unit, _LARGEST) for z in (y, q.nan_to_num(0, 0, 0)))
    seen = (weight_roots(op, y) != 0) & ((y != 0) | (q != 0))
    size = seen.sum(-1, keepdim=True, dtype=unit.dtype)
    spare = (1 - divide(bounds.counts(inputs)[1] / (1 + y.is_complex()), size)).relu()
    return Fit(y, q, q - y, seen, size, spare, usual / unit, op.y_shape)


def has_residual(solution: Solution) -> Tensor:
    """Whether each sample (...) has been fitted, and more than rounding is left of its data."""
    residual = solution.residual
    above = residual.isfinite() & (residual > thresholds.ROUNDING_EPSILONS * epsilon(residual))
    return above & ~solution.converged & (solution.iterations > 0)


def misfit_of_usual_values(fit: Fit) -> Tensor:
    """‖r‖ (...) relative to y without its gross values, which make any residual look small."""
    return divide(norm(fit.r), norm(fit.usual)).squeeze(-1)


def misfit_of_random_part(fit: Fit, variance: Tensor) -> Tensor:
    """‖r‖ (...) relative to the part of y that is like random data, under the weights 1/variance.

    Many wrong answers reproduce a few large values, a mean or a slow trend. So y is taken with its
    gross values clipped, and as differences between neighbours along the axis with the least.
    """
    root = variance.rsqrt()
    y, ndim = unflatten(fit.usual * root, fit.shape), len(fit.shape)
    size = norm(flatten(y, ndim))
    for axis, n in enumerate(fit.shape, -ndim):
        if n > 1:
            size = size.minimum(norm(flatten(y.diff(dim=axis), ndim)) * (n / (2 * n - 2)) ** 0.5)
    return (norm(fit.r * root) / size).squeeze(-1)


def is_too_noisy(fit: Fit, residual: Tensor) -> Tensor:
    """Whether noise that leaves this relative residual (...) makes the answer meaningless.

    The expected error is that of least squares with a Gaussian matrix of the Jacobian's shape.
    """
    spare = fit.spare.squeeze(-1)
    error = residual * sqrt(divide(1 - spare, spare**2 * (1 - residual**2)))
    loud = (residual > thresholds.LARGEST_NOISE) | (error > thresholds.MEANINGFUL_ERROR)
    return loud | (spare == 0)

"""A solver call in the solver's own units, in which every sample's data are of order one."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbilinear._tensors import in_precision, is_inexact
from torchbilinear.initializers.base import completed
from torchbilinear.linalg.inner_products import InnerProduct
from torchbilinear.linalg.vectors import dot, flatten, not_finite, spread, sqrt
from torchbilinear.operators.base import factorized, mean_gain, require_whole, scale_of, space_of
from torchbilinear.operators.signature import Factors, as_factors, factor_for
from torchbilinear.solvers.inputs import Inputs
from torchbilinear.solvers.objective.data_term import LossName, data_term
from torchbilinear.solvers.objective.layout import Layout
from torchbilinear.solvers.objective.objective import Objective
from torchbilinear.solvers.objective.regularisation import Regularisation
from torchbilinear.solvers.objective.residuals import Point, Residuals
from torchbilinear.solvers.objective.robust import clipped, winsorised

_GROSS = 1e6
"""Under the robust loss nothing is larger than this many times the usual, so nothing overflows."""


class Terms(NamedTuple):
    """The settings of a solver that shape its objective."""

    fixed: str | None
    loss: LossName
    robust: bool
    penalised: bool
    metrics: dict[str, InnerProduct]


class ScaledProblem:
    """Builds the objective, and converts iterates between the user's units and its own.

    y is divided by a power of four, and each factor by `unit`, the root of that for the operator's
    degree. This is exact, and keeps the line search's fourth powers inside float32's range.
    """

    def __init__(self, inputs: Inputs, terms: Terms) -> None:
        self.inputs, self.terms, op, fixed = inputs, terms, inputs.op, terms.fixed
        for name, metric in terms.metrics.items():
            if metric.shape != (shape := op.unknown_shapes[name]):
                raise ValueError(f"metric_{name} must have shape {shape}, got {metric.shape}")
        y, space = flatten(inputs.y, len(op.y_shape)), space_of(op)
        if terms.robust:
            require_whole(op, 'loss="robust"')
        self._usual = winsorised(y) if terms.robust else y
        scale = scale_of(op, self._usual)
        usual, self.unit, self.invalid = self._usual / scale, factor_for(op, scale), inputs.invalid
        y, y_norm = clipped(y, _GROSS * scale) / scale if terms.robust else usual, space.norm(usual)
        self.silent = y_norm == 0
        y_norm, held = y_norm.masked_fill(self.silent, 1), {}
        if fixed is not None:
            if not (isinstance(inputs.start, dict) and fixed in inputs.start):
                raise ValueError(f"fixed={fixed!r} needs its value: pass it in init=(h, x)")
            held[fixed] = self._internal(fixed, completed(op, inputs.y, inputs.start)[fixed])
            self._given = inputs.start[fixed]
        free = {name: shape for name, shape in op.unknown_shapes.items() if name != fixed}
        layout = Layout(free, [name for name in free if getattr(op, f"real_{name}")])
        maps, core = factorized(op, y.dtype)
        features = {name: maps[name].forward(z) for name, z in held.items()}
        self.objective = Objective(
            op,
            Residuals(
                maps, core, y, y_norm, op.y_shape, layout, layout.names, held, features, space
            ),
            data_term(terms.loss, op, y, usual),
            Regularisation(layout, terms.metrics, inputs.priors, self.unit, op.traits.degree),
            usual if terms.robust else None,
        )
        self._penalty_unit = self._mean_curvature() if terms.penalised else None

    def _mean_curvature(self) -> Tensor:
        """The unit of the penalty: the mean of JᴴJ's diagonal at a balanced solution."""
        op, residuals = self.inputs.op, self.objective.residuals
        gain, y_norm, quartic = mean_gain(op, residuals.y), residuals.y_norm, op.traits.degree > 2
        for name, z in residuals.fixed.items():
            z = flatten(z, len(op.unknown_shapes[name]))
            return gain * dot(z, z) * y_norm if quartic else dot(gain * z, gain * z)
        return y_norm * sqrt(gain * y_norm) if quartic else gain * y_norm

    def penalised(self, penalty: float | Tensor) -> Objective:
        """The objective with this relative penalty."""
        unit = self._penalty_unit
        return self.objective if unit is None else self.objective.adjusted(penalty=penalty * unit)

    def first_point(self, default: Any) -> Point:
        """The start. Zero data start at their solution, and so do samples that cannot be used."""
        start = self.inputs._replace(y=self._usual.reshape(self.inputs.y.shape)).guess(default)
        objective, names = self.objective, self.objective.residuals.moving
        z = objective.pack({name: start[name] for name in names})
        z = objective.residuals.space.processes.of_the_first(z)  # A model's start sees one share.
        self.invalid = self.invalid | not_finite(z, 1)
        z = z.masked_fill(self.silent | self.invalid, 0) / self.unit
        if self.inputs.priors:
            z = objective.regularisation.admissible(z, may_flip=self.terms.fixed is None)
        point = objective.evaluate(z)
        overflow = not_finite(objective.relative_residual(point), 1)
        self.invalid = self.invalid | overflow
        if point.residual.requires_grad:  # Or the overflow would reach shared tensors' gradients.
            return objective.evaluate(z.masked_fill(overflow, 0))
        return point._replace(z=z.masked_fill(overflow, 0))

    def factors(self, z: Tensor) -> Factors:
        """An iterate in the user's units. A fixed factor is a copy of what was passed."""
        blocks = self.objective.unpack(z * self.unit)
        for name, held in self.objective.residuals.fixed.items():
            given = self._given if is_inexact(self._given) else in_precision(self._given, z.dtype)
            blocks[name] = given.expand_as(held)
        plain = {n: z.clone(memory_format=torch.contiguous_format) for n, z in blocks.items()}
        return as_factors(self.inputs.op, plain)

    def _internal(self, name: str, z: Tensor) -> Tensor:
        """A factor in the solver's units, marking the samples in which it is not finite."""
        ndim = len(self.inputs.op.unknown_shapes[name])
        broken = not_finite(z, ndim)
        self.invalid = self.invalid | broken
        return z.masked_fill(spread(broken, ndim), 0) / spread(self.unit, ndim)

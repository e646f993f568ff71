"""A solver call in the solver's own units, in which every sample's data are of order one."""

import dataclasses
import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torchbilinear._tensors import in_precision, is_inexact
from torchbilinear.linalg.inner_products import InnerProduct
from torchbilinear.linalg.vectors import dot, flatten, magnitude, norm, not_finite, spread
from torchbilinear.losses import Loss
from torchbilinear.operators.base import Blocks, Curvature, Factors, Operator
from torchbilinear.solvers.inputs import Inputs
from torchbilinear.solvers.layout import Layout
from torchbilinear.solvers.misfit import Misfit
from torchbilinear.solvers.objective import Objective, Point
from torchbilinear.solvers.regularisation import Prior, Regularisation


class Problem:
    """Builds the objective, and converts iterates between the user's units and its own.

    y is divided by a power of four, and each factor by the root of that, `unit`. This is exact,
    and keeps the line search's fourth powers inside float32's range for data of any size.
    `curvature` takes the place of all the operator's own preconditioners.
    """

    def __init__(
        self,
        inputs: Inputs,
        *,
        fixed: str | None,
        metrics: dict[str, InnerProduct],
        priors: dict[str, Prior],
        penalised: bool,
        loss: Loss | None,
        curvature: Callable[[Operator, Tensor], Curvature] | None,
    ) -> None:
        self.inputs, op = inputs, inputs.op
        #: The same problem for other inputs.
        self.like = functools.partial(
            Problem,
            fixed=fixed,
            metrics=metrics,
            priors=priors,
            penalised=penalised,
            loss=loss,
            curvature=curvature,
        )
        for name, metric in metrics.items():
            if metric.shape != op._shapes[name]:
                raise ValueError(
                    f"metric_{name} must have shape {op._shapes[name]}, got {metric.shape}"
                )
        y = flatten(inputs.y, len(op.y_shape))
        scale = magnitude(y)
        y, self.unit, self.invalid = y / scale, scale.sqrt(), inputs.invalid
        y_norm = norm(y)
        self.silent = y_norm == 0
        held = {}
        if fixed is not None:
            if fixed not in inputs.given:
                raise ValueError(f"fixed={fixed!r} needs its value: pass it in init=(h, x)")
            held[fixed] = self._internal(fixed, inputs.factor(fixed, inputs.given[fixed]))
        free = {name: shape for name, shape in op._shapes.items() if name != fixed}
        layout = Layout(free, [name for name in free if getattr(op, f"real_{name}")])
        maps, core = op._split(y.dtype)
        self.objective = Objective(
            op=op,
            maps=maps,
            core=core,
            y=y,
            y_norm=y_norm.masked_fill(self.silent, 1),
            y_shape=op.y_shape,
            misfit=None if loss is None else Misfit(loss, op, y),
            layout=layout,
            fixed=held,
            fixed_features={name: maps[name].forward(z) for name, z in held.items()},
            estimate_curvature=curvature(op, y) if curvature else op.curvature(y),
            inverses=lambda features: {} if curvature else op._inverses(features, y.dtype),
            regularisation=Regularisation(layout, metrics, priors, self.unit),
        )
        self._penalty_unit = self._mean_curvature() if penalised else None

    def _mean_curvature(self) -> Tensor:
        """The unit of the penalty: the mean of JᴴJ's diagonal at a balanced solution."""
        op, objective = self.inputs.op, self.objective
        gain = op._gain(objective.y)
        for name, z in objective.fixed.items():
            z = gain * flatten(z, len(op._shapes[name]))
            return dot(z, z)
        return gain * objective.y_norm

    def penalised(self, penalty: float | Tensor) -> Objective:
        """The objective with this relative penalty."""
        if self._penalty_unit is None:
            return self.objective
        weight = penalty * self._penalty_unit
        regularisation = dataclasses.replace(self.objective.regularisation, weight=weight)
        return dataclasses.replace(self.objective, regularisation=regularisation)

    def first_point(self, start: Blocks) -> Point:
        """The start. Zero data start at their solution, and so do samples that cannot be used."""
        objective = self.objective
        z = objective.layout.pack({n: self._internal(n, start[n]) for n in objective.layout.names})
        z = z.masked_fill(self.silent | self.invalid, 0)
        if objective.regularisation.priors:
            z = objective.admissible(z)
        point = objective.evaluate(z)
        overflow = not_finite(objective.relative_residual(point), 1)
        self.invalid = self.invalid | overflow
        if point.residual.requires_grad:  # Or the overflow would reach shared tensors' gradients.
            return objective.evaluate(z.masked_fill(overflow, 0))
        return point._replace(z=z.masked_fill(overflow, 0))

    def factors(self, z: Tensor) -> Factors:
        """An iterate in the user's units. A fixed factor is a copy of what was passed."""
        blocks = self.objective.layout.unpack(z * self.unit)
        for name, held in self.objective.fixed.items():
            given = self.inputs.given[name]
            given = given if is_inexact(given) else in_precision(given, z.dtype)
            blocks[name] = given.expand_as(held)
        return self.inputs.op._pair(
            {name: z.clone(memory_format=torch.contiguous_format) for name, z in blocks.items()}
        )

    def _internal(self, name: str, z: Tensor) -> Tensor:
        """A factor in the solver's units, marking the samples in which it is not finite."""
        ndim = len(self.inputs.op._shapes[name])
        broken = not_finite(z, ndim)
        self.invalid = self.invalid | broken
        return z.masked_fill(spread(broken, ndim), 0) / spread(self.unit, ndim)

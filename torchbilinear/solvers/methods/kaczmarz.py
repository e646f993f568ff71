"""The first attempt of `solve` on all but small problems with dense matrices, on the CPU."""

import dataclasses
import math

import torch
from torch import Tensor

from torchbilinear._checks import is_in_memory
from torchbilinear._tensors import common_dtype, seeded
from torchbilinear.initializers import Default, Initializer
from torchbilinear.initializers.base import random_factor
from torchbilinear.initializers.default import STARTS
from torchbilinear.linalg.memo import remembered
from torchbilinear.linalg.vectors import (
    as_real,
    divide,
    flatten,
    relative_distance,
    spread,
    unflatten,
)
from torchbilinear.operators import Factors, Operator
from torchbilinear.operators.base import factorized
from torchbilinear.operators.rows.dense import DenseRows, dense_rows
from torchbilinear.operators.rows.sweeps import CompiledSweep, Sweep, kernel
from torchbilinear.operators.signature import Blocks, as_factors, balanced, dtype_of, measure
from torchbilinear.solvers.base import Objective, Point, Solver, State
from torchbilinear.solvers.inputs import Inputs, real_counts
from torchbilinear.solvers.solution import Callback, Iterate

_LEAST_ENTRIES = 2**16
"""A smaller Jacobian does not repay loading the compiled kernel."""

_REDUNDANCY = 1.5
"""With fewer measurements for each unknown, conjugate gradients are sooner done."""


def suits_sweeps(inputs: Inputs) -> bool:
    """A GPU is left out: it would launch several times as many kernels for the same work."""
    measurements, unknowns = real_counts(inputs)
    if measurements * unknowns < _LEAST_ENTRIES or measurements < _REDUNDANCY * unknowns:
        return False
    return is_in_memory(inputs.y) and _rows(inputs.op, inputs.y) is not None


class Kaczmarz(Solver):
    """The block Kaczmarz method, or ordered subsets: an iteration is one `Sweep` over the rows.

    For random matrices it gains more from a pass over them than conjugate gradients do from two,
    and needs no spectral start. It comes near the optimum of noisy data, but does not settle there.
    An iterate's residual is the one met during its sweep, which is larger than its own.
    """

    def __init__(self, max_iter: int) -> None:
        super().__init__(max_iter, init=_Start())

    def update(self, objective: Objective, state: State, k: int) -> State:
        sweep, z = (
            remembered(objective, Sweep, lambda: sweep_for(objective.op, objective.y)),
            state.point.z,
        )
        new, size = sweep(z.to(sweep.data.y.dtype))
        # The loop takes only the norm of a residual, so that stands for it.
        return State(Point(new if z.is_complex() else new.real, {}, size))


class ExactResiduals:
    """A callback that passes on each iterate of `Kaczmarz` with its own residual, and keeps it."""

    def __init__(self, inputs: Inputs, then: Callback) -> None:
        self.inputs, self.then = inputs, then
        self.history: list[Tensor] = []

    def __call__(self, iterate: Iterate) -> None:
        op, y = self.inputs[:2]
        self.history.append(relative_distance(measure(op, vars(iterate)), y, len(op.y_shape)))
        self.then(dataclasses.replace(iterate, residual=self.history[-1]))


class _Start(Initializer):
    """The model's own start, or else a random one, with features u and v of about equal size."""

    def guess(self, op: Operator, y: Tensor) -> Factors:
        scales = _scales(op, y)
        if STARTS.find(op)[1] is not None:
            roots = {name: scale.sqrt() for name, scale in scales.items()}
            own = Default().guess(op, y)._asdict()
            even = balanced(op, {name: divide(own[name], root) for name, root in roots.items()})
            return as_factors(op, {n: getattr(even, n) * root for n, root in roots.items()})
        generator, terms, blocks = seeded(0), math.prod(op.x_shape[:-1]), {}
        level = flatten(y, len(op.y_shape)).abs().mean(-1, keepdim=True)
        for name, shape in op.unknown_shapes.items():
            size = (spread(level / (shape[-1] * terms**0.5), len(shape)) * scales[name]).sqrt_()
            blocks[name] = size * random_factor(op, name, y, generator)
        return as_factors(op, blocks)


def _rows(op: Operator, y: Tensor) -> DenseRows | None:
    return remembered(op, (dense_rows, y.dtype, y.shape), lambda: dense_rows(op, y))


def _scales(op: Operator, y: Tensor) -> Blocks:
    """For each unknown, one over the mean square of each column of its matrix."""
    return remembered(op, (_scales, y.dtype), lambda: _inverse_mean_squares(op, y))


def _inverse_mean_squares(op: Operator, y: Tensor) -> Blocks:
    count, scales = math.prod(op.y_shape), {}
    for name, linear in factorized(op, y.dtype)[0].items():
        energies = linear.column_energies(y)
        if linear.out_shape != op.y_shape and len(linear.in_shape) == 1:  # Gains repeat.
            energies = energies * (count / linear.in_shape[0])
        scales[name] = divide(count, energies).expand(*energies.shape[:-1], linear.in_shape[-1])
    return scales


def sweep_for(op: Operator, y: Tensor) -> Sweep:
    """The sweep towards op(h, x) = y, for y (..., M) of inputs that `suits_sweeps`."""
    rows = _rows(op, unflatten(y, op.y_shape))
    assert rows is not None
    dtypes = {name: dtype_of(op, name, y.dtype) for name in op.unknown_shapes}
    dtype, parts = common_dtype([*dtypes.values(), *(each.dtype for each in rows.matrices)]), []
    for name, scale in _scales(op, y).items():
        shape, batch = op.unknown_shapes[name], y.shape[:-1] if op.batch_shape else ()
        scale = scale.expand(*batch, *shape).reshape(-1, math.prod(shape))
        parts.append(
            as_real(scale * (1 + 1j * dtypes[name].is_complex)) if dtype.is_complex else scale
        )
    y = y.reshape(-1, y.shape[-1]).to(dtype)
    return (CompiledSweep if kernel() else Sweep)(rows, y, torch.cat(parts, -1))

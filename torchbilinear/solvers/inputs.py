"""Checking and converting the arguments of a solver call."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._tensors import Array, as_tensor, in_precision, is_inexact
from torchbilinear.initializers.base import Initializer
from torchbilinear.linalg.module import tensors
from torchbilinear.linalg.vectors import flatten, nonzero_count, not_finite, spread, sqrt
from torchbilinear.operators.base import Blocks, Operator
from torchbilinear.operators.data import checked_data, prepare, select, unknowns_of
from torchbilinear.operators.probing import conjugated
from torchbilinear.operators.weighted import weighted
from torchbilinear.solvers.solution import Solution

Init: TypeAlias = Callable[..., Any] | tuple[Array | None, Array | None] | Solution | Array


@dataclass(frozen=True, eq=False)
class Inputs:
    """A call's arguments in one dtype, with the weights folded into `op` and `y`.

    Attributes:
        y: Finite, with the full batch shape.
        given: The factors that the caller passed as a start, as they were passed.
        invalid: The samples (..., 1) whose data were not finite, and are now zero.
        single: Whether any of the data came in single precision.
    """

    op: Operator
    y: Tensor
    given: Blocks
    invalid: Tensor
    single: bool

    def start(self, init: Init) -> Blocks:
        """Both factors, in the working dtype and with the full batch shape."""
        op, y, blocks = self.op, self.y, self.given
        if callable(init):
            guess = init.guess(op, y) if isinstance(init, Initializer) else init(op, y)
            blocks = _checked_factors(op, guess, y.device, "the result of init")
        return {name: self.factor(name, blocks.get(name)) for name in op._shapes}

    def factor(self, name: str, value: Tensor | None) -> Tensor:
        shape = (*self.invalid.shape[:-1], *self.op._shapes[name])
        dtype = self.op._dtype_of(name, self.y.dtype)
        return (
            self.y.new_zeros(shape, dtype=dtype) if value is None else value.to(dtype).expand(shape)
        )

    def select(self, chosen: Tensor) -> "Inputs | None":
        """The `chosen` samples (...) as a batch (n,), or None if the operator cannot be cut."""
        if (op := select(self.op, chosen)) is None:
            return None
        given = {name: self.factor(name, z)[chosen] for name, z in self.given.items()}
        return Inputs(op, self.y[chosen], given, self.invalid[chosen], self.single)


def read_inputs(
    op: Any, y: Any, init: Init | None, weights: Array | None, *, strict: bool
) -> Inputs:
    """`strict` raises on values that are not finite, which takes a read from the device."""
    y = checked_data(op, y)
    single = any(is_inexact(t) and t.dtype.to_real() == torch.float32 for t in (y, *tensors(op)))
    if callable(init) or isinstance(init, str):
        checks.function(init, "init, if not a pair (h, x) or a Solution,")
    given = {} if init is None or callable(init) else _checked_factors(op, init, y.device, "init")
    named = {"y": y} | {f"init's {name}": z for name, z in given.items()}
    batches = {"y": checks.batch_of(y, op.y_shape, "y"), "op": op.batch_shape}
    batches |= {f"init's {n}": checks.batch_of(z, op._shapes[n], n) for n, z in given.items()}
    if weights is not None:
        named["weights"] = weights = _checked_weights(weights, op, y)
        batches["weights"] = checks.batch_of(weights, op.y_shape, "weights")
        checks.broadcast(**batches)
        named["y"] = y = torch.where((weights == 0) & (y * 0 != 0), 0, y)
    if strict:
        for name, tensor in named.items():
            checks.require_finite(tensor, name)
    y = y.expand((*checks.broadcast(**batches), *op.y_shape))
    op, y = prepare(op, y, *given.values(), read=strict)
    for name in conjugated(op, y.dtype) if strict and checks.has_values(y) else ():
        warnings.warn(
            f"{type(op).__name__}.forward conjugates {name}, so starts and metrics will be wrong. "
            f"Drop the conjugate, and conjugate the solution's {name} instead.",
            stacklevel=1,
        )
    ndim = len(op.y_shape)
    invalid = not_finite(y, ndim)
    if weights is not None:
        if strict:
            checks.require(weights >= 0, "weights must be at least 0, got a negative value")
            checks.require(flatten(weights != 0, ndim).any(-1), "weights must not all be zero")
        invalid = invalid | not_finite(in_precision(weights.detach(), y.dtype).sqrt(), ndim)
    y = y.masked_fill(spread(invalid, ndim), 0)
    if weights is not None:
        root = sqrt(in_precision(weights, y.dtype).nan_to_num(0, 0, 0))
        measurements = min(op._measurements, nonzero_count(root, ndim)) if strict else None
        op, y = weighted(op, root, measurements), root * y
    return Inputs(op, y, given, invalid, single)


def _checked_factors(op: Operator, value: Any, device: torch.device, name: str) -> Blocks:
    blocks = {}
    for factor, z in unknowns_of(op, value, name).items():
        if z is not None:
            label = f"{name}'s {factor}"
            blocks[factor] = z = as_tensor(z, label, device)
            checks.batch_of(z, op._shapes[factor], label)
            op._require_field(factor, z, label)
    if not blocks:
        raise ValueError(f"{name} must give h or x, got None for both")
    return blocks


def _checked_weights(weights: Array, op: Operator, y: Tensor) -> Tensor:
    weights = as_tensor(weights, "weights", y.device)
    if weights.is_complex():
        raise TypeError(f"weights must be real, got {weights.dtype}")
    batch = weights.shape[: max(weights.ndim - len(op.y_shape), 0)]
    if weights.shape[-1:] != op.y_shape[-1:] and weights.ndim > y.ndim:
        raise ValueError(
            f"weights must broadcast to y's shape {tuple(y.shape)}, got {tuple(weights.shape)}"
        )
    try:
        return weights.expand((*batch, *op.y_shape))
    except RuntimeError:
        raise ValueError(
            f"weights must broadcast to y's shape {op.y_shape}, got {tuple(weights.shape)}"
        ) from None


def real_counts(inputs: Inputs, fixed: str | None = None) -> tuple[int, int]:
    """How many real numbers are measured, and how many are unknown beyond the ambiguity."""
    op, dtype = inputs.op, inputs.y.dtype
    width = {name: 1 + op._dtype_of(name, dtype).is_complex for name in op._shapes if name != fixed}
    unknowns = sum(width[name] * math.prod(op._shapes[name]) for name in width)
    if op._quadratic:
        unknowns -= op._intensities * (width["x"] - 1)
    elif fixed is None:
        unknowns -= min(width.values()) * math.prod(op.ambiguity.scale)
    return (1 + dtype.is_complex) * op._measurements, unknowns


def warn_if_underdetermined(inputs: Inputs, fixed: str | None, stacklevel: int) -> None:
    op, (measurements, unknowns) = inputs.op, real_counts(inputs, fixed)
    if op._undetermined and fixed is None and measurements >= unknowns:
        warnings.warn(
            f"{op._undetermined}, so a small residual does not mean recovery.",
            stacklevel=stacklevel,
        )
    elif measurements < unknowns:
        warnings.warn(
            f"y has fewer measurements than there are unknowns ({measurements} against {unknowns} "
            "real numbers), so a small residual does not mean recovery. Add measurements or a "
            "prior.",
            stacklevel=stacklevel,
        )

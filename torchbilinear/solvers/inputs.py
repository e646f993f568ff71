"""Checking and converting the arguments of a solver call."""

import contextlib
import math
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._tensors import Array, as_tensor, in_precision, is_inexact
from torchbilinear.initializers.base import completed, first_guess
from torchbilinear.linalg.module import tensors
from torchbilinear.linalg.vectors import flatten, nonzero_count, not_finite, spread, sqrt, unflatten
from torchbilinear.operators import Operator, data
from torchbilinear.operators.base import space_of
from torchbilinear.operators.signature import Blocks, dtype_of, is_quadratic
from torchbilinear.operators.wrappers.weighted import Weighted, unweighted, weight_roots
from torchbilinear.priors.applying import FactorPrior, Single
from torchbilinear.solvers.solution import Finding, Solution

Init: TypeAlias = Callable[..., Any] | tuple[Array | None, Array | None] | Solution | Array


class Inputs(NamedTuple):
    """A call's arguments in one dtype, with the weights folded into `op` and `y`.

    Attributes:
        y: Finite, with the full batch shape.
        start: The factors as the caller passed them, an initializer, or None for the solver's own.
        invalid: The samples (..., 1) whose data were not finite, and are now zero.
        single: Whether any of the data came in single precision.
        priors: The prior of each factor that has one, by its name.
    """

    op: Operator
    y: Tensor
    start: Blocks | Callable[..., Any] | None
    invalid: Tensor
    single: bool
    priors: Mapping[str, FactorPrior] = MappingProxyType({})

    def guess(self, default: Callable[..., Any]) -> Blocks:
        """All unknowns at the start, in the working dtype and with the full batch shape."""
        if isinstance(self.start, dict):
            return completed(self.op, self.y, self.start)
        return first_guess(self.start or default, self.op, self.y)

    def select(self, chosen: Tensor) -> "Inputs | None":
        """The `chosen` samples (...) as a batch (n,), or None if it cannot be cut out."""
        if (op := data.select(self.op, chosen)) is None:
            return None
        priors: dict[str, Any] = {
            name: prior.selected(chosen, self.like(name)) for name, prior in self.priors.items()
        }
        if None in priors.values():
            return None
        start = self.start
        if isinstance(start, dict):
            start = {n: z[chosen] for n, z in completed(self.op, self.y, start).items()}
        return Inputs(op, self.y[chosen], start, self.invalid[chosen], self.single, priors)

    def like(self, name: str) -> Tensor:
        """A zero with the dtype and the device of the named factor."""
        return self.y.new_zeros((), dtype=dtype_of(self.op, name, self.y.dtype))

    def with_priors(self, priors: Mapping[str, Single]) -> "Inputs":
        """A copy of the inputs, with a user's prior added for each named factor."""
        if "h" in priors and is_quadratic(self.op):
            raise ValueError("prior_h must be None for a quadratic operator, which has only x")
        shapes, batch = self.op.unknown_shapes, tuple(self.invalid.shape[:-1])
        bound = {
            name: FactorPrior.of(each, name, shapes[name], batch) for name, each in priors.items()
        }
        return self._replace(priors={**self.priors, **bound}) if bound else self

    def weighted(self, root: Tensor) -> "Inputs":
        """These inputs with further weights, whose square roots (..., M) are given."""
        op, y = self.op, self.y * unflatten(root, self.op.y_shape)
        root = unflatten(root * weight_roots(op, y), op.y_shape)
        count = nonzero_count(root, len(op.y_shape))
        return self._replace(op=Weighted(unweighted(op), root, count), y=y)


def read_inputs(
    op: Any, y: Any, init: Init | None, weights: Array | None, *, strict: bool
) -> Inputs:
    """`strict` raises on values that are not finite, which takes a read from the device."""
    if not (space := space_of(data.checked_operator(op))).is_shared:
        return _own_inputs(op, y, init, weights, strict)
    with space.processes.together():
        op, y, start, invalid, single, _ = _own_inputs(op, y, init, weights, strict)
    space.processes.require_equal(
        **{"y's dtype": y.dtype, "y's leading dimensions": invalid.shape[:-1]},
        **{"the use of weights": weights is not None, "the use of init": init is not None},
        **{"which unknowns are real": (op.real_h, op.real_x), "the precision": single},
    )
    if isinstance(op, Weighted) and strict:
        counts = space.processes.gathered(nonzero_count(weight_roots(op, y), 1))
        op = Weighted(op.core, unflatten(weight_roots(op, y), op.y_shape), sum(counts))
    return Inputs(op, y, start, space.processes.max(invalid), single)


def _own_inputs(op: Any, y: Any, init: Init | None, weights: Array | None, strict: bool) -> Inputs:
    y = data.checked_data(op, y)
    single = any(is_inexact(t) and t.dtype.to_real() == torch.float32 for t in (y, *tensors(op)))
    if callable(init) or isinstance(init, str):
        checks.function(init, "init, if not a pair (h, x) or a Solution,")
    given = {}
    if not (init is None or callable(init)):
        given = data.checked_unknowns(op, init, y.device, "init")
    named, batches = {"y": y}, {"y": checks.batch_of(y, op.y_shape, "y"), "op": op.batch_shape}
    for name, z in given.items():
        label = f"init's {name}"
        named[label], batches[label] = z, checks.batch_of(z, op.unknown_shapes[name], label)
    if weights is not None:
        named["weights"] = weights = _checked_weights(weights, op, y)
        batches["weights"] = checks.batch_of(weights, op.y_shape, "weights")
        checks.broadcast(**batches)
        named["y"] = y = torch.where((weights == 0) & (y * 0 != 0), 0, y)
    if strict:
        for name, tensor in named.items():
            checks.require_finite(tensor, name)
    y = y.expand((*checks.broadcast(**batches), *op.y_shape))
    op, y = data.prepare(op, y, *given.values(), read=strict)
    if strict and checks.has_values(y):
        data.check_user_code(op, y.dtype)
    ndim, start = len(op.y_shape), init if callable(init) else given or None
    if strict and weights is None:
        invalid = y.new_zeros((*y.shape[: y.ndim - ndim], 1), dtype=torch.bool)
        return Inputs(op, y.contiguous(), start, invalid, single)
    invalid = not_finite(y, ndim)
    if weights is not None:
        if strict:
            checks.require(weights >= 0, "weights must be at least 0, got a negative value")
            checks.require(flatten(weights != 0, ndim).any(-1), "weights must not all be zero")
        invalid = invalid | not_finite(in_precision(weights.detach(), y.dtype).sqrt(), ndim)
    y = y.masked_fill(spread(invalid, ndim), 0)
    if weights is not None:
        root = sqrt(in_precision(weights, y.dtype).nan_to_num(0, 0, 0))
        op, y = Weighted(op, root, nonzero_count(root, ndim) if strict else None), root * y
    return Inputs(op, y, start, invalid, single)


def _checked_weights(weights: Array, op: Operator, y: Tensor) -> Tensor:
    weights = as_tensor(weights, "weights", y.device)
    if weights.is_complex():
        raise TypeError(f"weights must be real, got {weights.dtype}")
    if weights.shape[-1:] == op.y_shape[-1:] or weights.ndim <= y.ndim:
        with contextlib.suppress(RuntimeError):
            batch = weights.shape[: max(weights.ndim - len(op.y_shape), 0)]
            return weights.expand((*batch, *op.y_shape))
    raise ValueError(
        f"weights must broadcast to y's shape {tuple(y.shape)}, got {tuple(weights.shape)}"
    )


def real_counts(inputs: Inputs, fixed: str | None = None) -> tuple[int, int]:
    """How many real numbers are measured, and how many are unknown beyond the ambiguity."""
    op, dtype, shapes = inputs.op, inputs.y.dtype, inputs.op.unknown_shapes
    width = {name: 1 + dtype_of(op, name, dtype).is_complex for name in shapes if name != fixed}
    unknowns = sum(width[name] * math.prod(shapes[name]) for name in width)
    if is_quadratic(op):
        unknowns -= op.traits.hermitian * (width["x"] - 1)
    elif fixed is None:
        unknowns -= min(width.values()) * math.prod(op.ambiguity.scale)
        unknowns -= op.h_shape[0] ** 2 if op.ambiguity.mixing and width["h"] == 2 else 0
    return (1 + dtype.is_complex) * op.measurement_count, unknowns


def unchecked_if_underdetermined(inputs: Inputs, fixed: str | None = None) -> Finding:
    """What a solver knows of an answer under a prior, which may or may not make up for the data."""
    measurements, unknowns = real_counts(inputs, fixed)
    is_open = measurements < unknowns or (inputs.op.traits.undetermined and fixed is None)
    return Finding.UNCHECKED if is_open else Finding(0)


def warn_if_underdetermined(inputs: Inputs, fixed: str | None = None) -> Finding:
    """What is known of the answer before any is found."""
    reason, (measurements, unknowns) = inputs.op.traits.undetermined, real_counts(inputs, fixed)
    if measurements < unknowns:
        checks.warn(
            f"y has fewer measurements than there are unknowns ({measurements} against {unknowns} "
            "real numbers), so a small residual does not mean recovery. Add measurements or a "
            "prior."
        )
    elif reason and fixed is None:
        checks.warn(f"{reason}, so a small residual does not mean recovery.")
    else:
        return Finding(0)
    return Finding.NOT_UNIQUE

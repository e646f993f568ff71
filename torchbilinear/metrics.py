"""Errors and alignment that ignore what the measurements cannot determine.

An estimate is a `Solution`, an `Iterate` or a pair (h, x). Leading dimensions broadcast, and every
function is differentiable.
"""

from typing import Any

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._tensors import Array, as_tensor, common_dtype
from torchbilinear.linalg.vectors import (
    divide,
    dot,
    flatten,
    inner,
    magnitude,
    norm,
    spread,
    sqrt,
)
from torchbilinear.operators.base import BilinearOperator, Factors
from torchbilinear.operators.data import factors_of, prepare

__all__ = ["align", "decibels", "factor_errors", "relative_error", "relative_residual"]


def relative_error(op: BilinearOperator, estimate: Any, h: Array, x: Array) -> Tensor:
    """‖ĥ x̂ᵀ − h xᵀ‖_F / ‖h xᵀ‖_F for each sample (...), against the true h and x.

    An operator with several scales has one such matrix for each, and their squared norms add up.
    Where h and x can swap, the better order counts. No matrix is formed, and the result is accurate
    down to rounding level. If h xᵀ is zero, the error is absolute.
    """
    estimate, truth = _ordered(op, estimate, h, x)
    return _error(op, estimate, truth).squeeze(-1)


def align(op: BilinearOperator, estimate: Any, h: Array, x: Array) -> Factors:
    """The pair (ĥ/α, α·x̂) that is equivalent to the estimate, with α·x̂ closest to the true x.

    If x̂ is orthogonal to x, α is 1. Where h and x can swap, the better order is taken first.
    """
    return _aligned(op, *_ordered(op, estimate, h, x))


def factor_errors(op: BilinearOperator, estimate: Any, h: Array, x: Array) -> Factors:
    """‖ĥ − h‖/‖h‖ and ‖x̂ − x‖/‖x‖ for each sample (...), after `align`."""
    estimate, truth = _ordered(op, estimate, h, x)
    errors = map(_distance, _aligned(op, estimate, truth), truth, op._shapes.values())
    return Factors(*errors)


def relative_residual(op: BilinearOperator, estimate: Any, y: Array) -> Tensor:
    """‖op(ĥ, x̂) − y‖/‖y‖ for each sample (...), which needs no ground truth."""
    h, x = _tensors(op, factors_of(estimate, "estimate"), "estimate's ")
    op, y = prepare(op, y, h, x)
    fitted = op(h, x)
    checks.broadcast(
        estimate=checks.batch_of(fitted, op.y_shape, "y"), y=checks.batch_of(y, op.y_shape, "y")
    )
    return _distance(fitted, y, op.y_shape)


def decibels(error: Tensor) -> Tensor:
    """20·log₁₀(error), with zero mapped to the smallest normal number."""
    error = torch.as_tensor(error)
    error = error.to(common_dtype([error.dtype]))
    return 20 * error.clamp_min(torch.finfo(error.dtype).tiny).log10()


def _tensors(op: BilinearOperator, pair: Any, prefix: str, device: Any = None) -> Factors:
    blocks = []
    for (name, shape), z in zip(
        checks.instance(op, "op", BilinearOperator)._shapes.items(), pair, strict=True
    ):
        blocks.append(as_tensor(z, prefix + name, device))
        checks.batch_of(blocks[-1], shape, prefix + name)
    return Factors(*blocks)


def _ordered(op: BilinearOperator, estimate: Any, h: Array, x: Array) -> tuple[Factors, Factors]:
    """Estimate and truth in one dtype and batch shape, the estimate swapped if that is better."""
    found = _tensors(op, factors_of(estimate, "estimate"), "estimate's ")
    given = [*found, *_tensors(op, (h, x), "", found.h.device)]
    names, shapes = ["estimate's h", "estimate's x", "h", "x"], [*op._shapes.values()] * 2
    batch = checks.broadcast(
        **dict(zip(names, map(checks.batch_of, given, shapes, names), strict=True))
    )
    dtype = common_dtype(z.dtype for z in given)
    given = [z.to(dtype).expand((*batch, *shape)) for z, shape in zip(given, shapes, strict=True)]
    found, truth = Factors(*given[:2]), Factors(*given[2:])
    if op.ambiguity.swap:
        swapped = Factors(found.x, found.h)
        better = spread(_error(op, swapped, truth) < _error(op, found, truth), len(op.x_shape))
        found = Factors(*(torch.where(better, *pair) for pair in zip(swapped, found, strict=True)))
    return found, truth


def _grouped(op: BilinearOperator, pair: Factors) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """h and x as (..., groups, entries) of order one, and the magnitudes they were divided by."""
    groups = op._groups()
    h, x = groups["h"].split(pair.h), groups["x"].split(pair.x)
    size_h, size_x = (magnitude(flatten(z, 2)).unsqueeze(-1) for z in (h, x))
    return h / size_h, x / size_x, size_h, size_x


def _error(op: BilinearOperator, estimate: Factors, truth: Factors) -> Tensor:
    found_h, found_x, found_size_h, found_size_x = _grouped(op, estimate)
    h, x, size_h, size_x = _grouped(op, truth)
    found_x = found_x * ((found_size_h / size_h) * (found_size_x / size_x))
    # With ĥ = αh + rest, the difference is h(αx̂ − x)ᵀ + rest·x̂ᵀ. These terms are orthogonal, so
    # their squared norms add with no cancellation.
    alpha = divide(inner(h, found_h), dot(h, h))
    rest, gap = found_h - alpha * h, alpha * found_x - x
    error = (dot(h, h) * dot(gap, gap) + dot(rest, rest) * dot(found_x, found_x)).sum(-2)
    size = (dot(h, h) * dot(x, x)).sum(-2)
    absolute = sqrt(error) * (size_h * size_x).squeeze(-1).masked_fill(size != 0, 0)
    return sqrt(divide(error, size)) + absolute


def _aligned(op: BilinearOperator, estimate: Factors, truth: Factors) -> Factors:
    found_h, found_x, found_size_h, found_size_x = _grouped(op, estimate)
    _, x, _, size_x = _grouped(op, truth)
    alpha = divide(inner(found_x, x), dot(found_x, found_x))
    alpha = torch.where(alpha == 0, found_size_x / size_x, alpha)
    groups = op._groups()
    return Factors(
        groups["h"].merge(found_h / alpha * (found_size_h * (found_size_x / size_x))),
        groups["x"].merge(found_x * alpha * size_x),
    )


def _distance(found: Tensor, truth: Tensor, shape: tuple[int, ...]) -> Tensor:
    found, truth = flatten(found, len(shape)), flatten(truth, len(shape))
    scale = magnitude(truth)
    size = norm(truth / scale)
    return (norm((found - truth) / scale) / size.masked_fill(size == 0, 1)).squeeze(-1)

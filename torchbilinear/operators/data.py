"""Bringing an operator and its measurements to one dtype, device and batch shape."""

from typing import Any

import numpy as np
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._tensors import as_tensor
from torchbilinear.linalg.module import select_samples
from torchbilinear.operators.base import Operator
from torchbilinear.operators.bilinear import BilinearOperator


def prepare(op: Any, y: Any, *others: Tensor, read: bool = True) -> tuple[Operator, Tensor]:
    """The operator and y in the widest dtype of all arguments, y with the full batch shape."""
    y = checked_data(op, y)
    dtype = op._working_dtype(y, *others)
    batch = checks.broadcast(y=checks.batch_of(y, op.y_shape, "y"), op=op.batch_shape)
    y = y.to(op._dtype_of("y", dtype))
    op = op._for_data(y, dtype, read=read and checks.has_values(y))
    return op, y.expand((*batch, *op.y_shape))


def checked_operator(op: Any) -> Operator:
    if not isinstance(op, Operator):
        checks.instance(op, "op, if not a quadratic operator,", BilinearOperator)
    return op


def checked_data(op: Any, y: Any) -> Tensor:
    y = as_tensor(y, "y", checked_operator(op).device)
    checks.batch_of(y, op.y_shape, "y")
    op._require_field("y", y, "y")
    return y


def unknowns_of(op: Operator, value: Any, name: str) -> dict[str, Any]:
    """The unknowns in a `Solution`, in anything else with `h` and `x`, or in a pair.

    For a quadratic operator, x alone serves too.
    """
    if hasattr(value, "h") and hasattr(value, "x"):
        value = value.h, value.x
    if op._quadratic:
        is_pair = isinstance(value, tuple) and len(value) == 2 and not np.isscalar(value[1])
        return {"x": value[1] if is_pair else value}
    if isinstance(value, tuple | list) and len(value) == 2:
        return dict(zip("hx", value, strict=True))
    raise TypeError(f"{name} must be a pair (h, x) or a Solution, got {type(value).__name__}")


def select(op: Operator, chosen: Tensor) -> Operator | None:
    """The operator for the chosen samples of a batch; None if its tensors' layout is unknown."""
    if not op.batch_shape:
        return op
    for part in op.modules():
        if isinstance(part, Operator) and part._is_opaque and part.batch_shape:
            return None
    return select_samples(op, chosen)

"""Bringing an operator and its measurements to one dtype, device and batch shape."""

from typing import Any

from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._tensors import as_tensor
from torchbilinear.linalg.module import select_samples
from torchbilinear.operators.base import BilinearOperator, Factors
from torchbilinear.operators.probing import adapted


def prepare(op: Any, y: Any, *others: Tensor) -> tuple[BilinearOperator, Tensor]:
    """The operator and y in the widest dtype of all arguments, y with the full batch shape."""
    y = checked_data(op, y)
    dtype = op._working_dtype(y, *others)
    batch = checks.broadcast(y=checks.batch_of(y, op.y_shape, "y"), op=op.batch_shape)
    return adapted(op, dtype), y.to(dtype).expand((*batch, *op.y_shape))


def checked_data(op: Any, y: Any) -> Tensor:
    y = as_tensor(y, "y", checks.instance(op, "op", BilinearOperator).device)
    checks.batch_of(y, op.y_shape, "y")
    return y


def factors_of(value: Any, name: str) -> Factors:
    """The pair in a `Solution`, or in anything else with `h` and `x`, or in a tuple."""
    if hasattr(value, "h") and hasattr(value, "x"):
        return Factors(value.h, value.x)
    if isinstance(value, tuple | list) and len(value) == 2:
        return Factors(*value)
    raise TypeError(f"{name} must be a pair (h, x) or a Solution, got {type(value).__name__}")


def select(op: BilinearOperator, chosen: Tensor) -> BilinearOperator | None:
    """The operator for the chosen samples of a batch; None if its tensors' layout is unknown."""
    if not op.batch_shape:
        return op
    for part in op.modules():
        if isinstance(part, BilinearOperator) and part._is_opaque and part.batch_shape:
            return None
    return select_samples(op, chosen)

"""Finding the shapes of an operator that defines only `forward`, by running it on zeros."""

from typing import TYPE_CHECKING

import torch

from torchbilinear._checks import Shape

if TYPE_CHECKING:
    from torchbilinear.operators.base import BilinearOperator

# Tensors that `forward` captures from outside are invisible, so their dtype must be tried out.
_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def run_on_zeros(op: "BilinearOperator", batch: Shape, dtype: torch.dtype) -> Shape:
    """The shape of op(0, 0) for factors with these leading dimensions."""
    h, x = (
        torch.zeros((*batch, *shape), dtype=op._dtype_of(name, dtype), device=op.device)
        for name, shape in op._shapes.items()
    )
    with torch.no_grad():
        y = op.forward(h, x)
    if not isinstance(y, torch.Tensor):
        raise TypeError(f"{type(op).__name__}.forward must return a tensor, got {type(y).__name__}")
    return tuple(y.shape)


def probe_shapes(op: "BilinearOperator") -> tuple[Shape, Shape]:
    """(batch_shape, y_shape).

    Plain factors give the two joined. Factors with more leading dimensions than that hide the
    operator's own among theirs, which shows where y_shape starts.
    """
    joined, dtype = run_plain(op)
    batch = (2,) + (1,) * len(joined)
    advice = (
        f"{type(op).__name__}.forward must accept leading batch dimensions (index with ... and "
        f"negative axes), but factors with the leading dimensions {batch}"
    )
    try:
        batched = run_on_zeros(op, batch, dtype)
    except (RuntimeError, IndexError, ValueError) as error:
        raise ValueError(f"{advice} failed: {error}") from error
    split = len(joined) - (len(batched) - len(batch))
    if not 0 <= split <= len(joined) or batched != batch[: len(batch) - split] + joined:
        raise ValueError(f"{advice} gave shape {batched}, and plain ones {joined}")
    return joined[:split], joined[split:]


def run_plain(op: "BilinearOperator") -> tuple[Shape, torch.dtype]:
    """The shape of op(0, 0) for plain factors, and the first dtype that the operator takes."""
    errors = []
    for dtype in dict.fromkeys([op._working_dtype(), *_DTYPES]):
        try:
            return run_on_zeros(op, (), dtype), dtype
        except NotImplementedError:
            raise
        except RuntimeError as error:
            errors.append(error)
    raise ValueError(
        f"{type(op).__name__}.forward must accept h of shape {op.h_shape} and x of shape "
        f"{op.x_shape}, but failed: {errors[0]}"
    ) from errors[0]

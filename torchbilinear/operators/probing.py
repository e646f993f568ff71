"""Finding which shapes and dtypes a user's `forward` takes, by running it on zeros."""

import itertools
from typing import TypeVar

import torch
from torch import nn

from torchbilinear._checks import Shape
from torchbilinear._compiling import compilable
from torchbilinear._inheritance import is_ours
from torchbilinear._tensors import in_precision, is_inexact
from torchbilinear.linalg.maps import FunctionMap
from torchbilinear.linalg.memo import remembered
from torchbilinear.linalg.module import TensorModule, parts_of, tensors, with_tensors
from torchbilinear.operators.signature import Signature, dtype_of, is_quadratic

Op = TypeVar("Op", bound=Signature)

# Tensors that `forward` captures from outside are invisible, so their dtype must be tried out.
_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def run_on_zeros(op: Signature, batch: Shape, dtype: torch.dtype) -> torch.Tensor:
    """op(0, 0) for factors with these leading dimensions."""
    unknowns = (
        torch.zeros((*batch, *shape), dtype=dtype_of(op, name, dtype), device=op.device)
        for name, shape in op.unknown_shapes.items()
    )
    with torch.no_grad():
        y = op.forward(*unknowns)
    if not isinstance(y, torch.Tensor):
        raise TypeError(f"{type(op).__name__}.forward must return a tensor, got {type(y).__name__}")
    return y


@compilable
def shapes(op: Signature) -> tuple[Shape, Shape]:
    """(batch_shape, y_shape), which are probed once for each size of the operator's tensors."""
    key = remembered(op, shapes, lambda: tuple(tensor.shape for tensor in tensors(op)))
    if key not in op._probed:
        op._probed[key] = _probed_shapes(op)
    return op._probed[key]


def _probed_shapes(op: Signature) -> tuple[Shape, Shape]:
    """Plain factors give the two joined. Factors with more leading dimensions than that hide the
    operator's own among theirs, which shows where y_shape starts.
    """
    joined, dtype = run_plain(op)
    batch = (2,) + (1,) * len(joined)
    advice = (
        f"{type(op).__name__}.forward must accept leading batch dimensions (index with ... and "
        f"negative axes), but factors with the leading dimensions {batch}"
    )
    try:
        batched = tuple(run_on_zeros(adapted(op, dtype), batch, dtype).shape)
    except (RuntimeError, IndexError, ValueError) as error:
        raise ValueError(f"{advice} failed: {error}") from error
    split = len(joined) - (len(batched) - len(batch))
    if not 0 <= split <= len(joined) or batched != batch[: len(batch) - split] + joined:
        raise ValueError(f"{advice} gave shape {batched}, and plain ones {joined}")
    return joined[:split], joined[split:]


def run_plain(op: Signature) -> tuple[Shape, torch.dtype]:
    """The shape of op(0, 0) for plain factors, and the first dtype that the operator takes."""
    errors = []
    for dtype in dict.fromkeys([op.working_dtype(), *_DTYPES]):
        try:
            return tuple(run_on_zeros(adapted(op, dtype), (), dtype).shape), dtype
        except NotImplementedError:
            raise
        except RuntimeError as error:
            errors.append(error)
    unknowns = " and ".join(f"{name} of shape {shape}" for name, shape in op.unknown_shapes.items())
    raise ValueError(
        f"{type(op).__name__}.forward must accept {unknowns}, in its tensors' dtype or as real "
        f"tensors if so declared, but failed: {errors[0]}"
    ) from errors[0]


def requires_grad(op: Signature, like: torch.Tensor) -> bool:
    """Whether `forward` uses any tensor that requires a gradient, for data like this tensor."""
    shapes = op.unknown_shapes.items()
    zeros = (like.new_zeros(shape, dtype=dtype_of(op, name, like.dtype)) for name, shape in shapes)
    return bool(op.forward(*zeros).requires_grad)


def runs_user_code(op: Signature) -> bool:
    """Whether any part of the operator calls a function that was written outside this library.

    Such a function may hold tensors that no attribute shows, so only running it finds them.
    """
    return remembered(op, runs_user_code, lambda: any(map(_has_user_code, parts_of(op))))


def _has_user_code(part: nn.Module) -> bool:
    return isinstance(part, FunctionMap) or (isinstance(part, TensorModule) and not is_ours(part))


def adapted(op: Op, dtype: torch.dtype) -> Op:
    """The operator, or a copy of it, that works in this dtype.

    A user's `h @ self.a` needs a complex `a` for a complex h, and a user's `rfft(h)` needs h to
    stay real. The copy makes the first such change that lets `forward` run.
    """
    return remembered(op, (adapted, dtype, op.real_h, op.real_x), lambda: _adapted(op, dtype))


def _adapted(op: Op, dtype: torch.dtype) -> Op:
    held = frozenset(tensor.dtype for tensor in tensors(op) if is_inexact(tensor))
    if any(each.to_real() != dtype.to_real() for each in held):
        op = with_tensors(op, lambda _, __, t: in_precision(t, dtype) if is_inexact(t) else t)
    dtype = torch.promote_types(dtype, dtype_of(op, "x", dtype))
    if not (dtype.is_complex and runs_user_code(op)):
        return op
    key = (dtype, held, op.real_h, op.real_x)
    if key not in op._probed:
        choices = [[(), (name,)] for name in [*reversed(op.unknown_shapes), "tensors"]]
        changes = (sum(each, ()) for each in itertools.product(*choices))
        working = (each for each in changes if accepts(_changed(op, dtype, each), dtype))
        op._probed[key] = next(working, ())
    return _changed(op, dtype, op._probed[key])


def accepts(op: Signature, dtype: torch.dtype) -> bool:
    try:
        y = run_on_zeros(op, (), dtype)
    except (RuntimeError, TypeError):
        return False
    # A `forward` that ends in `.real` is meant for real factors.
    takes_complex = any(dtype_of(op, name, dtype).is_complex for name in op.unknown_shapes)
    return y.is_complex() or is_quadratic(op) or op.traits.hermitian or not takes_complex


def _changed(op: Op, dtype: torch.dtype, changes: tuple[str, ...]) -> Op:
    """A copy in which the named factors are real, and, if named, the "tensors" complex."""
    if not changes:
        return op
    promote = "tensors" in changes
    op = with_tensors(op, lambda _, __, t: t.to(dtype) if promote and is_inexact(t) else t)
    for name in op.unknown_shapes.keys() & changes:
        setattr(op, f"real_{name}", True)
    return op

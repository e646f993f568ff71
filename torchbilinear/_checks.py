"""Checks of arguments. Each error names the argument, what was expected and what arrived."""

import cmath
import inspect
import itertools
import math
import operator
import warnings
from collections.abc import Collection, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor
from torch._subclasses.functional_tensor import FunctionalTensor

Shape = tuple[int, ...]
T = TypeVar("T")


def has_values(tensor: Tensor) -> bool:
    """Whether the tensor can be read: meta and fake tensors carry only a shape."""
    if torch.compiler.is_dynamo_compiling():
        return False
    return not (tensor.is_meta or isinstance(tensor, (FakeTensor, FunctionalTensor)))


def is_tracing() -> bool:
    """Whether `torch.compile` is recording this thread's operations."""
    return torch._guards.TracingContext.try_get() is not None


def is_in_memory(tensor: Tensor) -> bool:
    """Whether NumPy can take the values as they are, with no wait and unseen by any tracer."""
    if torch.compiler.is_compiling() or type(tensor) is not Tensor or not tensor.is_cpu:
        return False
    return not (torch._C._len_torch_dispatch_stack() or is_transformed() or torch.jit.is_tracing())


def is_transformed() -> bool:
    """Whether a transform of `torch.func` is running."""
    return torch._C._are_functorch_transforms_active()


def is_latency_bound(device: torch.device, measurements: int) -> bool:
    """Whether a step costs less than a wait for its result, as with a small batch on a GPU."""
    return device.type != "cpu" and measurements < 2**22


def require(condition: Tensor, message: str) -> None:
    """Raise unless the condition holds everywhere. This reads a value back from the device."""
    holds = condition.all()
    if has_values(holds) and not holds:
        raise ValueError(message)


def warn(message: str) -> None:
    """Warn at the line of the user's code that called the library."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("torchbilinear.", "torch.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def require_finite(tensor: Tensor, name: str) -> None:
    # A sum needs no temporary the size of a large matrix, and is finite only if all terms are.
    total = tensor.detach().sum()
    if has_values(total) and not cmath.isfinite(total.item()):
        bad = ~tensor.isfinite()
        if bad.any():
            first = tuple(bad.nonzero()[0].tolist())
            raise ValueError(
                f"{name} must be finite, got {int(bad.sum())} NaN or infinite "
                f"of {bad.numel()} values, the first at index {first}"
            )


def batch_of(tensor: Tensor, shape: Shape, name: str) -> Shape:
    """The leading dimensions of a tensor that must end in `shape`."""
    split = tensor.ndim - len(shape)
    if split < 0 or tuple(tensor.shape[split:]) != shape:
        expected = ", ".join(["...", *map(str, shape)])
        raise ValueError(f"{name} must have shape ({expected}), got {tuple(tensor.shape)}")
    return tuple(tensor.shape[:split])


def broadcast(**batches: Sequence[int]) -> Shape:
    """The common batch shape of several named ones."""
    common: Shape = ()
    for shape in filter(len, batches.values()):
        pairs = [*itertools.zip_longest(common[::-1], shape[::-1], fillvalue=1)][::-1]
        if any(a != b and a != 1 and b != 1 for a, b in pairs):
            listed = ", ".join(
                f"{tuple(each)} for {name}" for name, each in batches.items() if each
            )
            raise ValueError(f"leading dimensions must broadcast, got {listed}")
        common = tuple(b if a == 1 else a for a, b in pairs)
    return common


def count(value: Any, name: str, minimum: int = 1) -> int:
    is_array = getattr(value, "ndim", 0) > 0
    if isinstance(value, bool) or not hasattr(value, "__index__") or is_array:
        got = f"an array of shape {tuple(value.shape)}" if is_array else repr(value)
        raise TypeError(f"{name} must be an integer, got {got}")
    if operator.index(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return operator.index(value)


def number(value: Any, name: str, *, positive: bool = False, below: float = math.inf) -> float:
    """A finite number that is nonnegative, or positive, and under `below`."""
    if isinstance(value, bool) or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number, got {value!r}")
    result = float(value)
    if not 0 <= result < below or (positive and result == 0):
        lower = "above 0" if positive else "at least 0"
        upper = "finite" if below == math.inf else f"below {below:g}"
        raise ValueError(f"{name} must be {lower} and {upper}, got {result}")
    return result


def shape(value: Any, name: str) -> Shape:
    """A tuple of positive sizes; an integer n stands for (n,)."""
    sizes = value if isinstance(value, Sequence) else (value,)
    return tuple(count(size, f"each size in {name}") for size in sizes)


def choice(value: T, name: str, options: Collection[T]) -> T:
    if not any(isinstance(value, type(option)) and value == option for option in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def instance(value: Any, name: str, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be an instance of {kind.__name__}, got {kind_of(value)}")
    return value


def function(value: T, name: str) -> T:
    if isinstance(value, type) or not callable(value):
        hint = f". Make one, as in {value.__name__}()" if isinstance(value, type) else ""
        raise TypeError(f"{name} must be a module or a function, got {kind_of(value)}{hint}")
    return value


def kind_of(value: Any) -> str:
    return f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__

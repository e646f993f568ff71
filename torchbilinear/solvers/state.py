"""What a method carries from step to step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbilinear.solvers.objective import Point


class State(NamedTuple):
    """The iterate, and the per-sample tensors (..., k) that a method remembers."""

    point: Point
    memory: Any = ()


def each_tensor(change: Callable[..., Tensor], first: Any, *others: Any) -> Any:
    """`change` of the tensors in the same place of several states, through tuples and dicts."""
    if isinstance(first, Tensor):
        return change(first, *others)
    if isinstance(first, dict):
        return {n: each_tensor(change, first[n], *(each[n] for each in others)) for n in first}
    if not isinstance(first, tuple | list):
        return first
    parts = [each_tensor(change, *each) for each in zip(first, *others, strict=True)]
    return type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)


def where(chosen: Tensor, new: Any, old: Any) -> Any:
    """`torch.where` for each sample of two states."""

    def pick(a: Tensor, b: Tensor) -> Tensor:
        extra = a.ndim - chosen.ndim + 1
        return torch.where(chosen.reshape((*chosen.shape[:-1], *[1] * extra)), a, b)

    return each_tensor(pick, new, old)

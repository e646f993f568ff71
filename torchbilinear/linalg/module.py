"""The `nn.Module` underneath everything that holds real or complex data."""

import copy
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from torchbilinear import _checks as checks
from torchbilinear._checks import Shape
from torchbilinear._tensors import common_dtype, is_inexact, refuse_half

M = TypeVar("M", bound=nn.Module)

_BOOKKEEPING = frozenset(vars(nn.Module()))


class TensorModule(nn.Module):
    """A module whose casts change precision only, and whose tensors may be per sample."""

    #: True for modules that give complex results from real tensors, as a DFT does.
    makes_complex = False

    def __init__(self) -> None:
        super().__init__()
        self._sample_ndim: dict[str, int] = {}

    def register_tensor(self, name: str, tensor: Tensor, ndim: int) -> None:
        """Keep a buffer or parameter whose last `ndim` dimensions belong to one sample.

        Any dimensions before those give each sample its own, and join `batch_shape`.
        """
        if isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
        else:
            self.register_buffer(name, tensor)
        self._sample_ndim[name] = ndim

    @property
    def batch_shape(self) -> Shape:
        """The leading dimensions of the module's own tensors; () if all samples share them."""
        shapes = {}
        for name, child in self._modules.items():
            if isinstance(child, TensorModule) and (shape := child.batch_shape):
                shapes[name] = shape
        for name, ndim in self._sample_ndim.items():
            if (tensor := getattr(self, name)).ndim > ndim:
                shapes[name] = tensor.shape[: tensor.ndim - ndim]
        return checks.broadcast(**shapes) if shapes else ()

    @property
    def dtype(self) -> torch.dtype | None:
        """The widest dtype of the module's tensors, or None if it has none."""
        dtypes = [tensor.dtype for tensor in tensors(self) if is_inexact(tensor)]
        return common_dtype(dtypes) if dtypes else None

    @property
    def device(self) -> torch.device | None:
        """The device of the module's tensors, or None if it has none."""
        return next((tensor.device for tensor in tensors(self)), None)

    def working_dtype(self, *inputs: Tensor) -> torch.dtype:
        """The dtype in which the module computes on these inputs."""
        dtype = common_dtype([self.dtype, *(tensor.dtype for tensor in inputs)])
        if any(getattr(module, "makes_complex", False) for module in parts_of(self)):
            return dtype.to_complex()
        return dtype

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(functools.partial(_cast_precision, fn), recurse)


class Recorded(TensorModule):
    """A module that remembers its constructor's arguments, so that a checkpoint can rebuild it."""

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        module = super().__new__(cls)
        vars(module)["_arguments"] = (arguments, keywords)
        return module


def arguments_of(module: Recorded) -> dict[str, Any]:
    """The constructor's arguments by name, with the defaults, which a later version may change."""
    arguments, keywords = vars(module)["_arguments"]
    bound = inspect.signature(type(module).__init__).bind(module, *arguments, **keywords)
    bound.apply_defaults()
    named = dict(list(bound.arguments.items())[1:])
    options = named.pop("options", {})
    return named | options


def attributes_of(module: nn.Module) -> dict[str, Any]:
    """The module's public attributes, its submodules, parameters and buffers among them."""
    held = vars(module) | module._modules | module._parameters | module._buffers
    return {name: z for name, z in held.items() if name[0] != "_" and name != "training"}


def _cast_precision(cast: Callable[[Tensor], Tensor], tensor: Tensor) -> Tensor:
    # torch's own casts skip complex tensors (`double`) or drop their imaginary parts (`to`).
    if not is_inexact(tensor):
        return cast(tensor)
    parts = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
    result = cast(parts)
    if result is parts:
        return tensor
    refuse_half(result.dtype, "the module")
    if result.is_complex():
        result = result.real.contiguous()
    return torch.view_as_complex(result.contiguous()) if tensor.is_complex() else result


def _own_tensors(module: nn.Module) -> list[tuple[str, Tensor]]:
    return [
        (name, value)
        for store in (module._parameters, module._buffers, vars(module))
        for name, value in store.items()
        if name not in _BOOKKEEPING and isinstance(value, Tensor)
    ]


def parts_of(module: nn.Module) -> list[nn.Module]:
    """`module.modules()` in another order, and without the cost of their names."""
    found, seen = [module], {id(module)}
    for owner in found:
        for child in owner._modules.values():
            if child is not None and id(child) not in seen:
                seen.add(id(child))
                found.append(child)
    return found


def tensors(module: nn.Module) -> Iterator[Tensor]:
    """Parameters, buffers and plain tensor attributes, of submodules too."""
    return (tensor for owner in parts_of(module) for _, tensor in _own_tensors(owner))


def with_tensors(module: M, change: Callable[[Any, str, Tensor], Tensor]) -> M:
    """A shallow copy with each tensor replaced by `change(owner, name, tensor)`.

    The original stays as it is, and gradients still reach it.
    """
    clone = object.__new__(type(module))
    vars(clone).update(vars(module))
    vars(clone).update({name: change(module, name, t) for name, t in _own_tensors(module)})
    vars(clone).update(_parameters={}, _buffers={})
    for name, value in (module._parameters | module._buffers).items():
        vars(clone).setdefault(name, value)
    clone._modules = {
        name: None if child is None else with_tensors(child, change)
        for name, child in module._modules.items()
    }
    return clone


def replaced(module: Any, name: str, value: Any, ndim: int = 0) -> Any:
    """A shallow copy with another attribute. A tensor's last `ndim` axes belong to one sample."""
    clone = copy.copy(module)
    for store in ("_modules", "_parameters", "_buffers", "_sample_ndim"):
        vars(clone)[store] = {k: z for k, z in vars(module)[store].items() if k != name}
    vars(clone).pop(name, None)
    if isinstance(value, Tensor):
        vars(clone)[name], clone._sample_ndim[name] = value, ndim
    else:
        setattr(clone, name, value)
    return clone


def with_batch_axis(module: M) -> M:
    """The module for a batch that has one more axis at its end."""

    def widen(owner: Any, name: str, tensor: Tensor) -> Tensor:
        split = _batch_ndim(owner, name, tensor)
        return tensor.unsqueeze(split) if split else tensor

    return with_tensors(module, widen)


def with_flat_batch(module: M, batch: Shape) -> M:
    """The module with its tensors for each sample broadcast to the batch, as one axis."""

    def flat(owner: Any, name: str, tensor: Tensor) -> Tensor:
        own = tensor.shape[(split := _batch_ndim(owner, name, tensor)) :]
        return tensor.expand(*batch, *own).reshape(-1, *own) if split else tensor

    return with_tensors(module, flat)


def _batch_ndim(owner: Any, name: str, tensor: Tensor) -> int:
    return tensor.ndim - getattr(owner, "_sample_ndim", {}).get(name, tensor.ndim)


def select_samples(module: M, chosen: Tensor) -> M:
    """The module for the samples where the boolean `chosen`, of the batch's shape, is true."""

    def select(owner: Any, name: str, tensor: Tensor) -> Tensor:
        split = _batch_ndim(owner, name, tensor)
        return tensor.expand(*chosen.shape, *tensor.shape[split:])[chosen] if split else tensor

    return with_tensors(module, select)

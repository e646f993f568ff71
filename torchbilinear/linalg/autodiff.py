"""The adjoint of a linear function, by automatic differentiation."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.autograd import graph

from torchbilinear._checks import is_tracing, is_transformed
from torchbilinear.linalg.vectors import is_differentiated


def transpose(function: Callable[[Tensor], Tensor], zero: Tensor, r: Tensor) -> Tensor:
    """Aᴴr for the linear `function` A, whose inputs look like `zero`.

    It is right under `no_grad` and `inference_mode`, and differentiable otherwise.
    """
    if torch.is_inference_mode_enabled():  # There the vjp of older torch is silently zero.
        with torch.inference_mode(False), torch.no_grad():
            return transpose(function, zero, r)
    if is_plain(zero, r):
        return pulled_back(function, [zero], r)[0]
    if not _inside_checkpoint():
        out, pull_back = torch.func.vjp(function, zero)[:2]
        return pull_back(_like(r, out))[0]
    # torch.func refuses to run there. The inner graph must keep its own tensors, or each
    # adjoint would replay the checkpoint.
    with graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved):
        return pulled_back(function, [zero], r)[0]


def is_plain(*tensors: Tensor) -> bool:
    """Whether nothing records or transforms operations on these tensors."""
    if (
        torch.is_grad_enabled()
        or torch.is_inference_mode_enabled()
        or torch.compiler.is_compiling()
    ):
        return False
    if is_transformed() or is_tracing() or _inside_checkpoint():
        return False
    return not any(z.is_inference() or is_differentiated(z) for z in tensors)


def pulled_back(
    function: Callable[..., Tensor], at: Sequence[Tensor], r: Tensor
) -> Sequence[Tensor]:
    """Jᴴr for each argument of the function, where J is its Jacobian at these arguments.

    Autograd itself takes a fraction of the time that `torch.func` adds to it.
    """
    with torch.enable_grad():
        leaves = [z.detach().requires_grad_() for z in at]
        out = function(*leaves)
    if not out.requires_grad:
        return [torch.zeros_like(z) for z in at]
    recorded = torch.is_grad_enabled()
    return torch.autograd.grad(
        out, leaves, _like(r, out), create_graph=recorded, materialize_grads=True
    )


def _like(r: Tensor, out: Tensor) -> Tensor:
    return (r if out.is_complex() else r.real).to(out.dtype).expand_as(out)


def _inside_checkpoint() -> bool:
    try:
        with graph.disable_saved_tensors_hooks("saved-tensor hooks are in use"):
            return False
    except RuntimeError:
        return True

"""Minimising a quadratic plus a convex term that is known only by its proximal map."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbilinear._checks import is_in_memory
from torchbilinear._tensors import gaussian, seeded
from torchbilinear.linalg.krylov import Apply, power_iteration
from torchbilinear.linalg.maps import LinearMap
from torchbilinear.linalg.vectors import divide, dot, epsilon, flatten, norm, unflatten

_DUAL_STEPS = {torch.float32: 100, torch.float64: 1000}
"""The most steps of `composed_proximal`. Total variation then has errors of about 1e-3 and 1e-6."""

_LOOK_EVERY = 10
"""The steps between two tests of convergence."""


def proximal_descent(
    apply: Apply,
    gradient: Tensor,
    mapping: Callable[[Tensor, Tensor, Tensor], Tensor],
    curvature: Tensor,
    *,
    steps: int,
) -> tuple[Tensor, Tensor]:
    """Lower ⟨gradient, d⟩ + ½⟨d, A d⟩ + R(d) from d = 0, by proximal gradient steps.

    Their lengths are those of Barzilai and Borwein (1988), as in Wright, Nowak and Figueiredo
    (2009), with a line search on each.

    `mapping(d, g, c)` is c·(d − prox(d − g/c)), and `curvature` is the first c. Returns d, and an
    upper bound (..., 1) on ⟨gradient, d⟩ + R(d) − R(0), which serves a line search as its slope.
    """
    d, image = torch.zeros_like(gradient), torch.zeros_like(gradient)
    change = dot(d, d)
    floor = epsilon(d) ** 2 * dot(gradient, divide(gradient, curvature)).detach()
    for _ in range(steps):
        mapped = mapping(d, gradient + image, curvature)
        move = -divide(mapped, curvature)
        slope, response = dot(mapped, move), apply(move)
        second_order = dot(move, response) * (-slope > floor)
        # Beyond t = 1 the move could leave R's domain, and the bound on R would not hold.
        t = divide(-slope, second_order).clamp_max(1)
        d, image = d + t * move, image + t * response
        change = change + t * (slope + t * second_order / 2)
        curvature = curvature * divide(second_order, -slope).masked_fill(second_order <= 0, 1)
    return d, change - dot(d, image) / 2


def composed_proximal(
    transform: LinearMap, proximal: Callable[[Tensor, Tensor], Tensor], z: Tensor, step: Tensor
) -> Tensor:
    """argmin_u step·φ(T·u) + ½‖u − z‖², for a convex φ with the map `proximal(w, step)`.

    It takes accelerated gradient steps on the dual problem (Beck and Teboulle, 2009). For an
    orthonormal T the first one is exact. On the CPU the steps end once they change nothing.
    """
    bound = _squared_norm(transform, z)

    def primal(dual: Tensor) -> Tensor:
        change = transform.adjoint(dual)
        return z - (change if z.is_complex() else change.real)

    dual = ahead = torch.zeros_like(transform.forward(z))
    for k in range(_DUAL_STEPS[z.real.dtype]):
        w = transform.forward(primal(ahead)) + bound * ahead
        dual, old = (w - proximal(w, bound * step)) / bound, dual
        ahead = dual + k / (k + 4) * (dual - old)
        if k % _LOOK_EVERY == 1 and is_in_memory(z):
            moved, size = (norm(each.detach().flatten(1)) for each in (dual - old, dual))
            if (moved <= 10 * epsilon(z) * size).all():
                break
    return primal(dual)


def _squared_norm(transform: LinearMap, like: Tensor) -> Tensor:
    """A little over ‖T‖², by the power method; exactly that if all singular values are equal."""
    shape = transform.in_shape

    def normal(v: Tensor) -> Tensor:
        return flatten(transform.adjoint(transform.forward(unflatten(v, shape))), len(shape))

    with torch.no_grad():
        start = flatten(gaussian(shape, seeded(0), like.dtype, like.device), len(shape))
        v = power_iteration(normal, start, 10)
        value = dot(v, image := normal(v))
        return (value + 2 * norm(image - value * v)).amax()

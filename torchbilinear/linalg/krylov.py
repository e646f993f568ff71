"""Krylov methods on batches of vectors (..., n), for maps that are self-adjoint in Re⟨·,·⟩.

All are differentiable, and none reads a value back from the device unless it is allowed to.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbilinear.linalg.vectors import (
    as_real,
    divide,
    dot,
    epsilon,
    like_vector,
    norm,
    spread,
    unit,
)

Apply = Callable[[Tensor], Tensor]

_SQUARINGS = 16


def conjugate_gradient(
    apply: Apply,
    b: Tensor,
    *,
    steps: int,
    tol: float,
    precondition: Apply = lambda r: r,
    stop_early: bool = False,
    keep_best: bool = False,
) -> tuple[Tensor, Tensor]:
    """Solve A z = b for a positive semidefinite A, starting from zero.

    A sample stops once its preconditioned residual has shrunk by `tol`. Returns z and a boolean
    (..., 1) of the samples that got there. `stop_early` leaves the loop when all have.
    `keep_best` returns the iterate with the least residual: without a solution, the others grow.
    """
    z, residual = torch.zeros_like(b), b
    direction = precondition(residual)
    energy = dot(residual, direction)
    target = max(tol, epsilon(b)) ** 2 * energy.detach()
    best, least = z, energy
    for _ in range(steps):
        active = energy > target
        if stop_early and not active.any():
            break
        image = apply(direction)
        t = divide(energy, dot(direction, image) * active)
        z, residual = z + t * direction, residual - t * image
        preconditioned = precondition(residual)
        previous, energy = energy, dot(residual, preconditioned)
        direction = preconditioned + divide(energy, previous * (active & (t > 0))) * direction
        if keep_best:
            best, least = torch.where(energy < least, z, best), torch.fmin(energy, least)
    return (best, least <= target) if keep_best else (z, energy <= target)


def power_iteration(apply: Apply, start: Tensor, steps: int) -> Tensor:
    """The unit vector along Aᵏ·start, for k = `steps`."""
    v = unit(start)
    for _ in range(steps):
        v = unit(apply(v))
    return v


def lanczos(apply: Apply, start: Tensor, steps: int) -> Tensor:
    """A unit eigenvector for A's largest algebraic eigenvalue, from `steps` applications of A.

    It has a nonnegative inner product with `start`, which fixes its sign.
    """
    steps = min(steps, as_real(start).shape[-1])
    basis = unit(start).unsqueeze(-2)
    # Without gradients the basis can grow in place.
    room = None if torch.is_grad_enabled() else basis.repeat_interleave(steps, -2)
    diagonal, off_diagonal = [], []
    for step in range(steps):
        v = basis.select(-2, -1)
        image = apply(v)
        diagonal.append(dot(v, image))
        if step == steps - 1:
            break
        rest, rows = as_real(image).unsqueeze(-2), as_real(basis)
        for _ in range(2):  # One pass of Gram-Schmidt leaves rounding errors behind.
            rest = rest - (rest @ rows.mT) @ rows
        rest = like_vector(rest.squeeze(-2), v)
        # Once the Krylov space is exhausted, `rest` is rounding noise with no sound gradient.
        size = norm(rest)
        size = size * (size > epsilon(v) ** 0.5 * norm(image))
        off_diagonal.append(size)
        if room is None:
            basis = torch.cat([basis, divide(rest, size).unsqueeze(-2)], -2)
        else:
            basis = room.narrow(-2, 0, step + 2)
            basis.select(-2, -1).copy_(divide(rest, size))
    if not off_diagonal:
        return basis.squeeze(-2)
    alpha, beta = torch.cat(diagonal, -1), torch.cat(off_diagonal, -1)
    weights = _top_component(alpha.diag_embed() + beta.diag_embed(1) + beta.diag_embed(-1))
    v = unit(like_vector((weights.unsqueeze(-2) @ as_real(basis)).squeeze(-2), v))
    if not v.requires_grad:
        return v
    # With repeated eigenvalues the space runs out early. Then v is exact, but a perturbation of A
    # leads out of the space, and v's derivative is wrong along the other eigenvectors. The
    # polynomial that made v from the start vanishes on those, so a second pass mends that.
    exhausted = off_diagonal[-1] == 0
    again = _filtered(apply, v, alpha.detach(), beta.detach() * exhausted, weights.detach())
    return torch.where(exhausted, v.detach() + (again - again.detach()), v)


def _filtered(apply: Apply, v: Tensor, alpha: Tensor, beta: Tensor, weights: Tensor) -> Tensor:
    """Σ weights[j]·qⱼ(A)v as a unit vector, for the Lanczos polynomials qⱼ of α and β."""
    first, *others = weights.split(1, -1)
    total, behind = first * v, torch.zeros_like(v)
    for shift, size, weight in zip(alpha.split(1, -1), beta.split(1, -1), others, strict=False):
        v, behind = divide(apply(v) - shift * v - behind, size), size * v
        total = total + weight * v
    return unit(total)


def _top_component(matrix: Tensor) -> Tensor:
    """The first unit vector's component in a small symmetric matrix's top eigenspace.

    Repeated squaring stands in for `eigh`, whose gradient is NaN at repeated eigenvalues.
    """
    eye = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    # An exhausted space leaves zero rows, whose eigenvalue 0 must not beat negative ones.
    used = (matrix != 0).any(-1, keepdim=True) | (eye.narrow(1, 0, 1) > 0)
    bound = spread(matrix.abs().sum(-1).amax(-1, keepdim=True), 2)
    power = divide(matrix, bound) + 1.5 * eye * used
    for _ in range(_SQUARINGS):
        power = power @ power
        power = power / spread(power.diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True), 2)
    return power.select(-1, 0)

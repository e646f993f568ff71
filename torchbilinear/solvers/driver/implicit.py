"""Gradients of a minimiser by the implicit function theorem, with no record of the iterations.

Blondel and others (2022) describe the technique.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._tensors import full_precision
from torchbilinear.linalg.krylov import Apply, conjugate_gradient, conjugate_residual
from torchbilinear.linalg.vectors import abs2, divide, epsilon, inner, norm
from torchbilinear.operators.signature import groups_of, is_quadratic
from torchbilinear.priors.applying import all_proximal
from torchbilinear.solvers.objective import Objective, Point
from torchbilinear.solvers.objective.choosing import with_chosen_priors
from torchbilinear.solvers.objective.objective import reweighted

_MOST_DIRECTIONS = 300
"""The most steps of the backward solve under a prior, each of which keeps two vectors."""

_AT_REST = 1e-3
"""The relative move in one step up to which an iterate counts as a fixed point."""


def with_implicit_gradient(
    objective: Objective, z: Tensor, failed: Tensor, *, steps: int, read: bool
) -> Tensor:
    """z, with the derivative dz = −(∇²f)⁻¹ d(∇f) of a point where ∇f = 0.

    Samples that `failed` get none. The backward pass takes at most `steps` conjugate
    gradient steps; with `read` it stops early, and warns if they do not suffice.
    """
    point = objective.evaluate(z)
    gradient = reweighted(objective, point).gradient(point)
    if not gradient.requires_grad:
        return z

    def solve(cotangent: Tensor) -> Tensor:
        with full_precision(z.device):
            with torch.enable_grad():
                point = objective.evaluate(z.detach().requires_grad_())
                field = reweighted(objective, point).gradient(point)
            project = _off_ambiguity(objective, point)
            may_read = read and checks.has_values(z)
            result, left = conjugate_gradient(
                lambda d: project(torch.autograd.grad(field, point.z, d, retain_graph=True)[0]),
                project(cotangent.masked_fill(failed, 0)),
                steps=steps,
                tol=10 * epsilon(z),
                precondition=objective.preconditioner(point, damped=False),
                stop_early=may_read,
                keep_best=True,
            )
        if may_read:
            _warn_if_inexact(left, "an isolated minimum")
        return -result

    return z + _Sensitivity.apply(gradient, solve)


def with_fixed_point_gradient(
    objective: Objective, step: Apply, k: int, z: Tensor, failed: Tensor, *, steps: int, read: bool
) -> Tensor:
    """z, with the derivative dz = −(∂F/∂z)⁻¹ dF of a point where F(z) = z − T(z) is zero.

    If all priors are proximal, T is a proximal gradient step, whose fixed points are those of every
    method. Under a network the fixed point depends on the method, and T is its own `step`
    of the last iteration k.
    """

    def gap(z: Tensor) -> Tensor:
        if not all_proximal(objective.regularisation.priors):
            return z - step(z)
        point = objective.evaluate(z)
        current = with_chosen_priors(reweighted(objective, point), point, k)
        stiffness = current.regularisation.stiffness(current.curvature(point)).detach()
        gradient = current.gradient(point, proximal=False)
        return divide(current.regularisation.gradient_mapping(z, gradient, stiffness), stiffness)

    if not (at_the_answer := gap(z)).requires_grad:
        return z

    def solve(cotangent: Tensor) -> Tensor:
        with full_precision(z.device):
            with torch.enable_grad():
                field = gap(leaf := z.detach().requires_grad_())
            project = _off_ambiguity(
                objective, objective.evaluate(z), _free_changes(objective, gap, z)
            )
            may_read = read and checks.has_values(z)
            result, left = conjugate_residual(
                lambda d: project(torch.autograd.grad(field, leaf, d, retain_graph=True)[0]),
                project(cotangent.masked_fill(failed, 0)),
                steps=min(steps, _MOST_DIRECTIONS),
                tol=100 * epsilon(z),
                stop_early=may_read,
            )
        if may_read:
            moving = divide(norm(field.detach()), _AT_REST * norm(z)) * epsilon(z) ** 0.5
            _warn_if_inexact(left.maximum(moving), "an isolated fixed point of the step")
        return -result

    return z + _Sensitivity.apply(at_the_answer, solve)


def _warn_if_inexact(left: Tensor, place: str) -> None:
    if (inexact := ~(left <= epsilon(left) ** 0.5)).any():
        checks.warn(
            f"The implicit gradient of {int(inexact.sum())} sample(s) is inexact: they are "
            f'not at {place}. Solve further, or use backward="unrolled".'
        )


def _free_changes(objective: Objective, gap: Apply, z: Tensor) -> tuple[Tensor, Tensor]:
    """Whether the priors leave the scale (..., 1) of h against x free, and whether its phase."""
    blocks, usual = objective.unpack(z), norm(gap(z))

    def is_free(alpha: complex) -> Tensor:
        moved = objective.pack(
            {n: w * (alpha if n == "h" else 1 / alpha) for n, w in blocks.items()}
        )
        return norm(gap(moved)) <= 4 * usual + 100 * epsilon(z) * norm(z)

    return is_free(2), is_free(0.6 + 0.8j) if z.is_complex() else usual < 0


class _Sensitivity(torch.autograd.Function):
    """Zero going forward, and a linear solve going back."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.solve = solve
        return torch.zeros_like(gradient)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        return ctx.solve(cotangent), None


def _off_ambiguity(
    objective: Objective, point: Point, free: tuple[Tensor, Tensor] | None = None
) -> Apply:
    """Remove from a gradient its part along the Hessian's null directions α·(h, −x).

    A penalty fixes |α|, which leaves only the phase, and so does a hermitian operator. The part is
    removed along the curvature, so the solution moves the way the preconditioned solvers do. `free`
    says for each sample (..., 1) whether priors leave |α| open, and whether its phase.
    """
    op, layout = objective.op, objective.residuals.layout
    groups, tied = groups_of(op), is_quadratic(op)
    if objective.residuals.fixed or (tied and not op.traits.hermitian):
        return lambda w: w
    factors, curvature = layout.unpack(point.z), objective.curvature(point)
    null = {name: groups[name].split(z if name == "h" else -z) for name, z in factors.items()}
    weights = {name: groups[name].split(curvature[name]) for name in null}
    size = torch.stack([(weights[n] * abs2(null[n])).sum(-1, keepdim=True) for n in null]).sum(0)

    def project(w: Tensor) -> Tensor:
        blocks = {name: groups[name].split(z) for name, z in layout.unpack(w).items()}
        alpha = divide(torch.stack([inner(null[n], blocks[n]) for n in null]).sum(0), size)
        if layout.real:
            alpha = alpha.real
        if tied or objective.regularisation.weight is not None:
            alpha = alpha - alpha.real
        if free is not None:
            scale, phase = (each.unsqueeze(-1) for each in free)
            alpha = alpha.real * scale + (alpha - alpha.real) * phase
        kept = {n: groups[n].merge(blocks[n] - alpha * weights[n] * null[n]) for n in blocks}
        return layout.pack(kept)

    return project

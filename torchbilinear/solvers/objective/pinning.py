"""Settling the scale of h against x, where the priors depend on it."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbilinear._checks import has_values
from torchbilinear._tensors import gaussian, seeded
from torchbilinear.initializers.base import completed, first_guess
from torchbilinear.linalg.vectors import divide, dot, inner, norm
from torchbilinear.operators import Factors, Operator
from torchbilinear.operators.ambiguity import Groups
from torchbilinear.operators.signature import Blocks, as_factors, dtype_of, groups_of, is_quadratic
from torchbilinear.priors.applying import FactorPrior
from torchbilinear.priors.base import Constraint, Proximal, no_step, proximal_map
from torchbilinear.solvers.inputs import Inputs

_PHASES = 16
"""The evenly spread phases from which a complex factor is turned towards its constraints."""

_REFITS = 6
"""The rounds of projecting a factor and fitting its scale to the result."""


class PinnedNorms(Constraint):
    """The constraint that each group of entries with a scale of its own has the given norm."""

    order = 4
    radius: Tensor

    def __init__(self, groups: Groups, radius: Tensor) -> None:
        """`radius` is (groups, 1) or (batch, groups, 1)."""
        super().__init__()
        self.groups = groups
        self.register_tensor("radius", radius, 2)

    def forward(self, z: Tensor, step: Tensor | None = None) -> Tensor:
        size = norm(z := self.groups.split(z))
        return self.groups.merge(
            self.radius * torch.where(size > 0, divide(z, size), z.shape[-1] ** -0.5)
        )


def with_pinned_scale(inputs: Inputs, default: Callable[..., Any], *, may_read: bool) -> Inputs:
    """The inputs with the norm of one factor held, if a penalty on the other would inflate it.

    That norm is the one of the caller's start, or else a root mean square of 1. `default` is the
    initializer for inputs that give no start.
    """
    op, priors = inputs.op, inputs.priors
    penalised = [name for name in priors if _penalises(inputs, name, may_read)]
    if is_quadratic(op) or len(penalised) != 1:
        return inputs
    name = "h" if penalised == ["x"] else "x"
    prior = priors.get(name) or FactorPrior(name, op.unknown_shapes[name], [], [])
    bounds = [each for each in priors[penalised[0]].steering if isinstance(each, Constraint)]
    if not all(getattr(each, "is_cone", False) for each in [*prior.members, *bounds]):
        return inputs
    groups, start = groups_of(op)[name], inputs.start
    radius = inputs.y.real.new_full(
        (groups.count, 1), (math.prod(groups.shape) / groups.count) ** 0.5
    )
    if isinstance(start, dict) and name in start:
        given = norm(groups.split(prior.flat(completed(op, inputs.y, start)[name].detach())))
        radius = torch.where(given > 0, given, radius)
    elif not isinstance(start, dict):
        start = functools.partial(_with_norms, start or default, name, radius)
    pinned = prior.joined(PinnedNorms(groups, radius))
    return inputs._replace(start=start, priors={**priors, name: pinned})


def _penalises(inputs: Inputs, name: str, may_read: bool) -> bool:
    """Whether the factor has a term that is no constraint, by its declaration or by probing."""
    terms = [each for each in inputs.priors[name].steering if not isinstance(each, Constraint)]
    if any(each.has_value for each in terms) or not (may_read and has_values(inputs.y)):
        return any(each.has_value for each in terms)
    op, count = inputs.op, inputs.invalid.numel()
    dtype = dtype_of(op, name, inputs.y.dtype)
    z = gaussian(op.unknown_shapes[name], seeded(0), dtype, inputs.y.device)
    return any(depends_on_the_step(each, z.expand(count, *z.shape)) for each in terms)


@torch.no_grad()
def depends_on_the_step(prior: Proximal, z: Tensor) -> bool:
    """Whether the proximal map of z (batch, *shape) is more than a projection."""
    still = no_step(z)
    return not torch.equal(
        proximal_map(prior, z.clone(), still), proximal_map(prior, z.clone(), still + 1)
    )


def _with_norms(
    init: Callable[..., Any], name: str, radius: Tensor, op: Operator, y: Tensor
) -> Factors:
    blocks = first_guess(init, op, y)
    size = norm(groups_of(op)[name].split(blocks[name]))
    return as_factors(
        op, rescaled(op, blocks, name, torch.where(size > 0, divide(radius, size), 1))
    )


def rescaled(op: Operator, blocks: Blocks, name: str, alpha: Tensor) -> Blocks:
    """The equivalent factors, with the named one's groups multiplied by α (..., groups, 1)."""
    groups = groups_of(op)
    factors = {other: alpha if other == name else 1 / alpha for other in op.unknown_shapes}
    return {
        n: groups[n].merge(factor * groups[n].split(blocks[n])) for n, factor in factors.items()
    }


def aligned(inputs: Inputs, blocks: Blocks) -> Blocks:
    """The equivalent factors whose scale, sign and phase bring them nearest their constraints."""
    op = inputs.op
    for name in sorted(inputs.priors, reverse=True):
        prior, z = inputs.priors[name], blocks[name]
        terms = [t for t in prior.steering if isinstance(t, Constraint) and not t.open_setting]
        if not terms:
            continue
        all_complex = all(blocks[each].is_complex() for each in op.unknown_shapes)
        turns = all_complex and (op.traits.hermitian or not is_quadratic(op))
        scales = not (is_quadratic(op) or all(each.is_cone for each in terms))
        constraints = FactorPrior(name, prior.shape, list(terms), [])
        alpha = _nearest(constraints, groups_of(op)[name], z, turns, scales)
        blocks = rescaled(op, blocks, name, alpha)
    return blocks


def _nearest(prior: FactorPrior, groups: Groups, z: Tensor, turns: bool, scales: bool) -> Tensor:
    """The α (..., groups, 1) for which α·z has the least relative distance from the constraints."""
    z = groups.split(z)
    energy, count = dot(z, z), _PHASES if turns else 2
    best, least = (
        torch.ones_like(inner(z, z) if turns else energy),
        torch.full_like(energy, math.inf),
    )
    for k in range(count):
        angle = 2 * math.pi * k / count
        alpha = torch.ones_like(best) * (
            complex(math.cos(angle), math.sin(angle)) if turns else 1 - 2 * k
        )
        for refit in range(_REFITS if turns or scales else 1):
            target = groups.split(prior.projected(groups.merge(alpha * z)))
            overlap = inner(z, target) if turns else dot(z, target)
            # At first z is far from the set, and only the size of its projection means anything.
            size = divide(norm(target), norm(z)) if scales else 1
            phase = overlap.sgn() if turns and refit else alpha.sgn()
            alpha = torch.where((size * phase != 0), size * phase, alpha)
        gap = alpha * z - groups.split(prior.projected(groups.merge(alpha * z)))
        distance = divide(dot(gap, gap), alpha.abs() ** 2 * energy)
        best, least = torch.where(distance < least, alpha, best), torch.fmin(distance, least)
    return best

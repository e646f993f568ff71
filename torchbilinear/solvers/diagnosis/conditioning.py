"""Directions along which the measurements hardly change, found from products with the Jacobian.

Random changes v of the answer are planted, and conjugate gradients lower ‖Jv‖ from each. All that
the data determine dies away. What is left is a null direction, or nearly one.
"""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchbilinear._checks import is_latency_bound
from torchbilinear._tensors import gaussian, seeded
from torchbilinear.linalg.vectors import (
    as_real,
    divide,
    dot,
    epsilon,
    inner,
    norm,
    relative,
    sqrt,
    unit,
)
from torchbilinear.operators import Operator
from torchbilinear.operators.ambiguity import Groups
from torchbilinear.operators.signature import Blocks, as_factors, groups_of, is_quadratic
from torchbilinear.operators.tangents import tangents
from torchbilinear.operators.wrappers.weighted import weight_roots
from torchbilinear.solvers.inputs import Inputs
from torchbilinear.solvers.objective import Objective, Point
from torchbilinear.solvers.objective.jacobian import cholesky_near, suits_dense_factorisation
from torchbilinear.solvers.objective.preconditioning import equilibration, preconditioned
from torchbilinear.solvers.objective.scaling import ScaledProblem, Terms

_LEAST_SQUARES = Terms(None, "squares", False, False, {}, {})

_CHEAP, _MOST_PLANTS = 10_000, 8
"""Up to this many measurements for all plants together, several cost little more than one."""

_MISSED, _MISSED_IF_CHEAP = 0.03, 0.002
"""The chance to overlook a null direction that is a sample's only one."""

_MOST_VERDICTS, _ROUNDING = 50, 200
"""The search deepens for at most so many samples, and never to under so many machine epsilons."""

_FIRST_READ = 31
"""On a GPU the host first asks after this step whether any sample goes on. Most take fewer."""


def smallest_singular_value(
    inputs: Inputs, answer: Blocks, threshold: Tensor, steps: int, verdicts: int
) -> Tensor:
    """The least ratio (...) found of the relative change of y to that of the lifted matrix.

    The search ends for a sample once the ratio is under its `threshold` (...), or the plants are
    gone. The lifted matrix does not change along the declared ambiguity. The more `verdicts` rest
    on it, the longer it goes on, so that they are all right as often as one would be.
    """
    problem = ScaledProblem(inputs._replace(start=answer), _LEAST_SQUARES)
    objective, point = problem.objective, problem.first_point(None)
    residuals, z, op = objective.residuals, point.z, inputs.op
    weights, precondition = _preconditioning(inputs, objective, point)
    space = residuals.space
    count = next((n for n in (_MOST_PLANTS, 2) if n * space.numel(point.residual) <= _CHEAP), 1)
    missed = _MISSED_IF_CHEAP if count == _MOST_PLANTS else _MISSED
    size = (_Size if op.traits.degree == 2 else _SizeOfFactors)(op, objective.unpack(z))
    noise = gaussian((count, *z.shape), seeded(1), z.dtype, z.device)
    if z.is_complex() and op.ignores_conjugation(inputs.y):
        # A real x that came back with complex neighbours was solved, and is judged, as a real one.
        noise = torch.where(z.imag.any(-1, keepdim=True), noise, noise.real)
    v = objective.pack(size.scaled(objective.unpack(noise)))
    r = residuals.jvp(point, residuals.embed(v))
    least = torch.full_like(residuals.y_norm, math.inf)
    gone = _least_trace(op, z, count, missed / min(verdicts, _MOST_VERDICTS))
    running = torch.ones_like(least, dtype=torch.bool)
    direction, before = torch.zeros_like(v), least
    next_read = _FIRST_READ if is_latency_bound(r.device, space.numel(r)) else 0
    for step in range(steps):
        gradient = residuals.vjp(point, r if weights is None else weights * r)
        descent = precondition(gradient)
        energy = dot(gradient, descent)
        direction = descent.addcmul(divide(energy, before), direction)
        u, before = residuals.jvp(point, residuals.embed(direction)), energy
        t = divide(-energy, space.dot(u, u if weights is None else weights * u))
        v, r = v.addcmul(t, direction), r.addcmul(t, u)
        if space.numel(r) <= _CHEAP and step % 2 == 0:  # Here looking costs as much as a step.
            continue
        left = size.squared(objective.unpack(v))
        ratio = (space.dot(r, r) / left).nan_to_num(math.inf).amin(0).sqrt() / residuals.y_norm
        least = torch.where(running, least.minimum(ratio), least)
        running = running & (left.sum(0) > gone) & (least >= threshold.unsqueeze(-1))
        if step >= next_read and not running.any():
            break
        if step >= next_read > 0:
            next_read += next_read // 2
    return least.squeeze(-1)


def _least_trace(op: Operator, z: Tensor, count: int, missed: float) -> float:
    """The squared size that a null direction leaves of the plants, but with the chance `missed`."""
    # With i times it, a null direction of a complex bilinear problem makes a plane.
    plane = z.is_complex() and not (
        op.traits.hermitian or is_quadratic(op) or op.real_h or op.real_x
    )
    half = count * (1 + plane) / 2
    # The lower tail of the χ² distribution.
    quantile = 2 * (missed * math.gamma(half + 1)) ** (1 / half)
    return max(quantile / as_real(z).shape[-1], (_ROUNDING * epsilon(z)) ** 2)


def _preconditioning(
    inputs: Inputs, objective: Objective, point: Point
) -> tuple[Tensor | None, Callable[[Tensor], Tensor]]:
    """Weights that even out the rows of the Jacobian, if any are known, and a preconditioner."""
    op, weights = objective.op, None
    if suits_dense_factorisation(inputs):
        return None, cholesky_near(objective, point).solve
    if op.traits.well_conditioned:
        weights, root = equilibration(objective, point)
        precondition: Callable[[Tensor], Tensor] = functools.partial(
            preconditioned, objective, root
        )
    else:
        precondition = objective.preconditioner(point, damped=False)
    if op.traits.intensities:  # The square of a row is proportional to the intensity.
        fit = divide(point.residual + objective.y, weight_roots(op, point.residual))
        weights = 1 / (relative(fit.abs()) + 0.02)
    return weights, precondition


class _Size:
    """The relative change of the lifted matrix h xᵀ under a change of the factors."""

    def __init__(self, op: Operator, answer: Blocks) -> None:
        self.op, self.groups = op, groups_of(op)
        self.h, self.x = self._split(answer)
        self.energies = {"h": dot(self.h, self.h), "x": dot(self.x, self.x)}
        self.total = (self.energies["h"] * self.energies["x"]).sum(-2)

    def _split(self, blocks: Blocks) -> list[Tensor]:
        return list(map(Groups.split, self.groups.values(), as_factors(self.op, blocks)))

    def scaled(self, noise: Blocks) -> Blocks:
        """Entries of variance 1, scaled to the size of the factors' own."""
        grouped = {name: self.groups[name].split(z) for name, z in noise.items()}
        return {
            name: self.groups[name].merge(z * sqrt(self.energies[name] / z.shape[-1]))
            for name, z in grouped.items()
        }

    def squared(self, change: Blocks) -> Tensor:
        # With dh = αh + rest, the two terms of h(dx + αx)ᵀ + rest·xᵀ are orthogonal.
        dh, dx = self._split(change)
        alpha = divide(inner(self.h, dh), self.energies["h"])
        rest, gap = dh - alpha * self.h, dx + alpha * self.x
        both = dot(rest, rest) * self.energies["x"] + dot(gap, gap) * self.energies["h"]
        return divide(both.sum(-2), self.total)


class _SizeOfFactors(_Size):
    """Without a lifted matrix: the factors' own relative change, off the declared ambiguities."""

    def __init__(self, op: Operator, answer: Blocks) -> None:
        super().__init__(op, answer)
        self.norms = [norm(z.flatten(-2)) for z in (self.h, self.x)]
        self.basis: list[Tensor] = []
        for tangent in map(self._relative, tangents(op, answer["h"], answer["x"])):
            rest = self._off_basis(tangent := unit(tangent))
            self.basis.append(divide(rest, norm(rest) * (norm(rest) > epsilon(rest) ** 0.5)))

    def _relative(self, change: Blocks) -> Tensor:
        parts = zip(self._split(change), self.norms, strict=True)
        return torch.cat([divide(z.flatten(-2), size) for z, size in parts], -1)

    def _off_basis(self, v: Tensor) -> Tensor:
        for each in self.basis:
            v = v - dot(each, v) * each
        return v

    def squared(self, change: Blocks) -> Tensor:
        rest = self._off_basis(self._relative(change))
        return dot(rest, rest)

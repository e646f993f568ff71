"""Approximate message passing for phase retrieval."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.special import i0e, i1e

from torchbilinear import _checks as checks
from torchbilinear.linalg.vectors import abs2, divide, epsilon, flatten, sqrt, unflatten
from torchbilinear.operators.weighted import Weighted
from torchbilinear.solvers.base import Backward, Solver
from torchbilinear.solvers.objective import Objective, Point
from torchbilinear.solvers.state import State

_SURE = 100

_TRUST = 0.5
"""The correlation with the truth that the start is taken to have."""


class MessagePassing(Solver):
    """Phase retrieval from the fewest measurements, for a matrix of independent random entries.

    This is generalised approximate message passing (Schniter and Rangan, 2015) for a normal x and
    exact y. It treats matrix·x as normal around an estimate p with a variance V, and steps towards
    its mean given |matrix·x|² = y. A large V smooths the local minima away, and V shrinks as the
    fit improves. With noisy data, pass its result to `ConjugateGradient`. The entries need a mean
    of zero and one variance. For other matrices and for `MaskedFourier` it may diverge where that
    succeeds.

    Args:
        damping: The share of each update that is taken, above 0 and at most 1.

    The other arguments are those of `Solver`. Weights count only as zero or not. `backward` is
    "implicit" by default, as the gradient of so long a path is erratic; at fixed depth, "unrolled".
    """

    def __init__(
        self,
        max_iter: int = 1000,
        *,
        damping: float = 0.7,
        tol: float | None = None,
        patience: int | None = 10,
        init: Callable[..., Any] | None = None,
        backward: Backward | None = None,
    ) -> None:
        backward = backward or ("unrolled" if tol == 0 else "implicit")
        super().__init__(max_iter, tol=tol, patience=patience, init=init, backward=backward)
        self.damping = checks.number(damping, "damping", positive=True)
        if damping > 1:
            raise ValueError(f"damping must be at most 1, got {damping}")

    def _start(self, objective: Objective, point: Point) -> State:
        op, y, ndim = objective.op, objective.y, len(objective.op.x_shape)
        if not op._intensities:
            raise TypeError(f"op must measure intensities, got {type(op).__name__}")
        root = flatten(op.root, len(op.y_shape)) if isinstance(op, Weighted) else y.new_ones(1)
        y, seen = divide(y, root).relu(), (root > 0).to(y.dtype).expand_as(y)
        # In these units y has mean 1, and matrix·x has variance 1 if x has.
        level = divide(y.sum(-1, keepdim=True), seen.sum(-1, keepdim=True))
        gains = objective.maps["x"].gains(point.z).expand_as(unflatten(point.z, op.x_shape))
        whiten = divide(y.shape[-1], flatten(gains, ndim) * point.z.shape[-1])
        point = objective.evaluate(_TRUST * point.z)
        pull = torch.zeros_like(flatten(point.features["x"], len(op.y_shape)))
        variance = (1 - _TRUST**2) * torch.ones_like(level)
        data = sqrt(divide(y, level)), seen, sqrt(level), whiten
        return State(point, (data, pull, point.z, variance))

    def _step(self, objective: Objective, state: State, k: int) -> State:
        point, (data, pull, mean, variance) = state
        (amplitude, seen, unit, whiten), op = data, objective.op
        p = divide(flatten(point.features["x"], len(op.y_shape)), unit) - variance * pull
        certainty, spread = _certainty(p, amplitude, variance)
        pull = pull.lerp(seen * (amplitude * certainty * p.sgn() - p) / variance, self.damping)
        doubt = (seen * abs2(amplitude) * spread).sum(-1, keepdim=True)
        count = seen.sum(-1, keepdim=True)
        precision = ((count - doubt / variance) / variance).maximum(0.01 * count) / mean.shape[-1]
        mean = mean.lerp(point.z, self.damping)
        back = objective.layout.pack(
            {"x": objective.maps["x"].adjoint(unflatten(pull, op.y_shape))}
        )
        # A real x is seen by both parts of a complex measurement.
        share = 2 if p.is_complex() and not mean.is_complex() else 1
        left = 1 / (1 + share * precision)
        z = share * left * (unit * whiten * back + precision * mean)
        variance = variance.lerp(left, self.damping).clamp_min(epsilon(p) ** 2)
        return State(objective.evaluate(z), (data, pull, mean, variance))


def _certainty(p: Tensor, amplitude: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The mean cosine c of the angle between p and the true value of this modulus, and 1 − c²."""
    evidence = amplitude * sqrt(abs2(p)) / variance
    if not p.is_complex():
        return evidence.tanh(), 1 - evidence.tanh() ** 2
    cosine = i1e(2 * evidence) / i0e(2 * evidence)
    # Near 1 the difference is all rounding error, and its asymptote takes over.
    return cosine, torch.where(evidence > _SURE, 0.5 / evidence.clamp_min(_SURE), 1 - cosine**2)

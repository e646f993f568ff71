"""Constraints and regularisers, for a solver's `prior_h` and `prior_x`.

Any callable z ↦ z also serves as a prior, and is applied after every step. A `Proximal` prior
steers the steps as well, so that the solver converges to the regularised optimum.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear.linalg.module import Recorded
from torchbilinear.linalg.vectors import abs2, divide, sqrt

__all__ = ["L1", "BoundedGains", "NonNegative", "Projection", "Proximal", "Sparse"]


class Proximal(Recorded):
    """A term R(z) added to ½‖op(h, x) − y‖², given by its proximal map."""

    def forward(self, z: Tensor, step: Tensor) -> Tensor:
        """argmin_u step·R(u) + ½‖u − z‖², for a factor z and a step ≥ 0 that broadcasts to it."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(z, step)")


class Layered(Recorded):
    """A prior that is told the layer: `forward(z, layer)`, with 0 for the start."""


class Projection(Proximal):
    """The constraint z ∈ C, given by the function that projects (..., *shape) onto C."""

    def __init__(self, project: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.project = checks.function(project, "project")

    def forward(self, z: Tensor, step: Tensor | None = None) -> Tensor:
        return self.project(z)


class NonNegative(Proximal):
    """The constraint that z is real and z ≥ 0."""

    def forward(self, z: Tensor, step: Tensor | None = None) -> Tensor:
        return z.real.clamp_min(0).to(z.dtype)


class OnVectors(Proximal):
    """A constraint on the last axis. A solver passes it the whole factor, flattened."""


class Sparse(OnVectors):
    """The constraint that at most `count` entries of the factor are not zero."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = checks.count(count, "count")

    def forward(self, z: Tensor, step: Tensor | None = None) -> Tensor:
        kept = z.detach().abs().topk(min(self.count, z.shape[-1])).indices
        return torch.zeros_like(z).scatter(-1, kept, z.gather(-1, kept))


class L1(Proximal):
    """R(z) = weight·Σ|z|, in the units of the data. Fix the scale of the other factor with it."""

    def __init__(self, weight: float) -> None:
        super().__init__()
        self.weight = checks.number(weight, "weight")

    def forward(self, z: Tensor, step: Tensor) -> Tensor:
        size = sqrt(abs2(z))
        return z * divide((size - self.weight * step).clamp_min(0), size)


class BoundedGains(OnVectors):
    """The constraint that z is real, has mean 1, and has |z − 1| ≤ deviation."""

    def __init__(self, deviation: float) -> None:
        super().__init__()
        self.deviation = checks.number(deviation, "deviation")

    def forward(self, z: Tensor, step: Tensor | None = None) -> Tensor:
        excess, rho = z.real - 1, self.deviation
        shifted = excess - clipping_shift(excess, -rho, rho, total=0)
        return (1 + shifted.clamp(-rho, rho)).to(z.dtype)


def clipping_shift(z: Tensor, low: float, high: float, total: float) -> Tensor:
    """The τ (..., 1) at which the entries of z − τ, clipped to [low, high], add up to `total`.

    That sum is piecewise linear in τ, with a knot wherever an entry leaves or meets a bound.
    """
    knots, order = torch.cat([z - high, z - low], -1).sort(stable=True)
    unclipped = (
        torch.where(order < z.shape[-1], 1, -1).cumsum(-1).narrow(-1, 0, 2 * z.shape[-1] - 1)
    )
    drops = unclipped * knots.diff()
    needed = z.shape[-1] * high - total - (drops.cumsum(-1) - drops)
    walked = torch.minimum(needed.clamp_min(0), drops) / unclipped.clamp_min(1)
    # Stretches without unclipped entries are crossed in full while the sum is still too large.
    walked = walked + knots.diff() * ((unclipped == 0) & (needed > 0))
    return knots.narrow(-1, 0, 1) + walked.sum(-1, keepdim=True)

"""Priors that hold a factor in a set."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._checks import Shape
from torchbilinear._tensors import Array, as_data, as_tensor, in_precision
from torchbilinear.linalg.module import replaced
from torchbilinear.linalg.portable import median_along, running_sum
from torchbilinear.linalg.vectors import abs2, divide, norm, real_product
from torchbilinear.priors.base import Constraint, Estimate, Freedom

_MEDIAN_POWER = {1: 0.455, 2: math.log(2)}
"""The median of |e|² for normal noise e of variance 1 with one real part, and with two."""


class Projection(Constraint):
    """The constraint z ∈ C, given by the function that projects (..., *shape) onto C."""

    def __init__(self, project: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.project = checks.function(project, "project")

    def forward(self, z: Tensor, step: Tensor | None = None) -> Tensor:
        return self.project(z)


class Support(Constraint):
    """The constraint that z is 0 outside a mask.

    Args:
        mask: Booleans, or zeros and ones, that broadcast to (..., *shape). A flat factor also
            takes a grid with as many entries.
    """

    is_cone, order = True, 0
    mask: Tensor

    def __init__(self, mask: Array) -> None:
        super().__init__()
        mask = as_tensor(mask, "mask")
        checks.require((mask == 0) | (mask == 1), "mask must hold booleans, or zeros and ones")
        checks.require(mask.any(), "mask must not be empty")
        self.register_tensor("mask", mask != 0, mask.ndim)

    def forward(self, z: Tensor, step: Tensor | None = None) -> Tensor:
        return z * self.mask.to(z.device)

    def freedom(self, z: Tensor) -> Freedom:
        return Freedom(*[self.mask.to(z.device)] * 2)

    def for_factor(self, shape: Shape) -> Self:
        mask = self.mask
        if mask.shape[-len(shape) :] != shape and mask.numel() == math.prod(shape):
            mask = mask.reshape(shape)
        if any(a not in (1, b) for a, b in zip(mask.shape[::-1], shape[::-1], strict=False)):
            raise ValueError(f"Support's mask must broadcast to {shape}, got {tuple(mask.shape)}")
        return replaced(self, "mask", mask, min(mask.ndim, len(shape)))


class NonNegative(Constraint):
    """The constraint that z is real and z ≥ 0."""

    is_cone, order = True, 1

    def forward(self, z: Tensor, step: Tensor | None = None) -> Tensor:
        return z.real.clamp_min(0).to(z.dtype)

    def freedom(self, z: Tensor) -> Freedom:
        return Freedom(z != 0, torch.zeros_like(z, dtype=torch.bool), _log_supports(z))


class Sparse(Constraint):
    """The constraint that at most `count` entries of the factor are not zero.

    Args:
        count: None chooses it for each sample: the count under which the factor is most likely,
            if its other entries are noise and these are normal.
    """

    on_vectors, is_cone, order = True, True, 3
    count: Any

    def __init__(self, count: int | None = None) -> None:
        super().__init__()
        self.count = None if count is None else checks.count(count, "count")

    def forward(self, z: Tensor, step: Tensor | None = None) -> Tensor:
        if self.count is None:
            raise ValueError(
                "Sparse's count is None, which only tb.solve and the solvers can choose: give it a "
                "number to call it yourself"
            )
        power = abs2(z.detach())
        if isinstance(self.count, Tensor):
            last = self.count.reshape(-1, 1).clamp(1, z.shape[-1]) - 1
            return z * (power >= power.sort(descending=True).values.gather(-1, last))
        kept = power.topk(min(self.count, z.shape[-1])).indices
        return torch.zeros_like(z).scatter(-1, kept, z.gather(-1, kept))

    def freedom(self, z: Tensor) -> Freedom:
        return Freedom(z != 0, z != 0, _log_supports(z))

    @property
    def open_setting(self) -> str | None:
        return "count" if self.count is None else None

    def choose(self, estimate: Estimate) -> Tensor:
        power, variance = (abs2(z.detach()).flatten(1) for z in (estimate.z, estimate.deviation))
        width = 1 + estimate.z.is_complex()
        if estimate.scarce:  # Most entries must then be zero, so their median shows the noise too.
            variance = variance.maximum(
                median_along(power, -1).unsqueeze(-1) / _MEDIAN_POWER[width]
            )
        return _likeliest_count(divide(power, variance), width)


def _likeliest_count(scores: Tensor, width: int) -> Tensor:
    """How many of the entries with these scores |z|²/σ² (..., n) are not noise alone (...).

    If the k largest have the mean s, the log-evidence for them is width·k·(s − 1 − log s)/2, less
    the logarithm of the number of ways to pick k. `width` is 1 for real entries and 2 for complex.
    """
    n, ranked = scores.shape[-1], scores.sort(descending=True).values
    k = torch.arange(1, n + 1, dtype=scores.dtype, device=scores.device)
    mean = running_sum(ranked, -1) / k
    # Adding up the entries that are left out keeps the digits that the large scores would take.
    left_out = running_sum(ranked.flip(-1), -1).flip(-1) - ranked
    cost = width * (left_out + k * (1 + mean.clamp_min(1).log())) / 2 + _log_choices(n, k)
    return cost.argmin(-1) + 1


def _log_supports(z: Tensor) -> Tensor:
    """The logarithm (batch,) of the number of ways to place the entries of z that are not zero."""
    return _log_choices(z[0].numel(), (z != 0).flatten(1).sum(1, dtype=z.real.dtype))


def _log_choices(n: int, k: Tensor) -> Tensor:
    """The logarithm of the binomial coefficient of n and k."""
    return math.lgamma(n + 1) - (k + 1).lgamma() - (n - k + 1).lgamma()


class UnitNorm(Constraint):
    """The constraint ‖z‖ = 1."""

    on_vectors, order = True, 4

    def forward(self, z: Tensor, step: Tensor | None = None) -> Tensor:
        size = norm(z)
        return torch.where(size > 0, divide(z, size), z.shape[-1] ** -0.5)

    def freedom(self, z: Tensor) -> Freedom:
        return Freedom(*[torch.ones_like(z, dtype=torch.bool)] * 2)


class Simplex(Constraint):
    """The constraint that z is real, z ≥ 0 and Σz = 1, as for a blur."""

    on_vectors = True

    def forward(self, z: Tensor, step: Tensor | None = None) -> Tensor:
        return (z.real - clipping_shift(z.real, 0, 1, total=1)).clamp(0, 1).to(z.dtype)

    def freedom(self, z: Tensor) -> Freedom:
        return Freedom(z != 0, torch.zeros_like(z, dtype=torch.bool), _log_supports(z))


class BoundedGains(Constraint):
    """The constraint that z is real, has mean 1, and has |z − 1| ≤ deviation."""

    on_vectors = True

    def __init__(self, deviation: float) -> None:
        super().__init__()
        self.deviation = checks.number(deviation, "deviation")

    def forward(self, z: Tensor, step: Tensor | None = None) -> Tensor:
        excess, rho = z.real - 1, self.deviation
        shifted = excess - clipping_shift(excess, -rho, rho, total=0)
        return (1 + shifted.clamp(-rho, rho)).to(z.dtype)

    def freedom(self, z: Tensor) -> Freedom:
        return Freedom(torch.ones_like(z, dtype=torch.bool), torch.zeros_like(z, dtype=torch.bool))


class Alphabet(Constraint):
    """The constraint that each entry is one of the symbols. The other factor takes up the scale.

    A turn that maps the alphabet onto itself, such as a quarter turn of QPSK, stays ambiguous.

    Args:
        symbols: Two or more real or complex numbers.
    """

    symbols: Tensor

    def __init__(self, symbols: Array) -> None:
        super().__init__()
        symbols = as_data(symbols, "symbols")
        if symbols.ndim != 1 or len(symbols) < 2:
            raise ValueError(f"symbols must list two or more numbers, got {tuple(symbols.shape)}")
        checks.require_finite(symbols, "symbols")
        self.register_tensor("symbols", symbols, 1)

    def forward(self, z: Tensor, step: Tensor | None = None) -> Tensor:
        symbols, distances = self._distances(z)
        return symbols.index_select(0, distances.argmin(-1).flatten()).view(z.shape)

    def freedom(self, z: Tensor) -> Freedom:
        nothing = z.new_zeros((), dtype=torch.bool)
        return Freedom(nothing, nothing, z[0].numel() * math.log(len(self.symbols)))

    def mean(self, z: Tensor, variance: Tensor) -> Tensor:
        """The mean of each symbol, if z is that symbol plus normal noise of this variance."""
        symbols, distances = self._distances(z)
        logits = -(1 + z.is_complex()) / 2 * divide(distances, variance.unsqueeze(-1))
        return (logits.softmax(-1) * symbols).sum(-1)

    def _distances(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The symbols in z's dtype, and each entry's squared distances (..., symbols) from them."""
        if self.symbols.is_complex() and not z.is_complex():
            raise TypeError(f"a complex Alphabet needs a complex factor, got {z.dtype}")
        symbols = in_precision(self.symbols, z.dtype).to(z)
        gaps = z.unsqueeze(-1) - symbols
        return symbols, real_product(gaps, gaps)


def clipping_shift(z: Tensor, low: float, high: float, total: float) -> Tensor:
    """The τ (..., 1) at which the entries of z − τ, clipped to [low, high], add up to `total`.

    That sum is piecewise linear in τ, with a knot wherever an entry leaves or meets a bound.
    """
    knots, order = torch.cat([z - high, z - low], -1).sort(stable=True)
    unclipped = (
        torch.where(order < z.shape[-1], 1, -1).cumsum(-1).narrow(-1, 0, 2 * z.shape[-1] - 1)
    )
    drops = unclipped * knots.diff()
    needed = z.shape[-1] * high - total - (running_sum(drops, -1) - drops)
    walked = torch.minimum(needed.clamp_min(0), drops) / unclipped.clamp_min(1)
    # Stretches without unclipped entries are crossed in full while the sum is still too large.
    walked = walked + knots.diff() * ((unclipped == 0) & (needed > 0))
    return knots.narrow(-1, 0, 1) + walked.sum(-1, keepdim=True)

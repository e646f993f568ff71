"""Losses other than least squares, for real measurements that are nonnegative but for noise.

With q = op(...) and ȳ the mean of |y|, a loss sees Q = q + δ and Y = y + δ. The shift δ is
`offset`·ȳ, plus what lifts a negative y to zero. It keeps the gradient finite at dark measurements,
and leaves the minimiser for exact data where it is. Each loss is scaled to curve like least squares
where y = ȳ, so one penalty or step serves all.
"""

from dataclasses import dataclass

from torch import Tensor

from torchbilinear import _checks as checks

__all__ = ["Amplitude", "Loss", "Poisson"]


@dataclass(frozen=True)
class Loss:
    """A loss whose derivative in q is ȳ·(q − y)/variance(Q, Y), with variance(Y, Y) = Y."""

    offset: float

    def __post_init__(self) -> None:
        checks.number(self.offset, "offset", positive=True)

    def variance(self, fitted: Tensor, measured: Tensor) -> Tensor:
        """A positive function of Q and Y, entry by entry."""
        raise NotImplementedError(f"{type(self).__name__} must define variance(fitted, measured)")


@dataclass(frozen=True)
class Amplitude(Loss):
    """2ȳ·Σ(√Q − √Y)², the default for phase retrieval: it has the fewest local minima."""

    offset: float = 0.01

    def variance(self, fitted: Tensor, measured: Tensor) -> Tensor:
        return (fitted * measured).sqrt().lerp(fitted, 0.5)


@dataclass(frozen=True)
class Poisson(Loss):
    """ȳ·Σ(Q − Y·log Q), the negative log-likelihood of counts."""

    offset: float = 0.01

    def variance(self, fitted: Tensor, measured: Tensor) -> Tensor:
        return fitted

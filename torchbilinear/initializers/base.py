"""The initializer interface, and the scaling that initializers share."""

import functools
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._tensors import Array, full_precision, gaussian
from torchbilinear.linalg.module import Recorded
from torchbilinear.linalg.vectors import flatten, magnitude, spread
from torchbilinear.operators.base import Factors, Operator
from torchbilinear.operators.data import prepare

Self = TypeVar("Self")
Guess = Callable[[Self, Operator, Tensor], Factors]


class Initializer(Recorded):
    """A first guess: `initializer(op, y)` gives the pair (h, x) for y (..., *op.y_shape).

    A subclass defines `guess`.
    """

    def forward(self, op: Operator, y: Array) -> Factors:
        op, y = prepare(op, y)
        checks.require_finite(y, "y")
        with full_precision(y.device):
            return self.guess(op, y)

    def guess(self, op: Operator, y: Tensor) -> Factors:
        """The guess, for a finite y that has the operator's precision and the full batch shape."""
        raise NotImplementedError(f"{type(self).__name__} must define guess(op, y)")


def at_unit_scale(guess: Guess[Self]) -> Guess[Self]:
    """Run `guess` on data of order one, where high powers of y stay inside float32's range."""

    @functools.wraps(guess)
    def scaled(self: Self, op: Operator, y: Tensor) -> Factors:
        scale = magnitude(flatten(y, len(op.y_shape)))
        return rescaled(op, guess(self, op, y / spread(scale, len(op.y_shape))), scale.sqrt())

    return scaled


def rescaled(op: Operator, factors: Factors, scale: Tensor) -> Factors:
    """Both factors times `scale` (..., 1)."""
    h, x = factors
    return Factors(h * spread(scale, len(op.h_shape)), x * spread(scale, len(op.x_shape)))


def random_factor(op: Operator, name: str, y: Tensor, generator: torch.Generator) -> Tensor:
    """One normal draw for all samples, so that a batch gives what its samples give alone."""
    shape = op._shapes[name]
    draw = gaussian(shape, generator, op._dtype_of(name, y.dtype), y.device)
    return draw.expand((*checks.batch_of(y, op.y_shape, "y"), *shape))

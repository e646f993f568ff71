"""The papers' algorithms with the papers' constants, made of the library's parts."""

from typing import Unpack

from torch import Tensor

from torchbilinear._tensors import Array
from torchbilinear.initializers import Correlated, PowerMethod
from torchbilinear.linalg.vectors import dot, flatten, spread
from torchbilinear.operators.base import BilinearOperator, Curvature
from torchbilinear.solvers import GradientDescent, Ramp
from torchbilinear.solvers.base import Options

__all__ = ["sigibe"]


def sigibe(
    correlation: float | Array | None = None, *, max_iter: int = 500, **options: Unpack[Options]
) -> GradientDescent:
    """SIGIBE (Marques, Mateos and Eldar, 2016): a spectral start, then gradient descent.

    The steps are h ← h − μ·∇_h f/‖h‖² and x ← x − μ·∇ₓf/‖x‖² for f = ‖op(h, x) − y‖²/2M, where
    μ follows `Ramp(0.4, 75)`. It stops at the tolerance or after `max_iter` steps, never at a
    stall.

    Args:
        correlation: None starts with Algorithm 1, `PowerMethod`. The correlation C (L, P) of a
            and b, or ρ for C = ρI, starts with Algorithm 2, `Correlated`.

    The other arguments are those of `Solver`.
    """
    options.setdefault("init", PowerMethod() if correlation is None else Correlated(correlation))
    options.setdefault("patience", None)
    return Sigibe(max_iter, step=Ramp(0.4, 75), **options)


class Sigibe(GradientDescent):
    """Gradient descent that divides each factor's step by that factor's own squared norm."""

    def _curvature(self, op: BilinearOperator, like: Tensor) -> Curvature:
        if self.fixed:  # The paper's rule holds only while the factors are balanced.
            return super()._curvature(op, like)
        gain = op._gain(like)  # √M for the paper's vectors.
        if op.ambiguity.swap:
            # With a = b the loss curves twice as fast, and the paper's step would oscillate.
            gain = gain * 2**0.5

        def own_norm(z: Tensor, ndim: int) -> Tensor:
            flat = gain * flatten(z, ndim)
            return spread(dot(flat, flat), ndim).expand_as(z)

        return lambda h, x: (own_norm(h, len(op.h_shape)), own_norm(x, len(op.x_shape)))

"""SIGIBE and Wirtinger flow: gradient descent with a step divided by a squared norm."""

from typing import Unpack

from torch import Tensor

from torchbilinear._tensors import Array
from torchbilinear.initializers import Correlated, PowerMethod
from torchbilinear.linalg.vectors import dot, flatten, spread
from torchbilinear.operators.base import Curvature, Operator
from torchbilinear.solvers import GradientDescent, Ramp
from torchbilinear.solvers.base import Options
from torchbilinear.solvers.schedules import Schedule


def sigibe(
    correlation: float | Array | None = None, *, max_iter: int = 500, **options: Unpack[Options]
) -> GradientDescent:
    """SIGIBE (Marques, Mateos and Eldar, 2016): a spectral start, then gradient descent.

    The steps are h ← h − μ·∇_h f/‖h‖² and x ← x − μ·∇ₓf/‖x‖² for f = ‖op(h, x) − y‖²/2M, where
    μ follows `Ramp(0.4, 75)`.

    Args:
        correlation: None starts with Algorithm 1, `PowerMethod`. The correlation C (L, P) of a
            and b, or ρ for C = ρI, starts with Algorithm 2, `Correlated`.
    """
    options.setdefault("init", PowerMethod() if correlation is None else Correlated(correlation))
    return Sigibe(max_iter, Ramp(0.4, 75), **options)


def wirtinger_flow(
    step: Schedule = 0.1, *, max_iter: int = 2500, **options: Unpack[Options]
) -> GradientDescent:
    """Wirtinger flow: the `PowerMethod` start, then gradient descent on f = ½‖op(...) − y‖².

    For demixing (Dong and Shi, 2018) the steps are hᵢ ← hᵢ − step·∇f/‖xᵢ‖² and
    xᵢ ← xᵢ − step·∇f/‖hᵢ‖². For phase retrieval (Candès, Li and Soltanolkotabi, 2015) they are
    x ← x − step·∇f/(2m‖x₀‖²). Both assume unit variances; here f is scaled to make that so.
    """
    options.setdefault("init", PowerMethod())
    return WirtingerFlow(max_iter, step, **options)


class WirtingerFlow(GradientDescent):
    """Gradient descent that divides each factor's step by the other's squared norm."""

    def __init__(self, max_iter: int, step: Schedule, **options: Unpack[Options]) -> None:
        options.setdefault("patience", None)
        options.setdefault("loss", "squares")
        super().__init__(max_iter, step=step, **options)

    def _curvature(self, op: Operator, y: Tensor) -> Curvature:
        groups = op._groups()
        gain = op._gain(y) * groups["h"].count ** 0.5  # √M for SIGIBE's vectors, 1 for demixing.
        if op._intensities:
            total = flatten(y, 1).sum(-1, keepdim=True) * (2 / op._measurements) ** 0.5
            return lambda x: (spread(gain * total, len(op.x_shape)).expand_as(x),)
        if op.ambiguity.swap or op._quadratic:
            # With a = b the loss curves twice as fast, and the papers' steps would oscillate.
            gain = gain * (2 if op._quadratic else 2**0.5)

        def squared_norm(z: Tensor, source: str, target: str) -> Tensor:
            scaled = gain.unsqueeze(-1) * groups[source].split(z)
            return groups[target].merge(dot(scaled, scaled))

        return lambda *unknowns: tuple(
            squared_norm(unknowns[-(source == "x")], source, target)
            for target, source in zip(op._shapes, self._divisors(op), strict=True)
        )

    def _divisors(self, op: Operator) -> list[str]:
        """For each unknown, the one whose norm divides its step."""
        return list(reversed(op._shapes))


class Sigibe(WirtingerFlow):
    """Gradient descent that divides each factor's step by its own squared norm."""

    def _curvature(self, op: Operator, y: Tensor) -> Curvature:
        if not op._quadratic:
            return super()._curvature(op, y)
        curvature = op.curvature(y)  # One unknown in both places is like a = b.
        return lambda x: (2 * curvature(x)[0],)

    def _divisors(self, op: Operator) -> list[str]:
        # The paper's rule holds only while the factors are balanced.
        return super()._divisors(op) if self.fixed else list(op._shapes)

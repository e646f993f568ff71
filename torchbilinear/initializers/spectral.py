"""Spectral starts: the leading singular pair of the back-projected data B̆*(y)."""

from collections.abc import Callable

from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._tensors import seeded
from torchbilinear.initializers.base import Initializer, at_unit_scale, random_factor, rescaled
from torchbilinear.initializers.symmetric import symmetric_guess
from torchbilinear.linalg.krylov import Apply, lanczos, power_iteration
from torchbilinear.linalg.vectors import divide, dot, flatten, spread, sqrt
from torchbilinear.operators.base import BilinearOperator, Factors


class Spectral(Initializer):
    """The default start: h xᵀ is the best rank-one approximation of Y = B̆*(y), fitted to y.

    The columns of the operator are first scaled to equal norm, the singular pair comes from
    `iterations` Lanczos steps, and its size from least squares. An operator with several scales
    gets one pair for each. Where h and x can swap, this is `SymmetricSpectral`.
    """

    def __init__(self, iterations: int = 8) -> None:
        super().__init__()
        self.iterations = checks.count(iterations, "iterations")

    @at_unit_scale
    def guess(self, op: BilinearOperator, y: Tensor) -> Factors:
        if op.ambiguity.swap:
            # Each of those steps costs half as much.
            return symmetric_guess(op, y, 2 * self.iterations)
        pair = _leading_pair(op, y, op.gains(y), lanczos, self.iterations)
        image, y = (flatten(z, len(op.y_shape)) for z in (op.forward(*pair), y))
        return rescaled(op, pair, sqrt(divide(dot(image, y), dot(image, image))))


class PowerMethod(Initializer):
    """SIGIBE's Algorithm 1: h = √σ·u and x = √σ·v for the leading triple of Y = B̆*(y)/M.

    For bilinear equations Y is the mean of yₘ aₘ bₘᵀ. It is never formed, so any operator serves,
    and M is replaced by the operator's mean squared gain, which equals it for unit variances.
    Where h and x can swap, this is `SymmetricSpectral`.
    """

    def __init__(self, iterations: int = 50) -> None:
        super().__init__()
        self.iterations = checks.count(iterations, "iterations")

    @at_unit_scale
    def guess(self, op: BilinearOperator, y: Tensor) -> Factors:
        if op.ambiguity.swap:
            return symmetric_guess(op, y, self.iterations)
        gain = op._gain(y) * op._groups()["h"].count ** 0.5
        gains = spread(gain, len(op.h_shape)), spread(gain, len(op.x_shape))
        return _leading_pair(op, y, gains, power_iteration, self.iterations)


def _leading_pair(
    op: BilinearOperator,
    y: Tensor,
    gains: tuple[Tensor, Tensor],
    eigenvector: Callable[[Apply, Tensor, int], Tensor],
    steps: int,
) -> Factors:
    """The rank-one part of G_h⁻¹ Y G_x⁻¹ in the norms that the gains G define."""
    lifted, groups = op.lifted_adjoint(y), op._groups()["x"]
    inverse_h, whiten_x = divide(1, gains[0]), divide(1, sqrt(gains[1]))

    def pair(v: Tensor) -> Factors:
        x = whiten_x * groups.merge(v)
        return Factors(inverse_h * lifted.to_h(x), x)

    def gram(v: Tensor) -> Tensor:
        return groups.split(whiten_x * lifted.to_x(pair(v).h))

    start = groups.split(random_factor(op, "x", y, seeded(0)))
    return op._balanced(*pair(eigenvector(gram, start, steps)))

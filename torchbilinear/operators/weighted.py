"""Weights on the measurements, folded into the operator so that nothing else has to know."""

from torch import Tensor

from torchbilinear._checks import Shape
from torchbilinear.linalg.maps import LinearMap
from torchbilinear.linalg.vectors import flatten, spread
from torchbilinear.operators.base import BilinearOperator, Curvature, LiftedAdjoint


class Weighted(BilinearOperator):
    """y = root ⊙ base(h, x), where `root` (..., *y_shape) is the square root of the weights.

    `measurements` is how many the weights leave, if they have been counted.
    """

    root: Tensor

    def __init__(
        self, base: BilinearOperator, root: Tensor, measurements: int | None = None
    ) -> None:
        super().__init__(
            base.h_shape,
            base.x_shape,
            real_h=base.real_h,
            real_x=base.real_x,
            ambiguity=base.ambiguity,
        )
        self.base, self._counted = base, measurements
        self._register("root", root, len(base.y_shape))

    @property
    def y_shape(self) -> Shape:
        return self.base.y_shape

    def forward(self, h: Tensor, x: Tensor) -> Tensor:
        return self.root * self.base.forward(h, x)

    def adjoint_h(self, r: Tensor, x: Tensor) -> Tensor:
        return self.base.adjoint_h(self.root * r, x)

    def adjoint_x(self, r: Tensor, h: Tensor) -> Tensor:
        return self.base.adjoint_x(self.root * r, h)

    def lifted_adjoint(self, r: Tensor) -> LiftedAdjoint:
        return self.base.lifted_adjoint(self.root * r)

    def mean_weight(self, ndim: int) -> Tensor:
        weights = flatten(self.root.square(), len(self.y_shape))
        return spread(weights.mean(-1, keepdim=True), ndim)

    def gains(self, like: Tensor) -> tuple[Tensor, Tensor]:
        g_h, g_x = self.base.gains(like)
        return g_h * self.mean_weight(len(self.h_shape)), g_x

    def curvature(self, like: Tensor) -> Curvature:
        inner = self.base.curvature(like)
        w_h, w_x = self.mean_weight(len(self.h_shape)), self.mean_weight(len(self.x_shape))

        def estimate(h: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
            c_h, c_x = inner(h, x)
            return w_h * c_h, w_x * c_x

        return estimate

    @property
    def _measurements(self) -> int:
        return self._counted or self.base._measurements

    def _split(self) -> tuple[LinearMap, BilinearOperator, LinearMap]:
        left, core, right = self.base._split()
        return left, Weighted(core, self.root), right

    def _differential(self, h: Tensor, x: Tensor, dh: Tensor, dx: Tensor) -> Tensor:
        return self.root * self.base._differential(h, x, dh, dx)

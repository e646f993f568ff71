"""Weights on the measurements, folded into the operator so that nothing else has to know."""

from collections.abc import Collection

import torch
from torch import Tensor

from torchbilinear._checks import Shape
from torchbilinear.linalg.inner_products import InnerProduct
from torchbilinear.linalg.maps import LinearMap
from torchbilinear.linalg.vectors import flatten, spread
from torchbilinear.operators.base import Blocks, Curvature, Factors, Operator
from torchbilinear.operators.bilinear import BilinearOperator, LiftedAdjoint
from torchbilinear.operators.quadratic import QuadraticOperator


def weighted(base: Operator, root: Tensor, measurements: int | None = None) -> "Weighted":
    """y = root ⊙ base(...), where `root` (..., *y_shape) is the square root of the weights.

    `measurements` is how many the weights leave, if they have been counted.
    """
    kind = _WeightedBilinear if isinstance(base, BilinearOperator) else _WeightedQuadratic
    return kind(base, root, measurements)


class Weighted(Operator):
    root: Tensor

    def __init__(self, base: Operator, root: Tensor, measurements: int | None) -> None:
        Operator.__init__(self, base._shapes, {"h": base.real_h, "x": base.real_x}, base.ambiguity)
        self.base, self._counted = base, measurements
        self._register("root", root, len(base.y_shape))

    @property
    def y_shape(self) -> Shape:
        return self.base.y_shape

    def forward(self, *unknowns: Tensor) -> Tensor:
        return self.root * self.base.forward(*unknowns)

    def mean_weight(self, ndim: int) -> Tensor:
        weights = flatten(self.root.square(), len(self.y_shape))
        return spread(weights.mean(-1, keepdim=True), ndim)

    def curvature(self, like: Tensor) -> Curvature:
        inner = self.base.curvature(like)
        weights = [self.mean_weight(len(shape)) for shape in self._shapes.values()]
        return lambda *unknowns: tuple(map(torch.mul, weights, inner(*unknowns)))

    def _split(self, dtype: torch.dtype) -> tuple[dict[str, LinearMap], Operator]:
        maps, core = self.base._split(dtype)
        return maps, weighted(core, self.root)

    def _differential(self, blocks: Blocks, shifts: Blocks) -> Tensor:
        return self.root * self.base._differential(blocks, shifts)

    def _transposed(self, blocks: Blocks, r: Tensor, names: Collection[str]) -> Blocks:
        return self.base._transposed(blocks, self.root * r, names)

    def _natural_metric(self) -> InnerProduct | None:
        return self.base._natural_metric()

    def _energies(self, blocks: Blocks) -> tuple[Tensor, Tensor] | None:
        return self.base._energies(blocks)

    def _pair(self, blocks: Blocks) -> Factors:
        return self.base._pair(blocks)

    def _nominal_h(self, like: Tensor) -> Tensor | None:
        return self.base._nominal_h(like)

    def _dtype_of(self, name: str, dtype: torch.dtype) -> torch.dtype:
        return self.base._dtype_of(name, dtype)

    @property
    def _measurements(self) -> int:
        return self._counted or self.base._measurements

    @property
    def _intensities(self) -> bool:
        return self.base._intensities


class _WeightedBilinear(Weighted, BilinearOperator):
    base: BilinearOperator

    def adjoint_h(self, r: Tensor, x: Tensor) -> Tensor:
        return self.base.adjoint_h(self.root * r, x)

    def adjoint_x(self, r: Tensor, h: Tensor) -> Tensor:
        return self.base.adjoint_x(self.root * r, h)

    def lifted_adjoint(self, r: Tensor) -> LiftedAdjoint:
        return self.base.lifted_adjoint(self.root * r)

    def gains(self, like: Tensor) -> tuple[Tensor, Tensor]:
        g_h, g_x = self.base.gains(like)
        return g_h * self.mean_weight(len(self.h_shape)), g_x


class _WeightedQuadratic(Weighted, QuadraticOperator):
    base: QuadraticOperator

    def gains(self, like: Tensor) -> Tensor:
        return self.base.gains(like) * self.mean_weight(len(self.x_shape)).sqrt()

    def _act(self, r: Tensor, x: Tensor) -> Tensor:
        return self.base._act(self.root * r, x)

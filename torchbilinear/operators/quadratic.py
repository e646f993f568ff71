"""Operators that are quadratic in one unknown."""

from collections.abc import Collection
from typing import cast

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._checks import Shape
from torchbilinear._tensors import Array
from torchbilinear.linalg.maps import LinearMap
from torchbilinear.linalg.vectors import sqrt
from torchbilinear.operators.ambiguity import Ambiguity
from torchbilinear.operators.base import Blocks, Curvature, Factors, Operator
from torchbilinear.operators.bilinear import BilinearOperator


class QuadraticOperator(Operator):
    """y = Q(x), which is linear in the lifted matrix x̄ xᵀ for intensities, and else in x xᵀ."""

    def __init__(
        self, x_shape: Shape, real_x: bool | None, ambiguity: Ambiguity | None = None
    ) -> None:
        super().__init__({"x": x_shape}, {"x": real_x}, ambiguity)

    def __call__(self, x: Array) -> Tensor:
        return self._call(x=x)

    def adjoint(self, r: Array, x: Array) -> Tensor:
        """Q̆*(r) applied to x: half the gradient of Re⟨Q(x), r⟩, of shape (..., *x_shape)."""
        op, (r, x) = self._checked(r=r, x=x)
        return op._act(r, x)

    def gains(self, like: Tensor) -> Tensor:
        """g, broadcastable to (..., *x_shape), with ‖Q(x)‖ ≈ Σ g|x|² for a random x."""
        raise NotImplementedError

    def _act(self, r: Tensor, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _transposed(self, blocks: Blocks, r: Tensor, names: Collection[str]) -> Blocks:
        return {"x": self._act(2 * r, blocks["x"])}

    def _gain(self, like: Tensor) -> Tensor:
        groups = self._groups()["x"]
        return sqrt(groups.mean(self.gains(like)).square().mean(-1, keepdim=True) / groups.count)

    def _pair(self, blocks: Blocks) -> Factors:
        x = blocks["x"]
        return Factors(x.conj().clone() if self._intensities else x.clone(), x)


class Quadratic(QuadraticOperator):
    """y = op(x, x), for a bilinear operator whose factors have one shape. The sign of x is free.

    >>> from torchbilinear.operators import BlindConvolution
    >>> autoconvolution = Quadratic(BlindConvolution(2, 2, "full"))
    >>> autoconvolution([1, 3]).round()
    tensor([1., 6., 9.])
    """

    def __init__(self, op: BilinearOperator) -> None:
        if checks.instance(op, "op", BilinearOperator).h_shape != op.x_shape:
            raise ValueError(
                f"op must take h and x of one shape, got {op.h_shape} and {op.x_shape}"
            )
        super().__init__(op.x_shape, op.real_h or op.real_x, Ambiguity(scale=op.ambiguity.scale))
        self.op = op
        if op._undetermined and getattr(op, "mode", None) != "full":
            self._undetermined = 'Only the mode "full" determines x from x ∗ x without a basis'

    @property
    def y_shape(self) -> Shape:
        return self.op.y_shape

    def forward(self, x: Tensor) -> Tensor:
        return self.op.forward(x, x)

    def gains(self, like: Tensor) -> Tensor:
        g_h, g_x = self.op.gains(like)
        return sqrt(g_h * g_x)

    def curvature(self, like: Tensor) -> Curvature:
        inner, twice = self.op.curvature(like), 1 + self.op.ambiguity.swap
        return lambda x: (twice * torch.add(*inner(x, x)),)

    def _act(self, r: Tensor, x: Tensor) -> Tensor:
        lifted = self.op.lifted_adjoint(r)
        g = lifted.to_x(x) if self.op.ambiguity.swap else (lifted.to_h(x) + lifted.to_x(x)) / 2
        return g.real if self.real_x else g

    def _differential(self, blocks: Blocks, shifts: Blocks) -> Tensor:
        return self.op._differential(*(dict.fromkeys("hx", z["x"]) for z in (blocks, shifts)))

    def _split(self, dtype: torch.dtype) -> tuple[dict[str, LinearMap], Operator]:
        maps, core = self.op._split(dtype)
        if maps["h"] is maps["x"] and isinstance(core, BilinearOperator):
            return {"x": maps["x"]}, Quadratic(core)
        return super()._split(dtype)

    @property
    def _equalises(self) -> bool:
        return self.op._equalises

    def _equalised(self, y: Tensor) -> tuple[Operator, Tensor]:
        op, y = self.op._equalised(y)
        return Quadratic(cast(BilinearOperator, op)), y

    @property
    def _measurements(self) -> int:
        return self.op._measurements

"""Operators of the form core(left(h), right(x))."""

import torch
from torch import Tensor

from torchbilinear._checks import Shape
from torchbilinear.linalg.krylov import Apply
from torchbilinear.linalg.maps import LinearMap
from torchbilinear.operators.ambiguity import Ambiguity
from torchbilinear.operators.base import Operator
from torchbilinear.operators.bilinear import BilinearOperator, LiftedAdjoint


class Factored(BilinearOperator):
    """A bilinear `core` behind one linear map for each factor."""

    def __init__(
        self,
        left: LinearMap,
        core: BilinearOperator,
        right: LinearMap,
        *,
        real_h: bool,
        real_x: bool,
        ambiguity: Ambiguity | None,
    ) -> None:
        super().__init__(
            left.in_shape, right.in_shape, real_h=real_h, real_x=real_x, ambiguity=ambiguity
        )
        self.left, self.core, self.right = left, core, right

    def forward(self, h: Tensor, x: Tensor) -> Tensor:
        return self.core.forward(self.left.forward(h), self.right.forward(x))

    def adjoint_h(self, r: Tensor, x: Tensor) -> Tensor:
        op, (r, x) = self._checked(r=r, x=x)
        return op._pull_back(r).to_h(x)

    def adjoint_x(self, r: Tensor, h: Tensor) -> Tensor:
        op, (r, h) = self._checked(r=r, h=h)
        return op._pull_back(r).to_x(h)

    def lifted_adjoint(self, r: Tensor) -> LiftedAdjoint:
        return self._pull_back(r)

    def _pull_back(self, r: Tensor) -> LiftedAdjoint:
        inner = self.core.lifted_adjoint(r)
        return self._restricted(
            lambda x: self.left.adjoint(inner.to_h(self.right.forward(x))),
            lambda h: self.right.adjoint(inner.to_x(self.left.forward(h))),
        )

    def _restricted(self, to_h: Apply, to_x: Apply) -> LiftedAdjoint:
        """The adjoint for a real unknown is the real part of that for a complex one."""
        return LiftedAdjoint(
            (lambda x: to_h(x).real) if self.real_h else to_h,
            (lambda h: to_x(h).real) if self.real_x else to_x,
        )

    @property
    def y_shape(self) -> Shape:
        return self.core.y_shape

    @property
    def _measurements(self) -> int:
        return self.core._measurements

    def _split(self, dtype: torch.dtype) -> tuple[dict[str, LinearMap], Operator]:
        maps, core = self.core._split(dtype)
        left, right = maps["h"] @ self.left, maps["x"] @ self.right
        # One map for both lets `Quadratic` carry one set of features.
        same = self.left is self.right and maps["h"] is maps["x"]
        return {"h": right if same else left, "x": right}, core

"""The start that solvers take when given none."""

from torch import Tensor

from torchbilinear.initializers.base import Initializer, at_unit_scale
from torchbilinear.initializers.projection import BackProjection
from torchbilinear.initializers.spectral import Spectral
from torchbilinear.operators.base import Factors, Operator


class Default(Initializer):
    """`Spectral`, or a balanced `BackProjection` where the model has a typical h."""

    def __init__(self, spectral: Spectral | None = None) -> None:
        super().__init__()
        self.spectral, self.projection = spectral or Spectral(), BackProjection()

    def guess(self, op: Operator, y: Tensor) -> Factors:
        return self.spectral.guess(op, y) if op._nominal_h(y) is None else self._projected(op, y)

    @at_unit_scale
    def _projected(self, op: Operator, y: Tensor) -> Factors:
        return op._pair(op._balanced(self.projection.guess(op, y)._asdict()))

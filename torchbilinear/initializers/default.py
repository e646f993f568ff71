"""The start that solvers take when given none."""

from torch import Tensor

from torchbilinear.initializers.base import Initializer, at_unit_scale
from torchbilinear.initializers.projection import BackProjection
from torchbilinear.initializers.spectral import Spectral
from torchbilinear.operators.base import Factors, Operator


class Default(Initializer):
    """`Spectral`, or a balanced `BackProjection` where the model has a typical h."""

    def __init__(self) -> None:
        super().__init__()
        self.spectral, self.projection = Spectral(), BackProjection()

    @at_unit_scale
    def guess(self, op: Operator, y: Tensor) -> Factors:
        if op._nominal_h(y) is None:
            return self.spectral.guess(op, y)
        return op._pair(op._balanced(self.projection.guess(op, y)._asdict()))

"""The start for models in which h is roughly known."""

from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear.initializers.base import Initializer
from torchbilinear.linalg.vectors import divide, flatten, magnitude, spread
from torchbilinear.operators.base import Factors, Operator
from torchbilinear.operators.bilinear import BilinearOperator


class BackProjection(Initializer):
    """h = 1 and x = adjoint_x(y, h)/gain, the start of Cambareri and Jacques for calibration.

    The gain is the mean squared norm of the columns of x ↦ op(h, x): mp for p snapshots of m
    sensors and unit variances. In a `Subspace`, h is the coefficients of 1.
    """

    def guess(self, op: Operator, y: Tensor) -> Factors:
        op = checks.instance(op, "op, for a back-projection,", BilinearOperator)
        h = op._nominal_h(y)
        h = y.new_ones(op.h_shape, dtype=op._dtype_of("h", y.dtype)) if h is None else h
        h = (h.real if op.real_h else h).expand(*checks.batch_of(y, op.y_shape, "y"), *op.h_shape)
        scale = magnitude(flatten(y, len(op.y_shape)))
        x = op.lifted_adjoint(y / spread(scale, len(op.y_shape))).to_x(h)
        gain = flatten(op.curvature(y)(h, x)[1], len(op.x_shape)).mean(-1, keepdim=True)
        return Factors(h.clone(), x * spread(divide(scale, gain), len(op.x_shape)))

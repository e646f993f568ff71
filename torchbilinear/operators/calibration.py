"""Blind calibration of sensor gains."""

import torch
from torch import Tensor

from torchbilinear._tensors import Array
from torchbilinear.linalg.maps import Identity, LinearMap
from torchbilinear.linalg.matrices import as_maps
from torchbilinear.linalg.vectors import abs2, divide, flatten, spread
from torchbilinear.operators.base import Blocks, Inverse
from torchbilinear.operators.product import ProductOperator


class GainCalibration(ProductOperator):
    """y[l] = h ⊙ (sensing[l]·x): m sensors with gains h (..., m) take p snapshots of x (..., n).

    For gains or a signal in a known subspace, wrap it in `Subspace`.

    Args:
        sensing: A tensor (..., p, m, n), or a linear map from x to (p, *sensors), such as
            `tb.linalg.RandomConvolution`.
        real_h, real_x: Keep that unknown real although the operator or the data are complex.

    >>> GainCalibration([[[1, 0], [0, 1]], [[1, 1], [1, -1]]])([1, 2], [3, 4])
    tensor([[ 3.,  8.],
            [ 7., -2.]])
    """

    def __init__(
        self, sensing: Array | LinearMap, *, real_h: bool = False, real_x: bool = False
    ) -> None:
        (snapshots,) = as_maps(2, sensing=sensing)
        if len(snapshots.out_shape) < 2:
            raise ValueError(f"sensing must map to shape (p, m), got {snapshots.out_shape}")
        super().__init__(Identity(snapshots.out_shape[1:]), snapshots, real_h=real_h, real_x=real_x)

    def gains(self, like: Tensor) -> tuple[Tensor, Tensor]:
        sensors = self._measurements // self.y_shape[0]
        return self.left.gains(like), self.right.gains(like) / sensors

    def _inverses(self, features: Blocks, dtype: torch.dtype) -> dict[str, Inverse]:
        # With few snapshots, the energy that reaches a sensor is far from its expectation.
        energy, ndim = abs2(features["x"]).sum(-len(self.y_shape)), len(self.h_shape)
        energy = energy + 0.05 * spread(flatten(energy, ndim).mean(-1, keepdim=True), ndim)
        return {"h": lambda g, penalty: divide(g, energy + penalty)}

    def _nominal_h(self, like: Tensor) -> Tensor:
        return like.new_ones(self.h_shape, dtype=self._dtype_of("h", like.dtype))

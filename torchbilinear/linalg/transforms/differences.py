"""Differences of neighbouring entries."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear.linalg.inner_products import diff_adjoint
from torchbilinear.linalg.maps import LinearMap
from torchbilinear.linalg.module import Recorded


class FiniteDifferences(LinearMap, Recorded):
    """The gradient y[d, i] = x[i + e_d] − x[i]: from (..., *shape) to (..., ndim, *shape).

    The last difference along each axis is zero, so nothing wraps around.

    Args:
        ndim: The number of last axes along which differences are taken; by default all.

    >>> FiniteDifferences(4)([1.0, 3.0, 6.0, 6.5])
    tensor([[2.0000, 3.0000, 0.5000, 0.0000]])
    """

    def __init__(self, shape: int | Sequence[int], ndim: int | None = None) -> None:
        shape = checks.shape(shape, "shape")
        ndim = len(shape) if ndim is None else checks.choice(ndim, "ndim", range(1, len(shape) + 1))
        super().__init__(shape, (ndim, *shape))
        self.dims = tuple(range(-ndim, 0))

    def forward(self, x: Tensor) -> Tensor:
        parts = [x.diff(dim=dim, append=x.narrow(dim, -1, 1)) for dim in self.dims]
        return torch.stack(parts, -len(self.out_shape))

    def adjoint(self, y: Tensor) -> Tensor:
        parts = zip(y.unbind(-len(self.out_shape)), self.dims, strict=True)
        first, *rest = (diff_adjoint(z.narrow(dim, 0, z.shape[dim] - 1), dim) for z, dim in parts)
        return sum(rest, first)

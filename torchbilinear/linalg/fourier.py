"""The discrete Fourier transform as a linear map."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear.linalg.maps import LinearMap


class Fourier(LinearMap):
    """The orthonormal DFT over the last `ndim` axes of (..., *shape); over all by default.

    With `centered`, the origin of both domains is the index n // 2 of each axis instead of 0:
    y = fftshift(DFT(ifftshift(x))).
    """

    _makes_complex = True

    def __init__(
        self, shape: int | Sequence[int], ndim: int | None = None, *, centered: bool = False
    ) -> None:
        super().__init__(shape, shape)
        rank = len(self.in_shape)
        ndim = checks.choice(rank if ndim is None else ndim, "ndim", range(1, rank + 1))
        self.dims, self.centered = tuple(range(-ndim, 0)), centered

    def _transform(self, fft: Callable[..., Tensor], z: Tensor) -> Tensor:
        if not self.centered:
            return fft(z, dim=self.dims, norm="ortho")
        z = fft(torch.fft.ifftshift(z, self.dims), dim=self.dims, norm="ortho")
        return torch.fft.fftshift(z, self.dims)

    def forward(self, x: Tensor) -> Tensor:
        return self._transform(torch.fft.fftn, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._transform(torch.fft.ifftn, y)

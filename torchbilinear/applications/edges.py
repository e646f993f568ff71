"""A smoothness penalty that spares edges."""

import torch
from torch import Tensor

from torchbilinear.linalg.inner_products import InnerProduct
from torchbilinear.linalg.vectors import abs2, divide


class EdgePreserving(InnerProduct):
    """H = I + strength·Dᵀ W D, for periodic differences D and W = δ/√(|D image|² + δ²).

    δ is `threshold` times the image's root mean square. Renewing the weights from each iterate
    minimises a smoothed total variation. It serves as a penalty only, so it has no `solve`.
    """

    weights: Tensor

    def __init__(self, image: Tensor, strength: float, threshold: float) -> None:
        super().__init__(image.shape)
        self.dims = [dim for dim in range(-image.ndim, 0) if image.shape[dim] > 1]
        slope = torch.zeros_like(image.real)
        for dim in self.dims:
            slope += abs2(image.roll(-1, dim) - image)
        slope = divide(slope, threshold**2 * abs2(image).mean())
        self.register_buffer("weights", strength * (1 + slope).rsqrt())

    def forward(self, z: Tensor) -> Tensor:
        result = z
        for dim in self.dims:
            flux = self.weights * (z.roll(-1, dim) - z)
            result = result + flux.roll(1, dim) - flux
        return result

    def precondition(self, z: Tensor, curvature: Tensor, penalty: Tensor) -> Tensor:
        return z * divide(1, curvature + penalty * (1 + 2 * len(self.dims) * self.weights))

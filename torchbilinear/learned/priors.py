"""Networks between the steps of a solver."""

import torch
from torch import Tensor, nn

from torchbilinear import _checks as checks
from torchbilinear.linalg.module import Recorded
from torchbilinear.linalg.vectors import abs2, divide, flatten, magnitude, spread, sqrt
from torchbilinear.priors.denoisers import Layered

_WINDOWS = (3, 7, 15)


class LearnedPrior(Layered):
    """z ↦ z + gate[k]·s·(network(z/s) − z/s), where s is z's root mean square and k the layer.

    Pass it as a solver's `prior_x` or `prior_h`. The gates start at zero, and scaling by s makes
    the result independent of units.

    Args:
        network: Any module that maps (batch, channels, *shape) to the same shape. There is one
            channel for a real z, and two for the parts of a complex one.
        ndim: The dimensions of the factor's shape.
        layers: How many layers get a gate of their own; later ones share the last. One more gate
            serves the start.
    """

    def __init__(self, network: nn.Module, ndim: int = 1, layers: int = 1) -> None:
        super().__init__()
        self.network = checks.instance(network, "network", nn.Module)
        self.ndim = checks.count(ndim, "ndim")
        self.gates = nn.Parameter(torch.zeros(checks.count(layers, "layers") + 1))

    def forward(self, z: Tensor, layer: int = -1) -> Tensor:
        flat = flatten(z, self.ndim)
        size = magnitude(flat)
        size = spread(size * sqrt(abs2(flat / size).mean(-1, keepdim=True)), self.ndim)
        parts = divide(z, size).reshape(-1, *z.shape[z.ndim - self.ndim :])
        parts = torch.stack([parts.real, parts.imag] if z.is_complex() else [parts], 1)
        result = self.network(parts.to(self.gates.dtype))
        if result.shape != parts.shape:
            raise ValueError(
                f"network must return shape {tuple(parts.shape)}, got {tuple(result.shape)}"
            )
        gate = self.gates.select(0, min(layer, len(self.gates) - 1))
        change = (gate * (result - parts)).to(parts.dtype).unbind(1)
        return z + size * (torch.complex(*change) if z.is_complex() else change[0]).reshape(z.shape)


class ResidualCNN(Recorded):
    """A small residual convolutional network on (batch, channels, *grid), for `LearnedPrior`.

    It adds to z a mix of local means at three scales, and the convolutions' correction from z and
    those means. The means make it a smoother from the start, without which training finds no slope.
    It treats each channel alone, so it takes real and complex factors of any size.
    `tb.learned.Denoiser` is another name for it.

    Args:
        ndim: The grid's dimensions, 1 to 3.
        width: The channels of each hidden layer.
        depth: The number of convolutions. Their dilations cycle through 1, 2 and 4.
        kernel_size: Their odd size along each axis.
    """

    def __init__(
        self, ndim: int = 1, width: int = 16, depth: int = 4, kernel_size: int = 5
    ) -> None:
        super().__init__()
        kind = (nn.Conv1d, nn.Conv2d, nn.Conv3d)[checks.choice(ndim, "ndim", (1, 2, 3)) - 1]
        if checks.count(kernel_size, "kernel_size") % 2 == 0:
            raise ValueError(f"kernel_size must be odd, got {kernel_size}")
        sizes = [
            1 + len(_WINDOWS),
            *[checks.count(width, "width")] * (checks.count(depth, "depth") - 1),
            1,
        ]
        self.layers = nn.ModuleList(
            kind(
                sizes[i],
                sizes[i + 1],
                kernel_size,
                padding="same",
                dilation=2 ** (i % 3),
                bias=False,
            )
            for i in range(depth)
        )
        self.mix = nn.Parameter(torch.full((len(_WINDOWS), *[1] * ndim), 1 / len(_WINDOWS)))

    def forward(self, z: Tensor) -> Tensor:
        alone = z.flatten(0, 1).unsqueeze(1)
        changes = torch.cat([_local_mean(alone, size) - alone for size in _WINDOWS], 1)
        hidden = torch.cat([alone, changes], 1)
        for i, layer in enumerate(self.layers):
            hidden = layer(hidden.relu() if i else hidden)
        return z + (hidden.squeeze(1) + (self.mix * changes).sum(1)).reshape(z.shape)


Denoiser = ResidualCNN


def _local_mean(z: Tensor, size: int) -> Tensor:
    """The mean over a window of this odd size along each axis of the grid, cut at the borders."""
    for axis in range(2, z.ndim):
        lines = z.movedim(axis, -1)
        means = nn.functional.avg_pool1d(lines.flatten(1, -2), size, 1, size // 2, False, False)
        z = means.reshape(lines.shape).movedim(-1, axis)
    return z

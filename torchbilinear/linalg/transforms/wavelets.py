"""The orthonormal discrete wavelet transform."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._tensors import in_precision
from torchbilinear.linalg.maps import LinearMap
from torchbilinear.linalg.module import Recorded
from torchbilinear.linalg.vectors import window


class Wavelet(LinearMap, Recorded):
    """The orthonormal wavelet transform of (..., *shape), with periodic borders, in that shape.

    Each level turns the coarse block into its low-pass half and its high-pass half along each axis,
    as PyWavelets' mode "periodization" does. Of an odd length, the last entry stays as it is.

    Args:
        wavelet: The name of an orthogonal wavelet in PyWavelets, such as "haar", "db4" or "sym8".
        levels: By default as many as leave the coarse block no shorter than the filter.
        ndim: The number of last axes that are transformed; by default all.

    >>> Wavelet(4, "haar")([1.0, 1.0, 3.0, 3.0]).round(decimals=3).abs()
    tensor([4., 2., 0., 0.])
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        wavelet: str = "db4",
        levels: int | None = None,
        ndim: int | None = None,
    ) -> None:
        import pywt  # Only this map needs it, and it takes a while to load.

        super().__init__(shape, shape)
        choices = range(1, len(self.in_shape) + 1)
        grid = self.in_shape[
            -(choices[-1] if ndim is None else checks.choice(ndim, "ndim", choices)) :
        ]
        if wavelet not in pywt.wavelist(kind="discrete") or not pywt.Wavelet(wavelet).orthogonal:
            raise ValueError(f"wavelet must name an orthogonal one, such as 'db4', got {wavelet!r}")
        # As numbers, the filters take the precision of each input.
        self._filters = [each[::-1] for each in pywt.Wavelet(wavelet).filter_bank[:2]]
        if levels is None:
            levels = max(pywt.dwt_max_level(min(grid), len(self._filters[0])), 1)
        if min(grid) >> checks.count(levels, "levels") == 0:
            raise ValueError(f"levels must leave the grid {grid} at least one entry, got {levels}")
        self._blocks = [[n >> level for n in grid] for level in range(levels)]

    def forward(self, x: Tensor) -> Tensor:
        for block in self._blocks:
            x = self._with_level(x, block, inverse=False)
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        for block in reversed(self._blocks):
            y = self._with_level(y, block, inverse=True)
        return y

    def column_energies(self, like: Tensor) -> Tensor:
        return like.real.new_ones((1,) * len(self.in_shape))

    def _with_level(self, x: Tensor, block: list[int], *, inverse: bool) -> Tensor:
        filters = in_precision(torch.tensor(self._filters, dtype=torch.float64), x.dtype).to(x)
        coarse, taps = window(x, block), filters.shape[1]
        for dim in range(-len(block), 0):
            lines, n = coarse.movedim(dim, -1), block[dim] // 2 * 2
            lines, odd = lines.split([n, block[dim] - n], -1)
            places = torch.arange(n + taps, device=x.device).add(1 - taps // 2).remainder(n)
            places = places.unfold(0, taps, 2).narrow(0, 0, n // 2).flatten()
            if inverse:
                parts = (lines.unflatten(-1, (2, -1)).mT @ filters).flatten(-2)
                lines = torch.zeros_like(lines).index_add(-1, places, parts)
            else:
                parts = lines.index_select(-1, places).unflatten(-1, (-1, taps))
                lines = (parts @ filters.T).mT.flatten(-2)
            coarse = torch.cat([lines, odd], -1).movedim(-1, dim)
        window(x := x.clone(), block).copy_(coarse)
        return x

"""The sharp image for a known blur, tile by tile."""

import itertools
import math
from collections.abc import Iterator

from torch import Tensor
from torch.nn import functional

from torchbilinear.applications.edges import SparseGradients
from torchbilinear.operators import BlindConvolution
from torchbilinear.solvers import AlternatingLeastSquares, Solution

_REWEIGHTINGS, _INNER_STEPS = 4, 8


_TILE = 512
"""The side of the pieces that are restored at a time, which bounds the memory."""


def restored(
    y: Tensor, kernel: Tensor, strength: float
) -> Iterator[tuple[tuple[slice, ...], Tensor, Solution]]:
    """The sharp image in tiles, with their places. Each is solved with a margin around it."""
    for rows, columns in itertools.product(*map(_spans, y.shape[1:], kernel.shape)):
        solution = _deconvolved(y[:, rows[0], columns[0]], kernel, strength)
        yield (slice(None), rows[1], columns[1]), solution.x[:, rows[2], columns[2]], solution


def _spans(size: int, reach: int) -> Iterator[tuple[slice, slice, slice]]:
    """Along one axis: what a tile reads, what it writes, and where that lies in its solution."""
    count, margin = math.ceil(size / max(_TILE, 8 * reach)), reach + 12
    for start, stop in itertools.pairwise(size * k // count for k in range(count + 1)):
        first = max(start - margin, 0)
        shift = reach // 2 - first
        yield slice(first, stop + margin), slice(start, stop), slice(start + shift, stop + shift)


def _deconvolved(y: Tensor, kernel: Tensor, strength: float) -> Solution:
    """Its x (colours, rows, columns) holds all the pixels that the kernel brings into y."""
    x = functional.pad(
        y, [n for k in kernel.shape[::-1] for n in (k // 2, (k - 1) // 2)], "replicate"
    )
    op = BlindConvolution(kernel.shape, x.shape, "valid")
    # A solver's penalty is relative to the data term's curvature.
    penalty = strength / float((op._gain(y) * kernel.norm()) ** 2)
    for k in range(_REWEIGHTINGS):
        solver = AlternatingLeastSquares(
            max_iter=1,
            tol=0,
            inner_iter=_INNER_STEPS,
            inner_tol=0,
            fixed="h",
            penalty=penalty,
            metric_x=SparseGradients(x, kernel, strength, even=k == 0),
        )
        x = (solution := solver(op, y, (kernel, x))).x
    return solution

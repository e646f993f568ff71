"""One sweep of the block Kaczmarz method, in PyTorch and through the compiled kernel.

The rows form interleaved subsets. For each in turn, with its residual r and its Jacobian J,

    g = JᴴWr,    z ← z − ω·⟨r, Wr⟩/⟨g, Sg⟩·Sg.

S scales the matrices' columns to equal norm, and W the rows of J. For linear equations and ω = 1,
this is the point along Sg that is nearest to their solution, whatever the matrix (Polyak, 1969).
"""

import functools
import importlib
import itertools
import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbilinear.linalg.matrices import multiply, multiply_adjoint
from torchbilinear.linalg.vectors import abs2, as_real, divide, dot
from torchbilinear.operators.rows.dense import DenseRows

_LOG = logging.getLogger(__name__)

_SUBSETS = 8
"""Sixteen would save a twentieth of the sweeps, and double the fixed costs of each."""

_FEW, _MANY, _BYTES = 3, 128, 2**19
"""More than a few samples for one matrix are quicker as matrix products. The kernel makes those
from a copy of the matrices, if that takes no more than so many bytes for each of up to so many."""

_WORTH_A_THREAD = 2**18
"""The fewest bytes of matrix that a thread is started for."""


class Data(NamedTuple):
    """What a sweep needs beside the matrices, as tensors or as arrays.

    Attributes:
        order, bounds: The rows, subset after subset, and the positions at which those start.
        y, floor, shares: (samples, M) in that order, and 1/W = floor + ⟨shares, (|v|², |u|²)⟩.
        scale: The diagonal of S, (samples or 1, n) for `as_real(z)`. Its zeros keep a factor real.
    """

    order: Any
    bounds: Any
    y: Any
    floor: Any
    shares: Any
    scale: Any
    relaxation: float


class Sweep:
    """Maps z = (h, x) (..., n) to the next z, and to the ‖r‖ (..., 1) met on the way.

    y (samples, M) holds the flattened batch in the dtype of z, and `scale` is that of `Data`.
    """

    def __init__(self, rows: DenseRows, y: Tensor, scale: Tensor) -> None:
        self.rows, (size_h, size_x), count = rows, rows.sizes, y.shape[-1]
        # A subset must hold every sensor, or its step would only fit their gains.
        self._run = size_h if rows.left is None and size_h else 1
        indices, bounds = _interleaved(count, self._run)
        order = torch.from_numpy(indices).to(y.device)
        y = y.gather(-1, order.expand_as(y))
        floor = y.abs()  # The iterate may be wrong, so the data have a say in a row's norm.
        floor.add_(floor.mean(-1, keepdim=True), alpha=0.25).mul_(0.3 * rows.terms**0.5)
        floor.clamp_min_(torch.finfo(floor.dtype).tiny)
        shares = floor.new_tensor([size / (size_h + size_x) for size in rows.sizes])
        # Longer steps help where rows are few. For intensities, g is half the gradient.
        factors = 1 if size_h else 2
        load = min(factors * rows.terms * (size_h + size_x) / count, 0.7)
        relaxation = (1 + load / 2) / factors
        self.data = Data(order, bounds, y, floor, shares, scale.contiguous(), relaxation)
        self.spans = list(itertools.starmap(slice, itertools.pairwise(bounds.tolist())))

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor]:
        batch, terms, z = z.shape[:-1], self.rows.terms, z.reshape(-1, z.shape[-1]).clone()
        sums = self.data.floor.new_zeros((z.shape[0], 2))
        h, x = z.split([terms * size for size in self.rows.sizes], -1)
        if terms > 1:
            h, x = h.unflatten(-1, (terms, -1)), x.unflatten(-1, (terms, -1))
        for span, (a, b) in zip(self.spans, self._matrices, strict=True):
            v = multiply(x, b.mT)
            if a is not None:
                to_h, to_x = self._cotangents(span, multiply(h, a.mT), v, sums)
                g_h = multiply_adjoint(to_h, a)
            elif size := h.shape[-1]:
                to_h, to_x = self._cotangents(span, h.repeat(1, v.shape[-1] // size), v, sums)
                g_h = to_h.unflatten(-1, (-1, size)).sum(-2)
            else:
                g_h, to_x = h, self._cotangents(span, v.conj().clone(), v, sums)[1]
            self._project(z, g_h, multiply_adjoint(to_x, b), sums)
        return z.view(*batch, -1), sums[:, 0].sqrt().view(*batch, 1)

    def _cotangents(self, span: slice, u: Tensor, v: Tensor, sums: Tensor) -> tuple[Tensor, Tensor]:
        """Wr·v̄ and Wr·ū. In `sums` (samples, 2), it adds ‖r‖² and stores ⟨r, Wr⟩."""
        data, shape = self.data, u.shape
        u, v = (z.reshape(len(z), self.rows.terms, -1) for z in (u, v))
        r = (u * v).sum(1) - data.y[:, span]
        size = data.floor[:, span] + (data.shares[0] * abs2(v) + data.shares[1] * abs2(u)).sum(1)
        weighted = r / size
        sums[:, :1] += dot(r, r)
        sums[:, 1:] = dot(r, weighted)
        return (weighted[:, None] * v.conj()).view(shape), (weighted[:, None] * u.conj()).view(
            shape
        )

    def _project(self, z: Tensor, g_h: Tensor, g_x: Tensor, sums: Tensor) -> None:
        """Take the step in place."""
        g = as_real(torch.cat([g_h.flatten(1), g_x.flatten(1)], -1))
        step = self.data.scale * g
        as_real(z).sub_(self.data.relaxation * divide(sums[:, 1:], dot(g, step)) * step)

    @functools.cached_property
    def _matrices(self) -> list[tuple[Tensor | None, Tensor]]:
        """The left and the right matrix of each subset, without the axes that are shared."""

        def part(matrix: Tensor, j: int) -> Tensor:
            rows = matrix.unflatten(2, (-1, self._run))[:, :, j::_SUBSETS].flatten(2, 3)
            return rows.squeeze((0, 1) if self.rows.terms == 1 or len(rows) == 1 else 0)

        left, right, _ = self.rows
        indices = range(len(self.spans))
        return [(None if left is None else part(left, j), part(right, j)) for j in indices]


@functools.lru_cache(8)
def _interleaved(count: int, run: int) -> tuple[np.ndarray, np.ndarray]:
    """The `order` and the `bounds` of subsets that take runs of so many rows in turn."""
    runs = np.arange(count).reshape(-1, run)
    subsets = [runs[j::_SUBSETS].ravel() for j in range(min(_SUBSETS, len(runs)))]
    return np.concatenate(subsets), np.cumsum([0, *map(len, subsets)])


@functools.cache
def kernel() -> Any:
    """The module of compiled functions; None if Numba is switched off or cannot be loaded."""
    try:
        if importlib.import_module("numba").config.DISABLE_JIT:
            return None
        return importlib.import_module("torchbilinear.operators.rows.kernel")
    except Exception:  # A broken installation raises anything from ImportError to OSError.
        _LOG.info("Numba cannot be loaded, so sweeps run in PyTorch.", exc_info=True)
        return None


class CompiledSweep(Sweep):
    """A `Sweep` through the compiled kernel. Threads share the samples, or else a subset's rows.

    Numba compiles at the first call. If that fails, or its cache cannot be read or written, this
    and all later sweeps run in PyTorch.
    """

    has_failed = False

    def __init__(self, rows: DenseRows, y: Tensor, scale: Tensor) -> None:
        super().__init__(rows, y, scale)
        arrays: list[Any] = [z.numpy() if isinstance(z, Tensor) else z for z in self.data]
        self._arrays, size = Data(*arrays), sum(each.nbytes // len(each) for each in rows.matrices)
        self._compiled: Callable[..., None] | None = None
        if len(y) <= _FEW or any(len(each) > 1 for each in rows.matrices):
            self._compiled = self._row_by_row(len(y), size)
        elif kernel().GEMM[self._arrays.y.dtype.char] and size <= _BYTES * min(len(y), _MANY):
            self._compiled = self._together(len(y), size)

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor]:
        if self._compiled is None or CompiledSweep.has_failed:
            return super().__call__(z)
        new = z.numpy().copy()
        sizes = np.zeros((*new.shape[:-1], 1), self._arrays.floor.dtype)
        points = new.reshape(sizes.size, -1)
        try:
            self._compiled(points, points.view(sizes.dtype), sizes.ravel())
        except Exception:  # The kernel itself raises nothing.
            _LOG.info("Numba cannot compile or cache, so sweeps run in PyTorch.", exc_info=True)
            CompiledSweep.has_failed = True
            return super().__call__(z)
        return torch.from_numpy(new), torch.from_numpy(np.sqrt(sizes))

    def _row_by_row(self, count: int, size: int) -> Callable[..., None]:
        parts = min(torch.get_num_threads(), size // (_WORTH_A_THREAD * len(self.spans)))
        grain, parts = (count, parts) if parts > count else (-(-_WORTH_A_THREAD // size), 1)
        left, right = (None if each is None else each.numpy() for each in self.rows[:2])
        settings = grain, kernel().POOL, parts, left, right, self._arrays
        return functools.partial(kernel().sweep, *settings, self._scratch(count * parts))

    def _together(self, count: int, size: int) -> Callable[..., None]:
        order, dtype = self.data.order, self._arrays.y.dtype
        left, right = (
            None
            if each is None
            else each[0].index_select(1, order).mT.to(self.data.y.dtype).contiguous().numpy()
            for each in self.rows[:2]
        )
        blas = kernel().GEMM[dtype.char], np.ones(1, dtype), np.zeros(1, dtype)
        settings = _FEW + _WORTH_A_THREAD // size, kernel().POOL, blas, left, right, self._arrays
        work = self._scratch(count, width=self.spans[0].stop)
        return functools.partial(kernel().sweep_together, *settings, work)

    def _scratch(self, count: int, **width: int) -> Any:
        terms, dtype = self.rows.terms, self._arrays.y.dtype
        return kernel().Scratch.of(count, terms, terms * sum(self.rows.sizes), dtype, **width)

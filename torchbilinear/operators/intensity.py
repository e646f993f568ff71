"""Phase retrieval: the squared magnitudes of linear measurements."""

import copy
import math
from collections.abc import Sequence
from typing import Self, cast

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._checks import Shape
from torchbilinear._tensors import Array, as_data, in_precision
from torchbilinear.linalg.fourier import Fourier
from torchbilinear.linalg.inner_products import InnerProduct, TrustedDiagonal
from torchbilinear.linalg.maps import Identity, LinearMap
from torchbilinear.linalg.matrices import as_maps
from torchbilinear.linalg.memo import conjugate
from torchbilinear.linalg.vectors import (
    abs2,
    divide,
    flatten,
    magnitude,
    nonzero_count,
    norm,
    real_product,
    spread,
)
from torchbilinear.operators.base import Blocks, Curvature, Operator
from torchbilinear.operators.probing import runs_user_code
from torchbilinear.operators.quadratic import QuadraticOperator

_ASYMMETRY = 0.1
"""The share of odd part in the data up to which it is noise, and not a sign of a complex x."""


class PhaseRetrieval(QuadraticOperator):
    """y = |matrix·x|², with x (..., n) and y (..., m). The phase or sign of x is free.

    Args:
        matrix: (..., m, n), or a linear map between any two shapes.
        real_x: Whether x is real. By default it is if the matrix and any start are.

    >>> PhaseRetrieval([[1, 1j], [2, 0]])([3, 4])
    tensor([25., 36.])
    """

    def __init__(self, matrix: Array | LinearMap, *, real_x: bool | None = None) -> None:
        (transform,) = as_maps(matrix=matrix)
        super().__init__(transform.in_shape, checks.choice(real_x, "real_x", (None, True, False)))
        self.transform = transform

    @property
    def y_shape(self) -> Shape:
        return self.transform.out_shape

    def forward(self, x: Tensor) -> Tensor:
        return abs2(self.transform.forward(x))

    def gains(self, like: Tensor) -> Tensor:
        # The mean of y² is twice its squared mean for complex Gaussian measurements.
        like = like.new_zeros((), dtype=self._dtype_of("x", like.dtype))
        return self.transform.gains(like) * (2 / self._measurements) ** 0.5

    def curvature(self, like: Tensor) -> Curvature:
        g, ndim = self.gains(like), len(self.x_shape)
        # Of a complex change of matrix·x, only the half along it changes the magnitude.
        share = 2 if self.real_x and self._keeps_real(like) else 1
        return lambda x: (
            (share * g * spread(flatten(g * abs2(x), ndim).sum(-1, True), ndim)).expand_as(x),
        )

    def _act(self, r: Tensor, x: Tensor) -> Tensor:
        g = self.transform.adjoint(r * self.transform.forward(x))
        return g.real if self.real_x else g

    def _split(self, dtype: torch.dtype) -> tuple[dict[str, LinearMap], Operator]:
        return {"x": self.transform}, PhaseRetrieval(Identity(self.y_shape))

    def _differential(self, blocks: Blocks, shifts: Blocks) -> Tensor:
        return 2 * real_product(*(self.transform.forward(z["x"]) for z in (blocks, shifts)))

    @property
    def _intensities(self) -> bool:
        return True

    def _dtype_of(self, name: str, dtype: torch.dtype) -> torch.dtype:
        if name == "y" or self.real_x:
            return dtype.to_real()
        return dtype if self.real_x is None else dtype.to_complex()

    def _for_data(self, y: Tensor, dtype: torch.dtype, *, read: bool) -> Self:
        op = copy.copy(self)
        if self.real_x is None:
            op.real_x = not dtype.is_complex and self._suits_real(y, read)
        return super(PhaseRetrieval, op)._for_data(y, dtype, read=read)

    def _ignores_conjugation(self, like: Tensor) -> bool:
        return self._keeps_real(like.real)

    def _suits_real(self, y: Tensor, read: bool) -> bool:
        """Whether x is real by default, when no tensor is complex."""
        return self._keeps_real(y)

    def _keeps_real(self, like: Tensor) -> bool:
        """Whether the transform of a real x is real."""
        if not runs_user_code(self):
            return not self._working_dtype().is_complex
        try:
            return not self.transform.forward(like.new_zeros(self.x_shape)).is_complex()
        except RuntimeError:
            return False


class MaskedFourier(PhaseRetrieval):
    """y[l] = |DFT(masks[l] ⊙ x)|², with x (..., *grid) and y (..., masks, *fft_shape).

    The DFT is orthonormal, with zero frequency at index 0.

    Args:
        masks: (..., masks, *grid), for a grid of 1 to 3 dimensions.
        fft_shape: The size to which the masked signal is padded with zeros, or one number for
            all axes; by default the grid's.
        ndim: The grid's dimensions; by default those of `fft_shape`, or all but the masks' first.
            Give one of the two for a batch of masks.
        real_x: Whether x is real. By default it is if the masks and any start are, unless y lacks
            the symmetry y[k] = y[−k] that this implies. At fixed depth y is not looked at.
    """

    def __init__(
        self,
        masks: Array,
        fft_shape: int | Sequence[int] | None = None,
        *,
        ndim: int | None = None,
        real_x: bool | None = None,
    ) -> None:
        masks = as_data(masks, "masks")
        checks.require_finite(masks, "masks")
        size = None if fft_shape is None else checks.shape(fft_shape, "fft_shape")
        if size is not None and not isinstance(fft_shape, Sequence):
            size = size * max(1, masks.ndim - 1 if ndim is None else checks.count(ndim, "ndim"))
        if ndim is None:
            ndim = masks.ndim - 1 if size is None else len(size)
        if not 1 <= checks.count(ndim, "ndim", 0) <= min(3, masks.ndim - 1):
            raise ValueError(
                f"masks must have shape (..., masks, *grid) for a grid of 1 to 3 dimensions, "
                f"got {tuple(masks.shape)} and a grid of {ndim}"
            )
        super().__init__(_CodedFourier(masks, ndim, size), real_x=real_x)
        unseen = math.prod(self.x_shape) - nonzero_count((masks != 0).any(-ndim - 1), ndim)
        if unseen:
            self._undetermined = f"Every mask blocks {unseen} of the entries of x"

    @property
    def masks(self) -> Tensor:
        return cast(_CodedFourier, self.transform).masks

    def _natural_metric(self) -> InnerProduct:
        ndim = len(self.x_shape)
        energy = self.transform.gains(self.masks)
        energy = divide(energy, spread(flatten(energy, ndim).mean(-1, keepdim=True), ndim))
        return TrustedDiagonal(energy.masked_fill(energy == 0, 1), self.x_shape)

    def _suits_real(self, y: Tensor, read: bool) -> bool:
        if not read:
            return True
        dims, ndim = list(range(-len(self.x_shape), 0)), len(self.y_shape)
        y, mirrored = (flatten(z, ndim) for z in (y, y.flip(dims).roll([1] * len(dims), dims)))
        scale = magnitude(y)
        return not (norm((y - mirrored) / scale) > 2 * _ASYMMETRY * norm(y / scale)).any()

    def _keeps_real(self, like: Tensor) -> bool:
        return False


class _CodedFourier(LinearMap):
    masks: Tensor

    def __init__(self, masks: Tensor, ndim: int, size: Shape | None) -> None:
        dft = Fourier(masks.shape[-ndim - 1 :], ndim, fft_shape=size)
        dft._makes_complex = False  # Real masks leave it open whether x is complex.
        super().__init__(dft.in_shape[1:], dft.out_shape)
        self.dft, self.axis = dft, -ndim - 1
        self._register("masks", masks, ndim + 1)

    def forward(self, x: Tensor) -> Tensor:
        return self.dft.forward(self.masks * x.unsqueeze(self.axis))

    def adjoint(self, y: Tensor) -> Tensor:
        return (conjugate(self.masks) * self.dft.adjoint(y)).sum(self.axis)

    def gains(self, like: Tensor) -> Tensor:
        return in_precision(abs2(self.masks).sum(self.axis), like.dtype)

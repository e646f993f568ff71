"""Priors that penalise a factor's size, or that of its image under a linear map."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._checks import Shape
from torchbilinear.linalg.inner_products import smoothed
from torchbilinear.linalg.maps import LinearMap
from torchbilinear.linalg.matrices import Reshape
from torchbilinear.linalg.module import replaced
from torchbilinear.linalg.proximal import composed_proximal
from torchbilinear.linalg.transforms.differences import FiniteDifferences
from torchbilinear.linalg.vectors import abs2, divide, spread, sqrt
from torchbilinear.priors.base import Penalty, Proximal, Split, Weight

_SPARED = 4
"""Reweighting halves the weight of a coefficient of this many times the mean magnitude."""

_REWEIGHTINGS = 4
"""The rounds in which a power under 1 is replaced by its tangent, which is a weighted power 1."""


def _magnitudes(w: Tensor) -> Tensor:
    return sqrt(abs2(w)) if w.is_complex() else w.abs()


class _Transformed(Penalty):
    """weight·Σ|T·z|^power. A subclass gives T, and the magnitudes of its results."""

    power = 1.0
    _emphasis: Tensor | float = 1.0

    def _transform(self, shape: Shape) -> LinearMap | None:
        raise NotImplementedError

    def _sizes(self, w: Tensor) -> Tensor:
        return _magnitudes(w)

    def _slopes(self, w: Tensor, step: Tensor) -> Tensor:
        """The step times the slope of |w|^power, which is taken no nearer to 0 than it reaches."""
        reach = (step / 2 + torch.finfo(step.dtype).tiny) ** (1 / (2 - self.power))
        return step * self.power * self._sizes(w).maximum(reach) ** (self.power - 1)

    def _soft(self, w: Tensor, threshold: Tensor) -> Tensor:
        sizes = self._sizes(w)
        return w * divide((sizes - threshold).clamp_min(0), sizes)

    def _shrunk(self, w: Tensor, step: Tensor) -> Tensor:
        """The proximal map of Σ|w|^power."""
        if self.power == 1:
            return self._soft(w, step)
        if self.power == 2:
            return w / (1 + 2 * step)
        result = w
        for _ in range(_REWEIGHTINGS):
            result = self._soft(w, self._slopes(result, step))
        return result

    def unit_proximal(self, z: Tensor, step: Tensor) -> Tensor:
        if (transform := self._transform(z.shape[1:])) is None:
            return self._shrunk(z, step * self._emphasis)
        step = self._emphasis * spread(
            step.expand(len(z), *[1] * (z.ndim - 1)).flatten(1), len(transform.out_shape)
        )
        if self.power >= 1:
            return composed_proximal(transform, self._shrunk, z, step)
        result = z
        for _ in range(_REWEIGHTINGS):
            slopes = self._slopes(transform.forward(result), step)
            result = composed_proximal(transform, self._soft, z, slopes)
        return result

    def unit_value(self, z: Tensor) -> Tensor:
        transform = self._transform(z.shape[1:])
        sizes = self._sizes(z if transform is None else transform.forward(z))
        powers = (
            sizes.masked_fill(sizes == 0, 1) ** self.power * sizes.sign()
        )  # With finite slopes.
        return (self._emphasis * powers).flatten(1).sum(1)

    def reweighted(self, guide: Tensor) -> Proximal:
        # One round of the reweighting of Candès, Wakin and Boyd (2008).
        if self.power != 1:
            return self
        transform = self._transform(guide.shape[1:])
        sizes = self._sizes(guide if transform is None else transform.forward(guide))
        usual = spread(sizes.flatten(1).mean(1, keepdim=True), sizes.ndim - 1)
        return replaced(self, "_emphasis", 1 / (1 + divide(sizes, _SPARED * usual)), sizes.ndim - 1)

    def for_factor(self, shape: Shape) -> Self:
        self._transform(shape)
        return self

    def split(self, shape: Shape) -> Split:
        return Split(
            self._transform(shape),
            lambda w, step: self._shrunk(w, self._emphasis * self.weighted(step, w)),
        )

    def _fitted(self, transform: LinearMap, shape: Shape) -> LinearMap:
        """The transform from a factor of this shape, which may be its grid stored flat."""
        if transform.in_shape == shape:
            return transform
        if math.prod(transform.in_shape) != math.prod(shape) or len(shape) > 1:
            raise ValueError(
                f"{type(self).__name__} is for a factor of shape {transform.in_shape}, "
                f"got {tuple(shape)}"
            )
        return transform @ Reshape(shape, transform.in_shape)


class L1(_Transformed):
    """R(z) = weight·Σ|T·z|, which makes z (..., *shape) sparse, or its image under T.

    Args:
        weight: In the units of the data: a number, one for each sample (...), or an `nn.Parameter`
            whose magnitude counts. None chooses it from the data. Without a transform, `tb.solve`
            then fits the entries that it keeps by least squares, so they are not shrunk.
        transform: T, such as `tb.linalg.Wavelet(shape)`; by default the identity.
    """

    def __init__(self, weight: Weight = None, transform: LinearMap | None = None) -> None:
        super().__init__(weight)
        if transform is not None:
            checks.instance(transform, "transform", LinearMap)
        self.transform = transform

    @property
    def order(self) -> int | None:
        """The place of soft thresholding among the projections of a sum, as in `Constraint`."""
        return 2 if self.transform is None else None

    def _transform(self, shape: Shape) -> LinearMap | None:
        return None if self.transform is None else self._fitted(self.transform, shape)


class _OfDifferences(_Transformed):
    def __init__(self, weight: Weight, shape: int | Sequence[int] | None) -> None:
        super().__init__(weight)
        self.shape = None if shape is None else checks.shape(shape, "shape")

    def _differences(self, shape: Shape) -> FiniteDifferences:
        grid = self.shape or tuple(shape)
        is_trailing = tuple(shape[-len(grid) :]) == grid
        return FiniteDifferences(shape if is_trailing else grid, len(grid))

    def _transform(self, shape: Shape) -> LinearMap:
        return self._fitted(self._differences(shape), shape)


class TotalVariation(_OfDifferences):
    """R(z) = weight·Σ|∇z|^power, which makes z (..., *shape) flat between a few edges.

    ∇z holds each entry's differences to the next along each axis (Rudin, Osher and Fatemi, 1992).

    Args:
        weight: As for `L1`.
        power: Above 0 and at most 1. Under 1 edges are sharper, and R is not convex.
        shape: The grid of a factor that is stored flat, or the last axes of one that has more,
            such as colours. By default it is the factor's whole shape.
        isotropic: Take |∇z| as the Euclidean norm of an entry's differences, which treats edges of
            all directions alike. By default each difference counts alone, which keeps corners.
    """

    def __init__(
        self,
        weight: Weight = None,
        power: float = 1,
        shape: int | Sequence[int] | None = None,
        *,
        isotropic: bool = False,
    ) -> None:
        super().__init__(weight, shape)
        self.power = checks.number(power, "power", positive=True)
        if power > 1:
            raise ValueError(f"power must be at most 1, got {power}; for 2 use Smooth")
        self.isotropic = checks.choice(isotropic, "isotropic", (False, True))

    def _sizes(self, w: Tensor) -> Tensor:
        return sqrt(abs2(w).sum(1, keepdim=True)) if self.isotropic else _magnitudes(w)


class Smooth(_OfDifferences):
    """R(z) = weight·‖∇z‖², for z (..., *shape) and the differences ∇ of neighbouring entries.

    The arguments are those of `TotalVariation`.
    """

    power = 2.0

    def __init__(self, weight: Weight = None, shape: int | Sequence[int] | None = None) -> None:
        super().__init__(weight, shape)

    def unit_proximal(self, z: Tensor, step: Tensor) -> Tensor:
        grid = self._differences(z.shape[1:])
        step = spread(2 * step.expand(len(z), *[1] * (z.ndim - 1)).flatten(1), len(grid.in_shape))
        shaped = z.reshape(len(z), *grid.in_shape)
        return smoothed(shaped, dict.fromkeys(grid.dims, 1.0), 1, step).reshape(z.shape)

"""The start for the convolution of a short kernel with a sparse signal."""

import math

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear.initializers.base import Initializer, at_unit_scale
from torchbilinear.linalg.transforms.convolution import Spectrum
from torchbilinear.linalg.vectors import (
    abs2,
    divide,
    flatten,
    norm,
    spread,
    sqrt,
    unflatten,
    window,
)
from torchbilinear.operators import Factors, Operator
from torchbilinear.operators.models.convolution import Convolution
from torchbilinear.operators.wrappers.dispatch import layers

_FIRST_WEIGHT, _LAST_WEIGHT = 0.5, 0.02
"""The weight of the L1 norm, relative to the one that would leave x zero at first."""

_INERTIA = 0.6
"""The share of each factor's last move that its next step starts with."""


class ShortAndSparse(Initializer):
    """For y = h ∗ x with a short kernel h and a sparse x, after Kuo, Lau, Zhang and Wright (2019).

    A piece of y is a few shifted kernels, cut off at its ends. So h starts as such a piece, inside
    a window three times its length, in which it can move to one whole kernel. Proximal gradient
    steps then lower ½‖h ∗ x − y‖² + λ·Σ|x| with ‖h‖ = 1, while λ fades. The result is the part of
    the window with the most energy.

    Args:
        steps: The number of those steps.
        piece: 0 takes the piece around the largest |y|, 1 the largest apart from that, and so on.
    """

    operator_class = Convolution

    def __init__(self, steps: int = 300, *, piece: int = 0) -> None:
        super().__init__()
        self.steps, self.piece = checks.count(steps, "steps"), checks.count(piece, "piece", 0)

    @staticmethod
    def suits(op: Operator) -> bool:
        """Whether op is one convolution without bases, of a kernel under a third of the signal."""
        core = next((each for each in layers(op) if isinstance(each, Convolution)), None)
        if (
            core is None
            or core.unknown_shapes != op.unknown_shapes
            or len(op.h_shape) != len(op.x_shape)
        ):
            return False
        return all(3 * k <= n or k == 1 for k, n in zip(op.h_shape, op.x_shape, strict=True))

    @at_unit_scale
    def guess(self, op: Operator, y: Tensor) -> Factors:
        if not (isinstance(op, Convolution) and self.suits(op)):
            raise TypeError(
                "op must be a BlindConvolution without bases, of one kernel that is at most a "
                "third as long as the signal"
            )
        grid, ndim, real = op.grid, op.ndim, not y.is_complex()
        padded = tuple(min(3 * k, n) for k, n in zip(op.h_shape, grid, strict=True))
        whole, kernel = Spectrum(grid, grid, real), Spectrum(padded, grid, real)
        data = op.spectrum_of_y(real).forward(y)
        h = _unit(self._first_kernel(whole.adjoint(data), op.h_shape, padded), ndim)
        top = _largest(whole.adjoint(kernel.forward(h).conj() * data).abs(), ndim)
        x = old_x = torch.zeros_like(whole.adjoint(data))
        old_h = h
        for k in range(self.steps):
            weight = top * _FIRST_WEIGHT * (_LAST_WEIGHT / _FIRST_WEIGHT) ** (k / self.steps)
            of_h, ahead = kernel.forward(h), old_x.lerp(x, 1 + _INERTIA)
            step = divide(1, _largest(abs2(of_h), ndim))
            ahead = ahead - step * whole.adjoint(of_h.conj() * (of_h * whole.forward(ahead) - data))
            old_x, x = x, ahead.sgn() * (sqrt(abs2(ahead)) - step * weight).relu()
            of_x, ahead = whole.forward(x), old_h.lerp(h, 1 + _INERTIA)
            gradient = kernel.adjoint(of_x.conj() * (of_x * kernel.forward(ahead) - data))
            old_h, h = h, _unit(ahead - divide(gradient, _largest(abs2(of_x), ndim)), ndim)
        energies = _window_sums(abs2(h.detach()), op.h_shape)
        shifts = _places(flatten(energies, ndim).argmax(-1, keepdim=True), energies.shape[-ndim:])
        h, x = _rolled(h, [-each for each in shifts]), _rolled(x, shifts)
        return Factors(window(h, op.h_shape), window(x, op.x_shape))

    def _first_kernel(self, y: Tensor, shape: tuple[int, ...], padded: tuple[int, ...]) -> Tensor:
        """The chosen piece of y (..., *grid), in the middle of the padded window."""
        grid, loudness = y.shape[-len(shape) :], y.detach().abs()
        for _ in range(self.piece + 1):
            centre = _places(flatten(loudness, len(shape)).argmax(-1, keepdim=True), grid)
            corner = [place - k // 2 for place, k in zip(centre, shape, strict=True)]
            loudness = _rolled(loudness, [-each for each in corner])
            window(loudness, shape).zero_()
            loudness = _rolled(loudness, corner)
        piece = window(_rolled(y, [-each for each in corner]), shape)
        margins = [
            (n - k) // 2 + odd * (n - k) % 2
            for k, n in zip(shape[::-1], padded[::-1], strict=True)
            for odd in (0, 1)
        ]
        return torch.nn.functional.pad(piece, margins)


def _unit(z: Tensor, ndim: int) -> Tensor:
    return divide(z, spread(norm(flatten(z, ndim)), ndim))


def _largest(z: Tensor, ndim: int) -> Tensor:
    return spread(flatten(z, ndim).amax(-1, keepdim=True), ndim)


def _window_sums(z: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The sums of z over each window of this shape in its last axes."""
    for dim, size in enumerate(shape, z.ndim - len(shape)):
        z = z.unfold(dim, size, 1).sum(-1)
    return z


def _places(index: Tensor, shape: tuple[int, ...]) -> list[Tensor]:
    """The coordinates (..., 1) of a flat index (..., 1) into this shape."""
    return [index // math.prod(shape[axis + 1 :]) % n for axis, n in enumerate(shape)]


def _rolled(z: Tensor, shifts: list[Tensor]) -> Tensor:
    """z rolled along its last axes, each sample by its own shifts (..., 1)."""
    for dim, shift in enumerate(shifts, -len(shifts)):
        index = (torch.arange(z.shape[dim], device=z.device) - shift) % z.shape[dim]
        index = unflatten(
            index, tuple(z.shape[dim] if d == dim else 1 for d in range(-len(shifts), 0))
        )
        z = z.gather(dim, index.expand_as(z))
    return z

"""Products of spectra: their circulant preconditioner, and a filter that flattens their data."""

import functools

import torch
from torch import Tensor

from torchbilinear._checks import Shape
from torchbilinear._tensors import gaussian, seeded
from torchbilinear.linalg.convolution import Spectrum
from torchbilinear.linalg.maps import LinearMap
from torchbilinear.linalg.matrices import Diagonal
from torchbilinear.linalg.vectors import abs2, divide, flatten, magnitude, spread, sqrt
from torchbilinear.operators.base import Blocks, Inverse, Operator
from torchbilinear.operators.product import ProductOperator

_FLOOR = 1e-5
"""No frequency counts as weaker than this share of the mean power."""

_PROBES = 16


def circulant_inverses(
    maps: dict[str, LinearMap], features: Blocks, shapes: dict[str, Shape], response: Tensor | float
) -> dict[str, Inverse]:
    """For each factor without a basis, about (JᴴJ + penalty)⁻¹: a division by the other's power.

    `shapes` are the features', and `response` is the power of any filter on the measurements.
    """
    inverses: dict[str, Inverse] = {}
    for name, other in ("hx", "xh"):
        dft = maps[name]
        if isinstance(dft, Spectrum):
            ndim, power = len(dft.grid), abs2(features[other])
            if len(shapes[other]) > ndim:
                power = power.sum(-ndim - 1)
            power = _smoothed(power * response, dft, dft.in_shape[-ndim:])
            power = power.unsqueeze(-ndim - 1) if len(dft.in_shape) > ndim else power
            inverses[name] = functools.partial(_divided, dft, power)
    return inverses


def _divided(dft: Spectrum, power: Tensor, g: Tensor, penalty: Tensor | float) -> Tensor:
    return dft.adjoint(dft.forward(g) * divide(1, power + penalty))


def _smoothed(power: Tensor, dft: Spectrum, reach: tuple[float, ...]) -> Tensor:
    """A power spectrum at the resolution of a filter of this reach, and with a floor."""
    whole, taper = Spectrum(dft.grid, dft.grid, dft.real), power.new_ones(())
    for n, width in zip(dft.grid, reach, strict=True):
        lag = torch.fft.fftfreq(n, 1 / n, dtype=power.dtype, device=power.device)
        taper = taper.unsqueeze(-1) * (-0.5 * (lag / width) ** 2).exp()
    correlation = whole.adjoint(power.to(power.dtype.to_complex()))
    power = whole.forward(correlation * taper).real.abs()
    return power + _FLOOR * spread(flatten(power, len(reach)).mean(-1, keepdim=True), len(reach))


class Equaliser(ProductOperator):
    """A convolution, followed by the filter that gives these measurements y a flat spectrum."""

    response: Tensor

    def __init__(self, op: Operator, dft: Spectrum, y: Tensor) -> None:
        """`dft` is the transform of y on the convolution's grid."""
        maps, ndim = op._split(y.dtype)[0], len(dft.grid)
        power = abs2(
            dft.forward(y / spread(magnitude(flatten(y, len(op.y_shape))), len(op.y_shape)))
        )
        power = power.sum(-ndim - 1) if len(op.y_shape) > ndim else power
        power = _smoothed(power, dft, tuple(0.15 * n for n in op.y_shape[-ndim:]))
        response = divide(spread(flatten(power, ndim).mean(-1, keepdim=True), ndim), power)
        gain = sqrt(response).unsqueeze(-ndim - 1) if len(op.y_shape) > ndim else sqrt(response)
        flattening = dft.H @ Diagonal(gain, dft.out_shape) @ dft
        super().__init__(
            maps["h"],
            maps["x"],
            flattening @ dft.H,
            real_h=op.real_h,
            real_x=op.real_x,
            ambiguity=op.ambiguity,
        )
        self._register("response", response, ndim)
        self.filter = flattening

    def gains(self, like: Tensor) -> tuple[Tensor, Tensor]:
        # The filter weighs the vectors of a basis very unevenly, so each needs its own estimate.
        generator, totals = seeded(0), [like.real.new_zeros(())] * 2
        for _ in range(_PROBES):
            h, x, r = (
                gaussian(shape, generator, self._dtype_of(name, like.dtype), like.device)
                for name, shape in (self._shapes | {"y": self.y_shape}).items()
            )
            lifted = self.lifted_adjoint(r)
            found = abs2(lifted.to_h(x)) / x.numel(), abs2(lifted.to_x(h)) / h.numel()
            totals = [total + each / _PROBES for total, each in zip(totals, found, strict=True)]
        mean = flatten(totals[0], len(self.h_shape)).mean(-1, keepdim=True)
        g_h, g_x = (
            spread(sqrt(mean), len(dft.in_shape))
            if isinstance(dft, Spectrum)
            else divide(total, spread(sqrt(mean), len(dft.in_shape)))
            for dft, total in zip((self.left, self.right), totals, strict=True)
        )
        return g_h, g_x

    def _inverses(self, features: Blocks, dtype: torch.dtype) -> dict[str, Inverse]:
        maps, core = self._split(dtype)
        return circulant_inverses(maps, features, core._shapes, self.response)

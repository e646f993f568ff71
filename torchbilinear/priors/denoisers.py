"""Priors that are applied after each step of a solver, as they have no proximal map."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear.linalg.module import Recorded
from torchbilinear.linalg.vectors import abs2, sqrt
from torchbilinear.priors.base import Estimate, keep_nonnegative, per_sample, shaped_like

_FIRST_SHARE = 0.2
"""The default sigma starts at this share of the factor's root mean square."""

_DECAY = 0.95
"""The factor on the default sigma at each step."""


class Layered(Recorded):
    """A prior that is told the layer: `forward(z, layer)`, with 0 for the start."""


class PlugAndPlay(Layered):
    """A plug-and-play prior from `denoiser(x, sigma)`, as deepinv's denoisers are called.

    x is real, with shape (batch, channels, *grid): a factor of up to two axes gets one channel, and
    a complex one has its two parts as separate samples. A solver wraps such a function by itself.
    The idea is that of Venkatakrishnan, Bouman and Wohlberg (2013). `tb.priors.Denoiser` is another
    name for this class.

    Args:
        sigma: The noise level in the factor's units: a number, one for each sample (...), an
            `nn.Parameter` whose magnitude counts, or a function of the iteration. By default it
            starts at a fifth of each sample's root mean square, and shrinks by 5% an iteration
            down to the noise that the residual implies in the factor.
    """

    sigma: Any

    def __init__(
        self,
        denoiser: Callable[[Tensor, Any], Tensor],
        sigma: float | Tensor | Callable[[int], float | Tensor] | None = None,
    ) -> None:
        super().__init__()
        self.denoiser = checks.function(denoiser, "denoiser")
        if callable(sigma):
            self.sigma = sigma
        else:
            keep_nonnegative(self, "sigma", sigma)

    @property
    def open_setting(self) -> str | None:
        """The name "sigma" if that is None, for a solver to choose, as in `Proximal`."""
        return "sigma" if self.sigma is None else None

    def choose(self, estimate: Estimate) -> Tensor:
        """The default sigma (batch,) for this estimate of the factor."""
        return _fading(estimate.z, estimate.iteration).maximum(estimate.deviation.flatten())

    def forward(self, z: Tensor, layer: int = 0) -> Tensor:
        """z (batch, *shape), denoised."""
        x = torch.cat([z.real, z.imag]) if z.is_complex() else z
        x = x.unsqueeze(1) if z.ndim <= 3 else x
        sigma, each = (
            _fading(z, layer) if self.sigma is None else self.sigma,
            z.real.new_empty(len(z)),
        )
        sigma = sigma(layer) if callable(sigma) else per_sample(sigma, each)
        if isinstance(sigma, Tensor) and sigma.shape == each.shape:
            sigma = sigma.repeat(len(x) // len(z))
        result = shaped_like(self.denoiser(x, sigma), x, "denoiser")
        return (torch.complex(*result.chunk(2)) if z.is_complex() else result).reshape(z.shape)


Denoiser = PlugAndPlay


def _fading(z: Tensor, iteration: int) -> Tensor:
    size = sqrt(abs2(z).flatten(1).mean(-1))
    return _FIRST_SHARE * _DECAY**iteration * size.masked_fill(size == 0, 1)  # Some divide by it.

"""What each measurement says of its features, given normal beliefs about them.

A feature is one entry of a dense matrix times a factor. All have the variance 1 beforehand.
"""

import torch
from torch import Tensor
from torch.special import i0e, i1e

from torchbilinear.linalg.vectors import abs2, epsilon, sqrt

_ASYMPTOTIC = 100
"""From this evidence on, 1 − c² is all rounding error, and its asymptote takes over."""

_NODES = 16
"""The points of the quadrature over the magnitude of one of a product's features."""

_REACH = 3.5
"""The deviations from each belief's mean that the quadrature covers."""

Belief = tuple[Tensor, Tensor]
"""The means (..., M) of some features, and their variances (..., M) or (..., 1)."""


def given_the_magnitude(amplitude: Tensor, belief: Belief) -> list[Belief]:
    """The posterior of u, given |u| = amplitude (..., M)."""
    p, variance = belief
    cosine, sine2 = _posterior_angle(amplitude * sqrt(abs2(p)) / variance, p.is_complex())
    return [(amplitude * cosine * p.sgn(), abs2(amplitude) * sine2)]


def given_the_product(y: Tensor, of_u: Belief, of_v: Belief) -> list[Belief]:
    """The posteriors of u and v, given u·v = y (..., M).

    For each magnitude ρ of u, the mean over its sign or phase has a closed form. The integral over
    log ρ is a sum over the range that both beliefs allow, or else over the gap between them.
    """
    size = sqrt(abs2(y)).clamp_min(epsilon(y) ** 0.5)
    (low_u, high_u), (low_v, high_v) = (_range(*each) for each in (of_u, of_v))
    low, high = low_u.maximum(size / high_v).log(), high_u.minimum(size / low_v).log()
    nodes = (torch.arange(_NODES, dtype=size.dtype, device=y.device) + 0.5) / _NODES
    rho = torch.addcmul(low, nodes.view(-1, *[1] * y.ndim), high - low).exp()
    (p, of_p), (q, of_q), other, phase = of_u, of_v, size / rho, y.sgn() + (y == 0)
    pull = rho * (p / of_p) + other * (q.conj() * phase / of_q)
    evidence, energy = sqrt(abs2(pull)), abs2(rho) / of_p + abs2(other) / of_q
    if y.is_complex():
        logits = 2 * evidence + i0e(2 * evidence).log() - energy
    else:
        logits = evidence + torch.exp(-2 * evidence).log1p() - energy / 2
    odds = logits.softmax(0)
    cosine, sine2 = _posterior_angle(evidence, y.is_complex())
    turn, posteriors = cosine * pull.sgn(), []
    for magnitude, direction in ((rho, turn), (other, phase * turn.conj())):
        mean = (odds * (values := magnitude * direction)).sum(0)
        posteriors.append((mean, (odds * (abs2(values - mean) + abs2(magnitude) * sine2)).sum(0)))
    return posteriors


def _range(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the largest magnitude that a belief allows."""
    size, reach = sqrt(abs2(mean)), _REACH * variance.sqrt()
    return (size - reach).clamp_min(epsilon(mean)), size + reach


def _posterior_angle(evidence: Tensor, is_complex: bool) -> tuple[Tensor, Tensor]:
    """The mean cosine c of an angle with the density exp(evidence·cos), and 1 − c².

    A real number has the angle 0 or π. For a complex one the evidence counts twice.
    """
    if not is_complex:
        return (cosine := evidence.tanh()), 1 - cosine**2
    cosine = i1e(2 * evidence) / i0e(2 * evidence)
    asymptote = 0.5 / evidence.clamp_min(_ASYMPTOTIC)
    return cosine, torch.where(evidence > _ASYMPTOTIC, asymptote, 1 - cosine**2)

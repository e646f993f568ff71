"""Constraints and regularisers R(z), for `prior_h` and `prior_x` of `tb.solve` and of the solvers.

They add (`a + b`, or a list) and scale (`0.5 * a`). A weight or a count of None is chosen from the
data, for each sample. Write your own as a subclass of `Proximal`.

Any other callable z ↦ z also serves as a prior, and is applied after every step of a solver.
"""

from torchbilinear.priors.base import Constraint, Estimate, Freedom, Proximal, Split, Sum, Weighted
from torchbilinear.priors.constraints import (
    Alphabet,
    BoundedGains,
    NonNegative,
    Projection,
    Simplex,
    Sparse,
    Support,
    UnitNorm,
)
from torchbilinear.priors.denoisers import Denoiser, PlugAndPlay
from torchbilinear.priors.penalties import L1, Smooth, TotalVariation

__all__ = [
    "L1",
    "Alphabet",
    "BoundedGains",
    "Constraint",
    "Denoiser",
    "Estimate",
    "Freedom",
    "NonNegative",
    "PlugAndPlay",
    "Projection",
    "Proximal",
    "Simplex",
    "Smooth",
    "Sparse",
    "Split",
    "Sum",
    "Support",
    "TotalVariation",
    "UnitNorm",
    "Weighted",
]

"""First guesses. `initializer(op, y)` gives a pair (h, x), and any solver takes one as `init`."""

from torchbilinear.initializers.base import Initializer
from torchbilinear.initializers.correlated import Correlated
from torchbilinear.initializers.random import RandomStarts
from torchbilinear.initializers.spectral import PowerMethod, Spectral
from torchbilinear.initializers.symmetric import SymmetricSpectral

__all__ = [
    "Correlated",
    "Initializer",
    "PowerMethod",
    "RandomStarts",
    "Spectral",
    "SymmetricSpectral",
]

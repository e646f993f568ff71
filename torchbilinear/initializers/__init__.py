"""First guesses. `initializer(op, y)` gives a pair (h, x), and any solver takes one as `init`."""

from torchbilinear.initializers import ptychography  # noqa: F401  It registers its starts.
from torchbilinear.initializers.base import Initializer
from torchbilinear.initializers.calibration import SelfCalibration
from torchbilinear.initializers.correlated import Correlated
from torchbilinear.initializers.cross_relations import CrossRelations
from torchbilinear.initializers.default import Default, register_start
from torchbilinear.initializers.flat import Flat
from torchbilinear.initializers.projection import BackProjection
from torchbilinear.initializers.random import RandomStarts
from torchbilinear.initializers.root import SquareRoot
from torchbilinear.initializers.short_and_sparse import ShortAndSparse
from torchbilinear.initializers.spectral import PowerMethod, Spectral
from torchbilinear.initializers.symmetric import SymmetricSpectral

__all__ = [
    "BackProjection",
    "Correlated",
    "CrossRelations",
    "Default",
    "Flat",
    "Initializer",
    "PowerMethod",
    "RandomStarts",
    "SelfCalibration",
    "ShortAndSparse",
    "Spectral",
    "SquareRoot",
    "SymmetricSpectral",
    "register_start",
]

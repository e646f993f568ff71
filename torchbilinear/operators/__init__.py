"""Measurement models y = B(h, x) and y = Q(x). They know the physics and nothing about solving."""

from torchbilinear.operators.ambiguity import Ambiguity
from torchbilinear.operators.base import Factors, Operator
from torchbilinear.operators.bilinear import BilinearOperator, LiftedAdjoint
from torchbilinear.operators.calibration import GainCalibration
from torchbilinear.operators.convolution import BlindConvolution
from torchbilinear.operators.demixing import BlindDemixing
from torchbilinear.operators.equations import BilinearEquations
from torchbilinear.operators.intensity import MaskedFourier, PhaseRetrieval
from torchbilinear.operators.mri import ParallelMRI
from torchbilinear.operators.product import ProductOperator
from torchbilinear.operators.quadratic import Quadratic
from torchbilinear.operators.sensing import MatrixSensing
from torchbilinear.operators.subspace import Subspace

__all__ = [
    "Ambiguity",
    "BilinearEquations",
    "BilinearOperator",
    "BlindConvolution",
    "BlindDemixing",
    "Factors",
    "GainCalibration",
    "LiftedAdjoint",
    "MaskedFourier",
    "MatrixSensing",
    "Operator",
    "ParallelMRI",
    "PhaseRetrieval",
    "ProductOperator",
    "Quadratic",
    "Subspace",
]

"""Measurement models y = B(h, x). An operator knows the physics and nothing about solving."""

from torchbilinear.operators.ambiguity import Ambiguity
from torchbilinear.operators.base import BilinearOperator, Factors, LiftedAdjoint
from torchbilinear.operators.equations import BilinearEquations
from torchbilinear.operators.mri import ParallelMRI
from torchbilinear.operators.product import ProductOperator
from torchbilinear.operators.sensing import MatrixSensing
from torchbilinear.operators.subspace import Subspace

__all__ = [
    "Ambiguity",
    "BilinearEquations",
    "BilinearOperator",
    "Factors",
    "LiftedAdjoint",
    "MatrixSensing",
    "ParallelMRI",
    "ProductOperator",
    "Subspace",
]

"""Linear maps and inner products."""

from torchbilinear.linalg.fourier import Fourier
from torchbilinear.linalg.inner_products import (
    DiagonalProduct,
    EuclideanProduct,
    InnerProduct,
    SobolevProduct,
)
from torchbilinear.linalg.maps import FunctionMap, Identity, LinearMap
from torchbilinear.linalg.matrices import Diagonal, Matrix, Reshape, Separable, Sum

__all__ = [
    "Diagonal",
    "DiagonalProduct",
    "EuclideanProduct",
    "Fourier",
    "FunctionMap",
    "Identity",
    "InnerProduct",
    "LinearMap",
    "Matrix",
    "Reshape",
    "Separable",
    "SobolevProduct",
    "Sum",
]

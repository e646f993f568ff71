"""Linear maps and inner products."""

from torchbilinear.linalg.inner_products import (
    DiagonalProduct,
    EuclideanProduct,
    InnerProduct,
    SobolevProduct,
)
from torchbilinear.linalg.maps import FunctionMap, Identity, LinearMap
from torchbilinear.linalg.matrices import BlockDiagonal, Diagonal, Matrix, Reshape, Separable, Sum
from torchbilinear.linalg.svd import partial_svd
from torchbilinear.linalg.transforms.convolution import RandomConvolution
from torchbilinear.linalg.transforms.differences import FiniteDifferences
from torchbilinear.linalg.transforms.fourier import Fourier, Fresnel
from torchbilinear.linalg.transforms.nonuniform import NonuniformFourier
from torchbilinear.linalg.transforms.wavelets import Wavelet
from torchbilinear.linalg.transforms.windows import Shifts, Windows
from torchbilinear.linalg.vectors import dot, norm

__all__ = [
    "BlockDiagonal",
    "Diagonal",
    "DiagonalProduct",
    "EuclideanProduct",
    "FiniteDifferences",
    "Fourier",
    "Fresnel",
    "FunctionMap",
    "Identity",
    "InnerProduct",
    "LinearMap",
    "Matrix",
    "NonuniformFourier",
    "RandomConvolution",
    "Reshape",
    "Separable",
    "Shifts",
    "SobolevProduct",
    "Sum",
    "Wavelet",
    "Windows",
    "dot",
    "norm",
    "partial_svd",
]

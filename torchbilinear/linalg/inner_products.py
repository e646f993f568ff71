"""Inner products ⟨u, v⟩_H = Re⟨u, H v⟩, which solvers use as penalty and preconditioner."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._checks import Shape
from torchbilinear._tensors import Array, in_precision
from torchbilinear.linalg.matrices import Diagonal
from torchbilinear.linalg.module import Recorded
from torchbilinear.linalg.vectors import divide, flatten, spread


class InnerProduct(Recorded):
    """A positive definite H on tensors (..., *shape). A subclass defines `forward` and `solve`."""

    def __init__(self, shape: int | Sequence[int]) -> None:
        super().__init__()
        self.shape: Shape = checks.shape(shape, "shape")

    def forward(self, z: Tensor) -> Tensor:
        """H z."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(z)")

    def apply(self, z: Any) -> Any:
        """H z. Given a function instead, it is `nn.Module.apply`, which parent modules call."""
        return super().apply(z) if callable(z) else self.forward(z)

    def solve(self, z: Tensor) -> Tensor:
        """H⁻¹z."""
        raise NotImplementedError(f"{type(self).__name__} must define solve(z)")

    def precondition(self, z: Tensor, curvature: Tensor, penalty: Tensor) -> Tensor:
        """A positive definite approximation of (diag(curvature) + penalty·H)⁻¹z."""
        return divide(self.solve(z), self._mean(curvature) + penalty)

    def couples(self, axes: set[int]) -> bool:
        """Whether H may link entries that differ along one of these negative axes."""
        return not isinstance(self, EuclideanProduct | TrustedDiagonal)

    def _mean(self, z: Tensor) -> Tensor:
        return spread(flatten(z, len(self.shape)).mean(-1, keepdim=True), len(self.shape))

    def extra_repr(self) -> str:
        return f"shape={self.shape}"


class EuclideanProduct(InnerProduct):
    """H = I."""

    def forward(self, z: Tensor) -> Tensor:
        return z

    def solve(self, z: Tensor) -> Tensor:
        return z

    def precondition(self, z: Tensor, curvature: Tensor, penalty: Tensor) -> Tensor:
        return divide(z, curvature + penalty)


class TrustedDiagonal(InnerProduct):
    """`DiagonalProduct` without its checks, which read from the device."""

    weights: Tensor

    def __init__(self, weights: Tensor, shape: Shape) -> None:
        super().__init__(shape)
        self.register_tensor("weights", weights, min(weights.ndim, len(shape)))

    def forward(self, z: Tensor) -> Tensor:
        return in_precision(self.weights, z.dtype) * z

    def solve(self, z: Tensor) -> Tensor:
        return z / in_precision(self.weights, z.dtype)

    def precondition(self, z: Tensor, curvature: Tensor, penalty: Tensor) -> Tensor:
        return divide(z, curvature + penalty * in_precision(self.weights, z.dtype))


class DiagonalProduct(TrustedDiagonal):
    """H = diag(weights), for positive weights that broadcast to (..., *shape).

    `shape` defaults to the weights' own.
    """

    def __init__(self, weights: Array, shape: int | Sequence[int] | None = None) -> None:
        scaling = Diagonal(weights, shape, name="weights")
        if scaling.diagonal.is_complex():
            raise TypeError(f"weights must be real, got {scaling.diagonal.dtype}")
        checks.require(scaling.diagonal > 0, "weights must be positive, got a value ≤ 0")
        super().__init__(scaling.diagonal, scaling.in_shape)


class SobolevProduct(InnerProduct):
    """H = w₀I + Σᵢ wᵢ DᵢᵀDᵢ on a grid, where Dᵢ takes differences of neighbours along axis i.

    `weights` is (w₀, w₁, …, w_d), for the last d axes of `shape`; by default all are 1. An
    `nn.Parameter` trains, and its magnitude counts. The differences do not wrap around the borders.
    """

    def __init__(self, shape: int | Sequence[int], weights: Sequence[float] | None = None) -> None:
        super().__init__(shape)
        weights = [1.0] * (len(self.shape) + 1) if weights is None else list(weights)
        if not 2 <= len(weights) <= len(self.shape) + 1:
            raise ValueError(
                f"weights must hold w₀ and one weight an axis, 2 to {len(self.shape) + 1} "
                f"numbers, got {len(weights)}"
            )
        self.value_weight, *others = (self._kept(each, i) for i, each in enumerate(weights))
        self.axis_weights = dict(enumerate(others, -len(others)))

    def _kept(self, weight: Any, index: int) -> Any:
        is_trained = isinstance(weight, torch.nn.Parameter)
        number = checks.number(
            weight.detach() if is_trained else weight, f"weights[{index}]", positive=not index
        )
        if not is_trained:
            return number
        self.register_parameter(f"weight_{index}", weight)
        return weight

    def _weights(self) -> tuple[Any, dict[int, Any]]:
        """w₀, and the weight of each negative axis."""
        given = enumerate([self.value_weight, *self.axis_weights.values()])
        first, *others = (abs(getattr(self, f"weight_{i}", each)) for i, each in given)
        return first, dict(zip(self.axis_weights, others, strict=True))

    def forward(self, z: Tensor) -> Tensor:
        first, others = self._weights()
        result = first * z
        for dim, weight in others.items():
            result = result + weight * diff_adjoint(z.diff(dim=dim), dim)
        return result

    def solve(self, z: Tensor) -> Tensor:
        return self._filter(z, 0.0, 1.0)

    def precondition(self, z: Tensor, curvature: Tensor, penalty: Tensor) -> Tensor:
        return self._filter(z, self._mean(curvature), penalty)

    def couples(self, axes: set[int]) -> bool:
        return any(self.axis_weights.get(axis) for axis in axes)

    def _filter(self, z: Tensor, shift: Tensor | float, scale: Tensor | float) -> Tensor:
        """(shift·I + scale·H)⁻¹z."""
        first, others = self._weights()
        return smoothed(z, others, shift + scale * first, scale)


def smoothed(
    z: Tensor, weights: dict[int, float], shift: Tensor | float, scale: Tensor | float
) -> Tensor:
    """(shift·I + scale·Σᵢ wᵢ DᵢᵀDᵢ)⁻¹z, for differences Dᵢ along the last axes, which name the wᵢ.

    On the mirrored grid that matrix is circulant, so the DFT inverts it.
    """
    dims, mirrored = list(weights), z
    for dim in dims:
        mirrored = torch.cat([mirrored, mirrored.flip(dim)], dim)
    spectrum = laplacian_spectrum(mirrored.shape[dims[0] :], z, list(weights.values()))
    result = divide(torch.fft.fftn(mirrored, dim=dims), shift + scale * spectrum)
    result = torch.fft.ifftn(result, dim=dims)
    for dim in dims:
        result = result.narrow(dim, 0, z.shape[dim])
    return result if z.is_complex() else result.real


def laplacian_spectrum(
    grid: Sequence[int], like: Tensor, weights: Sequence[float] | None = None, *, real: bool = False
) -> Tensor:
    """The eigenvalues of Σᵢ wᵢ DᵢᵀDᵢ for periodic differences Dᵢ; by default all wᵢ are 1.

    They are in the order of `fftn`, or with `real` of `rfftn`, and in the precision of `like`.
    """
    spectrum = like.real.new_zeros(())
    for axis, (size, weight) in enumerate(zip(grid, weights or [1] * len(grid), strict=True), 1):
        frequencies = torch.fft.rfftfreq if real and axis == len(grid) else torch.fft.fftfreq
        f = frequencies(size, dtype=spectrum.dtype, device=like.device)
        spectrum = spectrum.unsqueeze(-1) + 4 * weight * (math.pi * f).sin() ** 2
    return spectrum


def diff_adjoint(differences: Tensor, dim: int) -> Tensor:
    """The adjoint of `torch.diff` along the negative axis `dim`."""
    padding = [0, 0] * (-dim - 1) + [1, 1]
    return -torch.nn.functional.pad(differences, padding).diff(dim=dim)

"""Seeded random instances. The same arguments give the same instance, on any device."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._tensors import gaussian, refuse_half, seeded
from torchbilinear.linalg.vectors import flatten, norm, spread, unit
from torchbilinear.operators import BilinearEquations, BilinearOperator, MatrixSensing

__all__ = ["Instance", "bilinear_equations", "matrix_sensing"]


class Instance(NamedTuple):
    """An operator, its measurements y, and the true h and x."""

    op: BilinearOperator
    y: Tensor
    h: Tensor
    x: Tensor


class _Source:
    """The random draws for one instance."""

    def __init__(
        self, batch: int | Sequence[int], shared: bool, seed: int, dtype: torch.dtype, device: Any
    ) -> None:
        refuse_half(dtype, "dtype")
        self.batch, self.dtype, self.device = checks.shape(batch, "batch"), dtype, device
        self.op_batch = () if shared else self.batch
        self.generator = seeded(checks.count(seed, "seed", 0))

    def normal(self, *shape: int) -> Tensor:
        return gaussian(shape, self.generator, self.dtype, self.device)

    def matrix(self, **sizes: int) -> Tensor:
        return self.normal(*self.op_batch, *(checks.count(n, name) for name, n in sizes.items()))

    def measure(self, op: BilinearOperator, noise: float) -> Instance:
        h, x = self.normal(*self.batch, *op.h_shape), self.normal(*self.batch, *op.x_shape)
        y, ndim = op(h, x), len(op.y_shape)
        if checks.number(noise, "noise"):
            direction = unit(flatten(self.normal(*y.shape), ndim)).reshape(y.shape)
            y = y + noise * spread(norm(flatten(y, ndim)), ndim) * direction
        return Instance(op, y, h, x)


def bilinear_equations(
    h_size: int,
    x_size: int,
    measurements: int,
    *,
    correlation: float = 0.0,
    noise: float = 0.0,
    batch: int | Sequence[int] = (),
    shared: bool = False,
    seed: int = 0,
    dtype: torch.dtype = torch.float32,
    device: torch.device | str = "cpu",
) -> Instance:
    """y = (a h) ⊙ (b x) + e, with standard normal a (M, L), b (M, P), h (L,) and x (P,).

    Args:
        h_size, x_size, measurements: L, P and M.
        correlation: The correlation ρ in [0, 1] of each entry of a with that of b, for L = P.
        noise: ‖e‖/‖op(h, x)‖, for Gaussian e.
        batch: The leading dimensions of y, h and x.
        shared: One operator for the whole batch, instead of one for each sample.
        seed: Picks the instance.
        dtype: A complex dtype makes everything complex.
    """
    source = _Source(batch, shared, seed, dtype, device)
    a = source.matrix(measurements=measurements, h_size=h_size)
    b = source.matrix(measurements=measurements, x_size=x_size)
    if checks.number(correlation, "correlation"):
        if correlation > 1 or h_size != x_size:
            raise ValueError(
                "correlation must be at most 1 and needs h_size = x_size, "
                f"got {correlation} with sizes {h_size} and {x_size}"
            )
        b = correlation * a + (1 - correlation**2) ** 0.5 * b
    return source.measure(BilinearEquations(a, b), noise)


def matrix_sensing(
    h_size: int,
    x_size: int,
    measurements: int,
    *,
    noise: float = 0.0,
    batch: int | Sequence[int] = (),
    shared: bool = False,
    seed: int = 0,
    dtype: torch.dtype = torch.float32,
    device: torch.device | str = "cpu",
) -> Instance:
    """y[k] = hᵀ matrices[k] x + e[k], with standard normal matrices (M, L, P), h and x.

    The arguments are those of `bilinear_equations`.
    """
    source = _Source(batch, shared, seed, dtype, device)
    matrices = source.matrix(measurements=measurements, h_size=h_size, x_size=x_size)
    return source.measure(MatrixSensing(matrices), noise)

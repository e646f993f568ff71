"""The model in which each measurement takes one entry of h and one of x."""

import math

import torch
from torch import Tensor

from torchbilinear._checks import Shape
from torchbilinear.linalg.maps import LinearMap
from torchbilinear.linalg.vectors import abs2, divide, flatten, unflatten
from torchbilinear.operators.base import Curvature
from torchbilinear.operators.product import ProductOperator


class Gather(LinearMap):
    """y = scale ⊙ x.flatten()[index], for an index and an optional scale of the shape of y."""

    index: Tensor
    scale: Tensor | None

    def __init__(self, in_shape: Shape, index: Tensor, scale: Tensor | None = None) -> None:
        super().__init__(in_shape, index.shape)
        self.index, self.scale = index.flatten(), scale

    def picked(self, x: Tensor) -> Tensor:
        """The entries of x (..., *in_shape) that the index names, unscaled."""
        return unflatten(
            flatten(x, len(self.in_shape)).index_select(-1, self.index), self.out_shape
        )

    def summed(self, y: Tensor) -> Tensor:
        """The adjoint of `picked`."""
        return unflatten(self.added(flatten(y, len(self.out_shape))), self.in_shape)

    def added(self, flat: Tensor) -> Tensor:
        """`summed` from a flat y (..., M) to a flat x."""
        total = flat.new_zeros((*flat.shape[:-1], math.prod(self.in_shape)))
        return total.scatter_add_(-1, self.index.expand_as(flat), flat)

    def forward(self, x: Tensor) -> Tensor:
        return self.picked(x) if self.scale is None else self.scale * self.picked(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.summed(y if self.scale is None else self.scale.conj() * y)


class Selection(ProductOperator):
    """y[m] = c[m]·h[i[m]]·x[j[m]], as for the gains of a camera that takes shifted frames."""

    left: Gather
    right: Gather

    def __init__(self, left: Gather, right: Gather, *, real_h: bool, real_x: bool) -> None:
        super().__init__(left, right, real_h=real_h, real_x=real_x)
        self.traits = self.traits._replace(well_conditioned=False)

    def column_energies(self, like: Tensor) -> tuple[Tensor, Tensor]:
        ones = (like.real.new_ones(shape) for shape in self.unknown_shapes.values())
        of_h, of_x = self.curvature(like)(*ones)
        root = of_h.sum().sqrt()
        return of_h / root, of_x / root

    def curvature(self, like: Tensor) -> Curvature:
        left, right = self.left, self.right
        weights = 1 if left.scale is None else abs2(left.scale)

        def diagonal(own: Gather, other: Gather, z: Tensor) -> Tensor:
            power = flatten(abs2(z), len(other.in_shape))
            # An entry whose partners are all dark gets no endless step.
            power = unflatten(power.add(power.mean(-1, keepdim=True), alpha=0.01), other.in_shape)
            return own.summed(weights * other.picked(power))

        return lambda h, x: (diagonal(left, right, x), diagonal(right, left, h))

    def alternated(self, y: Tensor, h: Tensor, rounds: int) -> tuple[Tensor, Tensor]:
        """(h, x) after rounds of fitting x and then h to y (..., *y_shape) by least squares.

        Each entry's fit is Σ conj(u)·y / Σ|u|² over its measurements, for their other factors u.
        """
        y, scale = flatten(y, len(self.y_shape)), self.left.scale
        data = y if scale is None else scale.flatten().conj() * y
        weights = None if scale is None else abs2(scale.flatten())

        def fitted(own: Gather, real: bool, other: Gather, z: Tensor) -> Tensor:
            u = z.index_select(-1, other.index)
            power = abs2(u) if weights is None else weights * abs2(u)
            sums = own.added(torch.stack(torch.broadcast_tensors(u.conj() * data, power)))
            return divide(sums[0].real if real else sums[0], sums[1].real)

        h = flatten(h, len(self.h_shape))
        for _ in range(rounds):
            x = fitted(self.right, self.real_x, self.left, h)
            h = fitted(self.left, self.real_h, self.right, x)
        return unflatten(h, self.h_shape), unflatten(x, self.x_shape)

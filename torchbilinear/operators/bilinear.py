"""The base class of bilinear operators, which derives all that solvers need from `forward`."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._tensors import Array, full_precision, gaussian, seeded
from torchbilinear.linalg.autodiff import transpose
from torchbilinear.linalg.maps import PROBES, LinearMap
from torchbilinear.linalg.vectors import abs2, divide, epsilon, flatten, spread, sqrt
from torchbilinear.operators.ambiguity import Ambiguity, Groups
from torchbilinear.operators.base import Blocks, Curvature, Operator


class LiftedAdjoint(NamedTuple):
    """The matrix B̆*(r), by its actions x ↦ adjoint_h(r, x) and h ↦ adjoint_x(r, h)."""

    to_h: Callable[[Tensor], Tensor]
    to_x: Callable[[Tensor], Tensor]


class BilinearOperator(Operator):
    """y = B(h, x), linear in h (..., *h_shape) and in x (..., *x_shape).

    A subclass defines `forward(h, x)` with leading dimensions that broadcast. It is
    complex-bilinear: neither factor is conjugated. Adjoints are taken in Re⟨·,·⟩.

    Args:
        h_shape, x_shape: The shapes of one sample's unknowns.
        real_h, real_x: Keep that unknown real although the operator or the data are complex.
        ambiguity: What the measurements leave open; by default one scale factor.

    >>> class Outer(BilinearOperator):
    ...     def forward(self, h, x):
    ...         return h[..., :, None] * x[..., None, :]
    >>> Outer(h_shape=2, x_shape=3).adjoint_h(torch.ones(2, 3), torch.ones(3))
    tensor([3., 3.])
    """

    def __init__(
        self,
        h_shape: int | Sequence[int],
        x_shape: int | Sequence[int],
        *,
        real_h: bool = False,
        real_x: bool = False,
        ambiguity: Ambiguity | None = None,
    ) -> None:
        shapes = {"h": checks.shape(h_shape, "h_shape"), "x": checks.shape(x_shape, "x_shape")}
        super().__init__(shapes, {"h": real_h, "x": real_x}, ambiguity)

    def __call__(self, h: Array, x: Array) -> Tensor:
        return self._call(h=h, x=x)

    def forward(self, h: Tensor, x: Tensor) -> Tensor:
        """B(h, x), of shape (..., *y_shape)."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(h, x)")

    def adjoint_h(self, r: Tensor, x: Tensor) -> Tensor:
        """The g (..., *h_shape) with Re⟨B(h, x), r⟩ = Re⟨h, g⟩ for all h."""
        op, (r, x) = self._checked(r=r, x=x)
        return transpose(lambda h: op.forward(h, x), op._zero("h", r, x), r)

    def adjoint_x(self, r: Tensor, h: Tensor) -> Tensor:
        """The g (..., *x_shape) with Re⟨B(h, x), r⟩ = Re⟨x, g⟩ for all x."""
        op, (r, h) = self._checked(r=r, h=h)
        return transpose(lambda x: op.forward(h, x), op._zero("x", r, h), r)

    def lifted_adjoint(self, r: Tensor) -> LiftedAdjoint:
        """Both adjoints at one r (..., *y_shape), prepared for many applications."""
        return LiftedAdjoint(lambda x: self.adjoint_h(r, x), lambda h: self.adjoint_x(r, h))

    def fix_h(self, h: Array) -> LinearMap:
        """The linear map x ↦ B(h, x)."""
        return _FixedFactor(self, "h", h)

    def fix_x(self, x: Array) -> LinearMap:
        """The linear map h ↦ B(h, x)."""
        return _FixedFactor(self, "x", x)

    def gains(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """(g_h, g_x) with ‖B(eᵢ, eⱼ)‖² ≈ g_h[i]·g_x[j] for entries i, j that share a scale.

        They broadcast to (..., *h_shape) and (..., *x_shape). `like` gives the dtype and device
        of the data. By default both are constant, and come from a few seeded random inputs.
        """
        generator, energy = seeded(0), like.real.new_zeros(1)
        pairs = math.prod(self.h_shape) * math.prod(self.x_shape) // self._groups()["h"].count
        for _ in range(PROBES):
            h, x = (
                gaussian(shape, generator, self._dtype_of(name, like.dtype), like.device).sgn()
                for name, shape in self._shapes.items()
            )
            y = flatten(self.forward(h, x), len(self.y_shape))
            energy = energy + abs2(y).sum(-1, keepdim=True) / (PROBES * pairs)
        return spread(sqrt(energy), len(self.h_shape)), spread(sqrt(energy), len(self.x_shape))

    def curvature(self, like: Tensor) -> Curvature:
        """A cheap function (h, x) ↦ (c_h, c_x) that estimates the diagonal of JᴴJ.

        J is the Jacobian of B, and c_h and c_x have the shapes of h and x. By default
        c_h = g_h·Σ g_x|x|², summed over the entries that share a scale, and c_x likewise.
        """
        (g_h, g_x), groups = self.gains(like), self._groups()

        def energy(weighted: Tensor, source: Groups, target: Groups) -> Tensor:
            total = source.split(weighted).sum(-1, keepdim=True)
            if source.count > 1:  # A dark pixel or a silent source must not get an endless step.
                total = total + 1e-4 * total.mean(-2, keepdim=True)
            return target.merge(total)

        return lambda h, x: (
            g_h * energy(g_x * abs2(x), groups["x"], groups["h"]),
            g_x * energy(g_h * abs2(h), groups["h"], groups["x"]),
        )

    def _differential(self, blocks: Blocks, shifts: Blocks) -> Tensor:
        first, *rest = (self._measure(blocks | {name: d}) for name, d in shifts.items())
        return sum(rest, first)

    def _transposed(self, blocks: Blocks, r: Tensor, names: Collection[str]) -> Blocks:
        lifted = self.lifted_adjoint(r)
        return {
            n: lifted.to_h(blocks["x"]) if n == "h" else lifted.to_x(blocks["h"]) for n in names
        }

    def _gain(self, like: Tensor) -> Tensor:
        groups, (g_h, g_x) = self._groups(), self.gains(like)
        product = groups["h"].mean(g_h) * groups["x"].mean(g_x)
        return sqrt(product.mean(-1, keepdim=True) / groups["h"].count)

    def _balanced(self, blocks: Blocks) -> Blocks:
        groups = self._groups()
        h, x = groups["h"].split(blocks["h"]), groups["x"].split(blocks["x"])
        size_h, size_x = (sqrt(sqrt(abs2(z).sum(-1, keepdim=True))) for z in (h, x))
        return {
            "h": groups["h"].merge(h * divide(size_x, size_h)),
            "x": groups["x"].merge(x * divide(size_h, size_x)),
        }

    def _declare_swap_if_symmetric(self) -> None:
        """Find out with one random pair. This reads a value back from the device."""
        alike = self.h_shape == self.x_shape and self.real_h == self.real_x
        if not alike or math.prod(self.x_shape) == 1 or self.dtype is None or [*self.parameters()]:
            return
        h, x = gaussian((2, *self.x_shape), seeded(0), self.dtype, self.device).unbind()
        with torch.no_grad(), full_precision(h.device):
            y, swapped = (self.forward(*pair).flatten() for pair in ((h, x), (x, h)))
        if checks.has_values(y) and (y - swapped).abs().max() < 100 * epsilon(y) * y.abs().max():
            self.ambiguity = Ambiguity(swap=True)

    def _zero(self, name: str, r: Tensor, other: Tensor) -> Tensor:
        other_name = "x" if name == "h" else "h"
        batch = checks.broadcast(
            r=checks.batch_of(r, self.y_shape, "r"),
            op=self.batch_shape,
            **{other_name: checks.batch_of(other, self._shapes[other_name], other_name)},
        )
        return r.new_zeros((*batch, *self._shapes[name]), dtype=self._dtype_of(name, r.dtype))


class _FixedFactor(LinearMap):
    factor: Tensor

    def __init__(self, op: BilinearOperator, name: str, factor: Array) -> None:
        free = "x" if name == "h" else "h"
        super().__init__(op._shapes[free], op.y_shape)
        self.op, (factor,) = op._checked(**{name: factor})
        self.fixed, self.free = name, free
        self._register("factor", factor, len(op._shapes[name]))

    def _working_dtype(self, *inputs: Tensor) -> torch.dtype:
        dtype = super()._working_dtype(*inputs)
        if any(tensor.is_complex() for tensor in inputs):
            return dtype
        return self.op._dtype_of(self.free, dtype)

    def forward(self, x: Tensor) -> Tensor:
        return self.op(self.factor, x) if self.fixed == "h" else self.op(x, self.factor)

    def adjoint(self, y: Tensor) -> Tensor:
        adjoint = self.op.adjoint_x if self.fixed == "h" else self.op.adjoint_h
        return adjoint(y, self.factor)

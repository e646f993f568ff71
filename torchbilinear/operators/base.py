"""The base class of bilinear operators, which derives all that solvers need from `forward`."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._checks import Shape
from torchbilinear._tensors import Array, as_tensor, full_precision, gaussian, seeded
from torchbilinear.linalg.autodiff import transpose
from torchbilinear.linalg.maps import PROBES, Identity, LinearMap
from torchbilinear.linalg.module import TensorModule, tensors
from torchbilinear.linalg.vectors import abs2, divide, flatten, spread, sqrt
from torchbilinear.operators.ambiguity import Ambiguity, Groups
from torchbilinear.operators.probing import adapted, probe_shapes, runs_user_code

Curvature = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class Factors(NamedTuple):
    """A pair of unknowns: h (..., *h_shape) and x (..., *x_shape)."""

    h: Tensor
    x: Tensor


class LiftedAdjoint(NamedTuple):
    """The matrix B̆*(r), by its actions x ↦ adjoint_h(r, x) and h ↦ adjoint_x(r, h)."""

    to_h: Callable[[Tensor], Tensor]
    to_x: Callable[[Tensor], Tensor]


class BilinearOperator(TensorModule):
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
        super().__init__()
        self.h_shape: Shape = checks.shape(h_shape, "h_shape")
        self.x_shape: Shape = checks.shape(x_shape, "x_shape")
        self.real_h, self.real_x = real_h, real_x
        self.ambiguity = checks.instance(ambiguity or Ambiguity(), "ambiguity", Ambiguity)
        if self.ambiguity.swap and self.h_shape != self.x_shape:
            raise ValueError(
                f"ambiguity.swap needs equal shapes, got {self.h_shape} and {self.x_shape}"
            )
        self._groups()
        self._probed: tuple[list[torch.Size], Shape, Shape] | None = None
        self._adaptations: dict[Any, tuple[str, ...]] = {}

    def __call__(self, h: Array, x: Array) -> Tensor:
        op, (h, x) = self._checked(h=h, x=x)
        with full_precision(h.device):
            return super(BilinearOperator, op).__call__(h, x)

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

    @property
    def y_shape(self) -> Shape:
        """The shape of one sample's measurements."""
        return self._probe()[1]

    @property
    def batch_shape(self) -> Shape:
        """The leading dimensions of the operator's own tensors; () if all samples share them."""
        return self._probe()[0] if self._is_opaque else super().batch_shape

    def extra_repr(self) -> str:
        return f"h_shape={self.h_shape}, x_shape={self.x_shape}"

    # What follows is the package's own protocol between operators, initializers and solvers.

    def _split(self) -> tuple[LinearMap, "BilinearOperator", LinearMap]:
        """(left, core, right) with B(h, x) = core(left(h), right(x)).

        Solvers carry left(h) and right(x) from step to step, so the costly part belongs there.
        """
        return Identity(self.h_shape), self, Identity(self.x_shape)

    def _differential(self, h: Tensor, x: Tensor, dh: Tensor, dx: Tensor) -> Tensor:
        return self.forward(dh, x) + self.forward(h, dx)

    def _gain(self, like: Tensor) -> Tensor:
        """The root mean square of ‖B(h, x)‖ over unit vectors h and x, as (..., 1)."""
        groups = self._groups()
        g_h, g_x = (
            groups[name].split(g.expand(*g.shape[: g.ndim - len(shape)], *shape)).mean(-1)
            for (name, shape), g in zip(self._shapes.items(), self.gains(like), strict=True)
        )
        return sqrt((g_h * g_x).mean(-1, keepdim=True) / groups["h"].count)

    def _balanced(self, h: Tensor, x: Tensor) -> Factors:
        """The equivalent pair with ‖h‖ = ‖x‖ in each group."""
        groups = self._groups()
        h, x = groups["h"].split(h), groups["x"].split(x)
        size_h, size_x = (sqrt(sqrt(abs2(z).sum(-1, keepdim=True))) for z in (h, x))
        return Factors(
            groups["h"].merge(h * divide(size_x, size_h)),
            groups["x"].merge(x * divide(size_h, size_x)),
        )

    @property
    def _shapes(self) -> dict[str, Shape]:
        return {"h": self.h_shape, "x": self.x_shape}

    @property
    def _measurements(self) -> int:
        return math.prod(self.y_shape)

    @property
    def _is_opaque(self) -> bool:
        """Whether only running `forward` reveals the shapes, as with a user's operator."""
        return type(self).y_shape is BilinearOperator.y_shape

    def _groups(self) -> dict[str, Groups]:
        return {name: Groups(self.ambiguity.scale, shape) for name, shape in self._shapes.items()}

    def _dtype_of(self, name: str, dtype: torch.dtype) -> torch.dtype:
        return dtype.to_real() if getattr(self, f"real_{name}", False) else dtype

    def _require_field(self, name: str, z: Tensor, label: str) -> None:
        if z.is_complex() and not self._dtype_of(name, z.dtype).is_complex:
            raise TypeError(
                f"{label} must be real, as the operator has a real {name}, got {z.dtype}"
            )

    def _probe(self) -> tuple[Shape, Shape]:
        key = [tensor.shape for tensor in tensors(self)]
        if self._probed is None or self._probed[0] != key:
            self._probed = (key, *probe_shapes(self))
        return self._probed[1:]

    def _checked(self, **arguments: Array) -> tuple[Self, list[Tensor]]:
        """The operator to run, and h, x or r as tensors of one precision on its device."""
        given, batches, device = {}, {}, self.device
        for name, value in arguments.items():
            given[name] = tensor = as_tensor(value, name, device)
            shape = self.y_shape if name == "r" else self._shapes[name]
            batches[name], device = checks.batch_of(tensor, shape, name), tensor.device
        checks.broadcast(**batches, op=() if self._is_opaque else self.batch_shape)
        dtype = self._working_dtype(*given.values())
        op = adapted(self, dtype) if runs_user_code(self) else self
        for name, tensor in given.items():
            op._require_field(name, tensor, name)
        return op, [tensor.to(op._dtype_of(name, dtype)) for name, tensor in given.items()]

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

"""The base class of bilinear operators, which derives all that solvers need from `forward`."""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._compiling import compilable
from torchbilinear._tensors import Array, full_precision
from torchbilinear.linalg.autodiff import is_plain, pulled_back, transpose
from torchbilinear.linalg.maps import LinearMap
from torchbilinear.operators.ambiguity import Ambiguity
from torchbilinear.operators.base import LiftedAdjoint, Operator
from torchbilinear.operators.signature import Blocks, dtype_of, measure

_ADJOINTS = ("adjoint_h", "adjoint_x", "lifted_adjoint")


class BilinearOperator(Operator):
    """y = B(h, x), linear in h (..., *h_shape) and in x (..., *x_shape).

    A subclass defines `forward(h, x)` with leading dimensions that broadcast. It is
    complex-bilinear: neither factor is conjugated. Adjoints are taken in Re⟨·,·⟩, by automatic
    differentiation unless the subclass writes them.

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

    same_formula = True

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

    @compilable
    def adjoint_h(self, r: Tensor, x: Tensor) -> Tensor:
        """The g (..., *h_shape) with Re⟨B(h, x), r⟩ = Re⟨h, g⟩ for all h."""
        op, (r, x) = self._checked(r=r, x=x)
        with full_precision(r.device):
            return transpose(lambda h: op.forward(h, x), op._zero("h", r, x=x), r)

    @compilable
    def adjoint_x(self, r: Tensor, h: Tensor) -> Tensor:
        """The g (..., *x_shape) with Re⟨B(h, x), r⟩ = Re⟨x, g⟩ for all x."""
        op, (r, h) = self._checked(r=r, h=h)
        with full_precision(r.device):
            return transpose(lambda x: op.forward(h, x), op._zero("x", r, h=h), r)

    def lifted_adjoint(self, r: Tensor) -> LiftedAdjoint:
        return LiftedAdjoint(lambda x: self.adjoint_h(r, x), lambda h: self.adjoint_x(r, h))

    def fix_h(self, h: Array) -> LinearMap:
        """The linear map x ↦ B(h, x)."""
        return _FixedFactor(self, "h", h)

    def fix_x(self, x: Array) -> LinearMap:
        """The linear map h ↦ B(h, x)."""
        return _FixedFactor(self, "x", x)

    def jvp(self, unknowns: Blocks, shifts: Blocks) -> Tensor:
        first, *rest = (measure(self, unknowns | {name: d}) for name, d in shifts.items())
        return sum(rest, first)

    def vjp(self, unknowns: Blocks, r: Tensor, names: Collection[str]) -> Blocks:
        h, x, kind = unknowns["h"], unknowns["x"], type(self)
        derived = all(getattr(kind, name) is getattr(BilinearOperator, name) for name in _ADJOINTS)
        if derived and len(names) == 2 and is_plain(h, x, r):
            shapes = (h, self.h_shape), (x, self.x_shape), (r, self.y_shape)
            # Without broadcasting, one backward pass gives both adjoints.
            if len({z.shape[: z.ndim - len(shape)] for z, shape in shapes}) == 1:
                return dict(zip("hx", pulled_back(self.forward, (h, x), r), strict=True))
        to_h, to_x = self.lifted_adjoint(r)
        return {n: to_h(x) if n == "h" else to_x(h) for n in names}


class _FixedFactor(LinearMap):
    factor: Tensor

    def __init__(self, op: BilinearOperator, name: str, factor: Array) -> None:
        free = "x" if name == "h" else "h"
        super().__init__(op.unknown_shapes[free], op.y_shape)
        self.op, (factor,) = op._checked(**{name: factor})
        self.fixed, self.free = name, free
        self.register_tensor("factor", factor, len(op.unknown_shapes[name]))

    def working_dtype(self, *inputs: Tensor) -> torch.dtype:
        dtype = super().working_dtype(*inputs)
        if any(tensor.is_complex() for tensor in inputs):
            return dtype
        return dtype_of(self.op, self.free, dtype)

    def forward(self, x: Tensor) -> Tensor:
        return self.op(self.factor, x) if self.fixed == "h" else self.op(x, self.factor)

    def adjoint(self, y: Tensor) -> Tensor:
        adjoint = self.op.adjoint_x if self.fixed == "h" else self.op.adjoint_h
        return adjoint(y, self.factor)

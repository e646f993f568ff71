"""Checks for your own operator, to call from your own tests."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._tensors import gaussian, seeded
from torchbilinear.linalg.maps import Identity
from torchbilinear.linalg.vectors import epsilon, magnitude, norm
from torchbilinear.operators import (
    BilinearOperator,
    Operator,
    PhaseRetrieval,
    ProductOperator,
    Quadratic,
)
from torchbilinear.operators.probing import accepts, adapted, run_plain

__all__ = ["check_operator"]


def check_operator(op: Operator, *, tol: float | None = None, seed: int = 0) -> None:
    """Raise an `AssertionError` that names the first rule that the operator breaks.

    On seeded random inputs, complex ones wherever the operator takes them, it checks that

    - `forward` leaves its inputs alone, and is linear in each factor with no conjugate;
    - a batch gives what its samples give alone;
    - the adjoints satisfy Re⟨op(h, x), r⟩ = Re⟨h, adjoint_h(r, x)⟩ = Re⟨x, adjoint_x(r, h)⟩,
      also under `inference_mode`;
    - the declared ambiguities hold, and the solvers' fast path computes the same operator.

    Of a quadratic operator it checks the bilinear operator or the linear map that it is made of.

    Args:
        tol: The relative error allowed; by default 3e-4 in single precision and 1e-8 in double.
        seed: Picks the inputs.
    """
    if isinstance(op, PhaseRetrieval):
        op = ProductOperator(Identity(()), op.transform, real_x=bool(op.real_x))
    op = checks.instance(op.op if isinstance(op, Quadratic) else op, "op", BilinearOperator)
    generator = seeded(checks.count(seed, "seed", 0))
    tol = None if tol is None else checks.number(tol, "tol", positive=True)
    try:
        y_shape, dtype = op.y_shape, run_plain(op)[1]
    except (ValueError, TypeError) as error:
        raise AssertionError(str(error)) from error
    dtypes = dict.fromkeys([dtype, dtype.to_complex()])
    with torch.no_grad():
        for each in dtypes:
            if each == dtype or accepts(adapted(op, each), each):
                _Trial(adapted(op, each), y_shape, each, generator, tol).run()


class _Trial:
    def __init__(
        self,
        op: BilinearOperator,
        y_shape: tuple[int, ...],
        dtype: torch.dtype,
        generator: torch.Generator,
        tol: float | None,
    ) -> None:
        self.op, self.dtype, self.generator = op, dtype, generator
        self.batch, self.y_ndim = (3, *op.batch_shape), len(y_shape)
        self.h, self.x = self.factor("h"), self.factor("x")
        self.tol = tol or (3e-4 if epsilon(self.h) > 1e-10 else 1e-8)
        h, x = self.h.clone(), self.x.clone()
        self.y = op.forward(h, x)
        self.require(h.equal(self.h) and x.equal(self.x), "forward must not modify h or x")
        self.require(
            self.y.shape == (*self.batch, *y_shape),
            f"forward must return shape {(*self.batch, *y_shape)} for the leading dimensions "
            f"{self.batch}, got {tuple(self.y.shape)}",
        )
        self.require(bool(self.y.isfinite().all()), "forward must return finite values")
        self.require(bool(self.y.any()), "forward must not return only zeros")

    def run(self) -> None:
        self.batches()
        for name in "hx":
            self.linearity(name)
            self.adjoint(name)
        self.ambiguities()
        maps, core = self.op._split(self.dtype)
        self.close(
            core.forward(maps["h"].forward(self.h), maps["x"].forward(self.x)),
            self.y,
            "forward must be what the operator's linear maps compute, as solvers use those",
        )

    def batches(self) -> None:
        op, h, x = self.op, self.h, self.x
        alone = torch.stack([op.forward(*pair) for pair in zip(h, x, strict=True)])
        self.close(self.y, alone, "a batch must give what its samples give alone")
        rule = "the leading dimensions of h and x must broadcast"
        self.close(self.attempt(h[0], x, rule), op.forward(h[:1].expand_as(h), x), rule)
        self.close(self.attempt(h, x[0], rule), op.forward(h, x[:1].expand_as(x)), rule)

    def linearity(self, name: str) -> None:
        z, other, apply = getattr(self, name), self.factor(name), self.along(name)
        rule = f"forward must be linear in {name}"
        self.close(apply(z - 2 * other), self.y - 2 * apply(other), rule)
        if z.is_complex():
            self.close(apply(1j * z), 1j * self.y, f"forward must not conjugate {name}")

    def adjoint(self, name: str) -> None:
        op, z, other = self.op, getattr(self, name), self.x if name == "h" else self.h
        # A part along y keeps the inner products far from zero, where errors would hide.
        y = self.y / magnitude(self.y.flatten())
        r = self.draw(tuple(y.shape), y.dtype) + (1 + 1j if y.is_complex() else 1) * y
        explicit, lifted = (
            getattr(op, f"adjoint_{name}"),
            getattr(op.lifted_adjoint(r), f"to_{name}"),
        )
        g = explicit(r, other)
        self.require(
            g.shape == z.shape, f"adjoint_{name} must return shape {z.shape}, got {g.shape}"
        )
        for probe in (z, self.factor(name)):
            image = self.along(name)(probe)
            gap = abs(_inner(image, r) - _inner(probe, g))
            size = math.sqrt(_inner(image, image) * _inner(r, r) / r.numel())
            self.require(
                gap <= self.tol * (size + abs(_inner(image, r))),
                f"adjoint_{name} must be the adjoint of forward, but the dot test gives "
                f"{_inner(probe, g):.6g} instead of {_inner(image, r):.6g}",
            )
        self.close(lifted(other), g, f"lifted_adjoint must agree with adjoint_{name}")
        with torch.inference_mode():
            self.close(explicit(r, other), g, f"adjoint_{name} must work under inference_mode")

    def ambiguities(self) -> None:
        op, h, x = self.op, self.h, self.x
        dtype = h.dtype if h.dtype == x.dtype else self.dtype.to_real()
        alpha = self.draw(op.ambiguity.scale, dtype).sgn() * 2 + 0.5
        rule = f"ambiguity.scale = {op.ambiguity.scale} must leave forward unchanged"
        self.close(op.forward(h * alpha, x / alpha), self.y, rule)
        if op.ambiguity.swap:
            self.close(op.forward(x, h), self.y, "ambiguity.swap must leave forward unchanged")
        for dim in range(-op.ambiguity.shift, 0):
            h = h.index_fill(dim, torch.tensor([h.shape[dim] - 1], device=h.device), 0)
            if h.any():
                shifted = op.forward(h.roll(1, dim), x.roll(-1, dim))
                self.close(
                    shifted, op.forward(h, x), "ambiguity.shift must leave forward unchanged"
                )

    def along(self, name: str) -> Callable[[Tensor], Tensor]:
        op = self.op
        return lambda z: op.forward(z, self.x) if name == "h" else op.forward(self.h, z)

    def attempt(self, h: Tensor, x: Tensor, rule: str) -> Tensor:
        try:
            return self.op.forward(h, x)
        except RuntimeError as error:
            raise AssertionError(f"{type(self.op).__name__}: {rule}, but: {error}") from error

    def factor(self, name: str) -> Tensor:
        return self.draw((*self.batch, *self.op._shapes[name]), self.op._dtype_of(name, self.dtype))

    def draw(self, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        return gaussian(shape, self.generator, dtype, self.op.device or "cpu")

    def close(self, found: Tensor, expected: Tensor, rule: str) -> None:
        self.require(found.shape == expected.shape, f"{rule}, but the shapes differ")
        scale = magnitude(expected.flatten())
        error = float(norm((found - expected).flatten() / scale) / norm(expected.flatten() / scale))
        self.require(error <= self.tol, f"{rule}, but the relative error is {error:.1e}")

    def require(self, holds: bool, rule: str) -> None:
        if not holds:
            raise AssertionError(f"{type(self.op).__name__}, with {self.dtype} inputs: {rule}")


def _inner(a: Tensor, b: Tensor) -> float:
    """Re⟨a, b⟩ over whole tensors, in double precision on the host."""
    a, b = (z.cpu().to(torch.complex128).flatten() for z in (a, b))
    return float(torch.vdot(a, b).real)

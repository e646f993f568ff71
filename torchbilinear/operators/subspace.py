"""An operator whose unknowns lie in known subspaces."""

from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._tensors import Array
from torchbilinear.linalg.maps import Identity, LinearMap
from torchbilinear.linalg.matrices import as_maps
from torchbilinear.linalg.vectors import flatten, spread
from torchbilinear.operators.ambiguity import Ambiguity
from torchbilinear.operators.base import BilinearOperator, Curvature
from torchbilinear.operators.factored import Factored


class Subspace(Factored):
    """y = op(h_basis·h, x_basis·x): the unknowns become coefficients.

    Args:
        op: Any bilinear operator.
        h_basis, x_basis: A matrix (..., *op.h_shape, k) or (..., *op.x_shape, k), or a linear map
            onto that shape. None leaves the factor as it is.
        ambiguity: What the bases leave of op's; by default one scale factor.
    """

    def __init__(
        self,
        op: BilinearOperator,
        h_basis: Array | LinearMap | None = None,
        x_basis: Array | LinearMap | None = None,
        *,
        ambiguity: Ambiguity | None = None,
    ) -> None:
        checks.instance(op, "op", BilinearOperator)
        left, right = _basis(op, "h", h_basis), _basis(op, "x", x_basis)
        checks.broadcast(op=op.batch_shape, h_basis=left.batch_shape, x_basis=right.batch_shape)
        if ambiguity is None and h_basis is x_basis:
            ambiguity = Ambiguity(swap=op.ambiguity.swap)
        super().__init__(left, op, right, real_h=op.real_h, real_x=op.real_x, ambiguity=ambiguity)

    def gains(self, like: Tensor) -> tuple[Tensor, Tensor]:
        gain = self.core._gain(like) * self._groups()["h"].count ** 0.5
        g_h, g_x = (
            spread(gain, len(basis.in_shape)) * basis.gains(like)
            for basis in (self.left, self.right)
        )
        return g_h, g_x

    def curvature(self, like: Tensor) -> Curvature:
        inner, bases = self.core.curvature(like), (self.left, self.right)
        gains = [basis.gains(like) for basis in bases]

        def estimate(h: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
            outer = inner(self.left.forward(h), self.right.forward(x))
            c_h, c_x = map(_through_basis, outer, bases, gains)
            return c_h.expand_as(h), c_x.expand_as(x)

        return estimate


def _through_basis(curvature: Tensor, basis: LinearMap, gains: Tensor) -> Tensor:
    if isinstance(basis, Identity):
        return curvature
    mean = flatten(curvature, len(basis.out_shape)).mean(-1, keepdim=True)
    return spread(mean, len(basis.in_shape)) * gains


def _basis(op: BilinearOperator, factor: str, given: Array | LinearMap | None) -> LinearMap:
    name, shape = f"{factor}_basis", op._shapes[factor]
    if given is None:
        return Identity(shape)
    (basis,) = as_maps(len(shape), **{name: given})
    if basis.out_shape != shape:
        raise ValueError(f"{name} must map to shape {shape}, got {basis.out_shape}")
    dtype = basis._working_dtype()
    if dtype != op._dtype_of(factor, dtype):
        raise TypeError(f"{name} must be real, as op.real_{factor} is set, got {dtype}")
    return basis

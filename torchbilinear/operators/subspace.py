"""An operator whose unknowns lie in known subspaces."""

import math

from torch import Tensor, nn

from torchbilinear import _checks as checks
from torchbilinear._checks import Shape
from torchbilinear._tensors import Array, as_tensor, gaussian, seeded
from torchbilinear.linalg.maps import Identity, LinearMap
from torchbilinear.linalg.matrices import Matrix, Reshape, as_maps
from torchbilinear.linalg.vectors import divide, flatten, spread
from torchbilinear.operators.ambiguity import Ambiguity
from torchbilinear.operators.base import Curvature
from torchbilinear.operators.bilinear import BilinearOperator
from torchbilinear.operators.factored import Factored


class Subspace(Factored):
    """y = op(h_basis·h, x_basis·x): the unknowns become coefficients.

    Args:
        op: Any bilinear operator.
        h_basis, x_basis: A matrix (..., *shape, k) or (..., size, k) for that factor of op, or a
            linear map onto its shape. None leaves the factor as it is.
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

    def _nominal_h(self, like: Tensor) -> Tensor | None:
        nominal = self.core._nominal_h(like)
        if nominal is None or isinstance(self.left, Identity):
            return nominal
        # A trace of noise, as the subspace may be orthogonal to the nominal h.
        nominal = nominal + 1e-3 * gaussian(nominal.shape, seeded(0), nominal.dtype, like.device)
        return divide(self.left.adjoint(nominal), self.left.gains(like))


def _through_basis(curvature: Tensor, basis: LinearMap, gains: Tensor) -> Tensor:
    if isinstance(basis, Identity):
        return curvature
    mean = flatten(curvature, len(basis.out_shape)).mean(-1, keepdim=True)
    return spread(mean, len(basis.in_shape)) * gains


def as_basis(given: Array | LinearMap | None, shape: Shape, name: str) -> LinearMap:
    """A map onto `shape`. The rows of a matrix have that shape, or are flattened."""
    if given is None:
        return Identity(shape)
    if not isinstance(given, LinearMap):
        given = as_tensor(given, name)
        if given.shape[-len(shape) - 1 : -1] != shape and given.shape[-2:-1] == (math.prod(shape),):
            if isinstance(given, nn.Parameter):
                return Reshape(math.prod(shape), shape) @ Matrix(given, name=name)
            given = given.unflatten(-2, shape)
    (basis,) = as_maps(len(shape), **{name: given})
    if basis.out_shape != shape:
        raise ValueError(
            f"{name} must map to shape {shape}, with one column for each basis vector, "
            f"got {basis.out_shape}"
        )
    return basis


def _basis(op: BilinearOperator, factor: str, given: Array | LinearMap | None) -> LinearMap:
    name = f"{factor}_basis"
    basis = as_basis(given, op._shapes[factor], name)
    dtype = basis._working_dtype()
    if dtype != op._dtype_of(factor, dtype):
        raise TypeError(f"{name} must be real, as op.real_{factor} is set, got {dtype}")
    return basis

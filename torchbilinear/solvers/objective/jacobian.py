"""The dense Jacobian of a small problem, and a preconditioner that is nearly its exact inverse."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilinear.linalg.maps import LinearMap
from torchbilinear.linalg.matrices import Matrix
from torchbilinear.linalg.memo import remembered
from torchbilinear.linalg.portable import factorise
from torchbilinear.linalg.vectors import as_real, divide, like_vector, norm, sqrt
from torchbilinear.operators.base import space_of
from torchbilinear.operators.signature import dtype_of
from torchbilinear.solvers import thresholds
from torchbilinear.solvers.inputs import Inputs
from torchbilinear.solvers.objective import Objective, Point

_RIDGE = 0.01
"""λ, relative to the mean diagonal. It bounds the steps along the ambiguity, where JᵀJ is zero."""

_STALE = 0.25
"""The relative move of the iterate after which a factorisation is computed anew."""


def jacobian_shape(inputs: Inputs) -> tuple[int, int]:
    """The rows and the columns of one sample's Jacobian as a real matrix."""
    op, dtype = inputs.op, inputs.y.dtype
    width = 1 + (dtype.is_complex or dtype_of(op, "x", dtype).is_complex)
    columns = width * sum(map(math.prod, op.unknown_shapes.values()))
    return (1 + dtype.is_complex) * math.prod(op.y_shape), columns


def suits_dense_factorisation(inputs: Inputs) -> bool:
    """Whether factorising JᵀJ for the whole batch costs less than the iterations that it saves."""
    rows, columns = jacobian_shape(inputs)
    entries = inputs.invalid.numel() * max(rows, columns) * columns
    return entries <= thresholds.DENSE_ENTRIES and not space_of(inputs.op).is_shared


def transposed_jacobian(objective: Objective, point: Point) -> Tensor:
    """Jᵀ (..., n, M) at the point as a real matrix, in which each complex entry counts twice."""
    residuals, parts = objective.residuals, []
    for name in residuals.layout.names:
        shifts = _columns(residuals.maps[name], point.z, name in residuals.layout.real)
        parts.append(as_real(residuals.jvp(point, {name: shifts})))
    return torch.cat(parts).movedim(0, -2)


def _columns(linear: LinearMap, z: Tensor, real: bool) -> Tensor:
    """The map's images (n, ..., *out_shape) of the real unit vectors, for z's batch."""
    ones = (1,) * (z.ndim - 1)
    if type(linear) is Matrix and not (linear.batch_shape or z.is_complex()):
        return linear.matrix.movedim(-1, 0).unflatten(0, (-1, *ones))
    size = math.prod(linear.in_shape) * (1 + z.is_complex())
    units = like_vector(torch.eye(size, dtype=z.real.dtype, device=z.device), z)
    return linear.forward((units.real if real else units).view(size, *ones, *linear.in_shape))


class Cholesky(NamedTuple):
    """The factorisation S·JᵀJ·S + λI = L·Lᵀ, where the diagonal S evens out the columns of J.

    Attributes:
        scale: The diagonal (..., n) of S.
        lower: L (..., n, n).
        z: The iterate at which J was taken.
    """

    scale: Tensor
    lower: Tensor
    z: Tensor

    def solve(self, gradient: Tensor) -> Tensor:
        """S·(L·Lᵀ)⁻¹·S·gradient (..., n), which is about the Gauss–Newton step."""
        b = self.scale * as_real(gradient)
        columns = b.reshape(-1, *self.scale.shape).movedim(0, -1)
        columns = factorise(torch.linalg.solve_triangular, self.lower, columns, upper=False)
        columns = factorise(torch.linalg.solve_triangular, self.lower.mT, columns, upper=True)
        return like_vector(
            (self.scale * columns.movedim(-1, 0)).reshape(b.shape).contiguous(), gradient
        )


def cholesky_near(objective: Objective, point: Point) -> Cholesky:
    """The factorisation at the point, or for each sample the last one if that is close by."""
    z, last = point.z, remembered(objective.op, (Cholesky, point.z.dtype), list[Cholesky])
    old = last[0] if last and last[0].z.shape == z.shape else None
    if old is not None and (near := norm(z - old.z) <= _STALE * norm(z)).all():
        return old
    transposed = transposed_jacobian(objective, point)
    gram = transposed @ transposed.mT
    expected = objective.pack(objective.curvature(point)).repeat_interleave(1 + z.is_complex(), -1)
    excess = divide(gram.diagonal(dim1=-2, dim2=-1), expected).mean(-1, keepdim=True)
    scale = divide(1, sqrt(excess * expected))
    gram.mul_(scale.unsqueeze(-1)).mul_(scale.unsqueeze(-2)).diagonal(dim1=-2, dim2=-1).add_(_RIDGE)
    new = Cholesky(scale, factorise(torch.linalg.cholesky_ex, gram)[0], z)
    if old is not None and near.numel() > 1:  # So that a sample does not depend on the others.
        masks = near, near.unsqueeze(-1), near
        new = Cholesky(*map(torch.where, masks, old, new))
    last[:] = [new]
    return new

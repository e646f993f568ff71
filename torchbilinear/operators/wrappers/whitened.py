"""An operator behind a map that evens out its measurements."""

import math
from typing import Any

import torch
from torch import Tensor

from torchbilinear.linalg.maps import probed_energies
from torchbilinear.linalg.matrices import Diagonal
from torchbilinear.linalg.memo import remembered
from torchbilinear.linalg.vectors import (
    divide,
    dot,
    flatten,
    magnitude,
    relative,
    spread,
    sqrt,
    unflatten,
)
from torchbilinear.operators.base import Operator, energies_of, one_or_both, space_of
from torchbilinear.operators.signature import dtype_of
from torchbilinear.operators.wrappers.base import Wrapper

_PROBES = 32

_FEW_PROBES = 4

_UNEVEN_COLUMNS = 2
"""Equal columns give estimates whose `unevenness` is 1 + 2/`_FEW_PROBES`, or less if complex."""

_UNEVEN, _WEAK = 1.5, 4
"""Rows are levelled from this `unevenness`, or if an eighth of them are so many times weaker."""


class Whitened(Wrapper):
    """A `Wrapper` that estimates each column's norm by probing, after its output map if any."""

    curvature = Operator.curvature

    def mapped(self, y: Tensor) -> Tensor:
        """The core's measurements as this operator gives them."""
        return self._through("y", y)

    def column_energies(self, like: Tensor) -> Any:
        totals = remembered(
            self, (Whitened, like.dtype), lambda: _column_totals(self, like, _PROBES)
        )
        found = []
        for (name, known), total in zip(energies_of(self.core, like).items(), totals, strict=True):
            ndim = len(self.unknown_shapes[name])
            root = spread(sqrt(flatten(total, ndim).mean(-1, keepdim=True)), ndim)
            # Where the core's columns are known to be alike, their mean is the better estimate.
            alike = flatten(known, ndim).shape[-1] == 1 and self._map("y") is not None
            found.append(root if alike else divide(total, root))
        return one_or_both(found)


def _column_totals(op: Operator, like: Tensor, probes: int) -> list[Tensor]:
    """Each unknown's estimated diagonal of JᴴJ, on average over other factors of norm 1."""

    def actions(r: Tensor, *unknowns: Tensor) -> list[Tensor]:
        pairs = zip(op.lifted_adjoint(r), unknowns[::-1], strict=False)
        return [action(z) / math.sqrt(z.numel()) for action, z in pairs]

    shapes = {"y": op.y_shape} | op.unknown_shapes
    inputs = [(shape, dtype_of(op, name, like.dtype)) for name, shape in shapes.items()]
    return probed_energies(actions, inputs, like.device, probes)


def with_probed_columns(op: Operator, like: Tensor) -> Operator:
    """The operator with an estimate of each column's norm, if a few probes show those to differ."""
    if op.traits.degree > 2:
        return op
    totals = zip(_column_totals(op, like, _FEW_PROBES), op.unknown_shapes.values(), strict=True)
    uneven = (unevenness(flatten(total, len(shape))) > _UNEVEN_COLUMNS for total, shape in totals)
    return Whitened(op) if any(each.any() for each in uneven) else op


def row_norms(op: Operator, like: Tensor) -> Tensor:
    """Each measurement's usual magnitude (..., M) for random unknowns, relative to their mean."""
    return remembered(op, (row_norms, like.dtype), lambda: _probed_row_norms(op, like))


def _probed_row_norms(op: Operator, like: Tensor) -> Tensor:
    inputs = [(shape, dtype_of(op, name, like.dtype)) for name, shape in op.unknown_shapes.items()]
    # Products have heavy tails, so the mean of their magnitudes is steadier than their energy.
    (means,) = probed_energies(lambda *z: [op.forward(*z).abs().sqrt()], inputs, like.device, 24)
    return relative(flatten(means, len(op.y_shape)))


def unevenness(sizes: Tensor) -> Tensor:
    """The mean square over the squared mean (..., 1) of the sizes (..., M) that are not zero."""
    sizes = sizes / magnitude(sizes)
    count, total = sizes.sign().sum(-1, keepdim=True), sizes.sum(-1, keepdim=True)
    return divide(count * dot(sizes, sizes), total * total)


def levelled(op: Operator, like: Tensor) -> Whitened | None:
    """The operator with rows of equal strength; None if they are roughly so, or it cannot."""
    if space_of(op).is_shared or op.traits.degree > 2:
        return None
    norms = row_norms(op, like)
    present = norms > 1e-6 * norms.amax(-1, keepdim=True)
    weak = (present & (norms < 1 / _WEAK)).sum(-1, keepdim=True) > present.sum(-1, keepdim=True) / 8
    if not (uneven := weak | (unevenness(norms * present) > _UNEVEN)).any():
        return None
    scale = unflatten(torch.where(uneven & present, divide(1, norms), 1), op.y_shape)
    white = Whitened(op, output_map=Diagonal(scale, op.y_shape))
    white.traits = op.traits._replace(well_conditioned=False)
    return white

"""The objective over a sum of several pairs: y = Σₖ op(hₖ, xₖ)."""

import dataclasses
from collections.abc import Collection

from torch import Tensor

from torchbilinear.linalg.small import decompose
from torchbilinear.operators.base import Blocks, Operator
from torchbilinear.solvers.layout import Layout
from torchbilinear.solvers.objective import Objective


def ranked(objective: Objective, rank: int) -> Objective:
    """The objective whose z (..., rank·n) holds `rank` pairs, one after the other.

    Its blocks and features have the pairs along a new first dimension, which maps, curvatures and
    metrics take for one of the batch. Priors are left out: they describe a single pair.
    """
    layout = Stacked(objective.layout, rank)
    regularisation = dataclasses.replace(objective.regularisation, layout=layout, priors={})
    return dataclasses.replace(
        objective, core=_Summed(objective.core), layout=layout, regularisation=regularisation
    )


def strongest(op: Operator, pairs: Blocks, rank: int) -> Blocks:
    """The `rank` leading pairs of Σₖ hₖxₖᵀ, for balanced pairs along the first dimension.

    A unitary mix of the hₖ, with its conjugate on the xₖ, leaves the sum as it is. The one that
    diagonalises their Gram matrices sorts them, and gives the SVD where those are equal. Each
    group of entries with a scale of its own is mixed on its own.
    """
    groups = op._groups()
    h, x = (groups[n].split(z).movedim(0, -2) for n, z in op._pair(pairs)._asdict().items())
    gram = h @ h.mH + x.conj() @ x.mT
    gram = gram.real if op.real_h or op.real_x else gram
    mix = decompose(gram, gram.real.new_zeros(1), hermitian=True).first(rank).left
    mixed = {"h": mix.conj().to(h.dtype) @ h, "x": mix.to(x.dtype) @ x}
    return {name: groups[name].merge(mixed[name].movedim(-2, 0)) for name in pairs}


class Stacked(Layout):
    """Packs blocks (rank, ..., *shape) into one vector (..., rank·n), and back."""

    def __init__(self, single: Layout, rank: int) -> None:
        super().__init__(single.shapes, single.real)
        self.rank = rank

    def pack(self, blocks: Blocks) -> Tensor:
        return super().pack(blocks).movedim(0, -2).flatten(-2)

    def unpack(self, vector: Tensor) -> Blocks:
        return super().unpack(vector.unflatten(-1, (self.rank, -1)).movedim(-2, 0))


class _Summed(Operator):
    """The sum of an operator's measurements over the first dimension of its unknowns."""

    def __init__(self, core: Operator) -> None:
        super().__init__(core._shapes, {"h": core.real_h, "x": core.real_x}, None)
        self.core = core

    def _measure(self, blocks: Blocks) -> Tensor:
        return self.core._measure(blocks).sum(0)

    def _differential(self, blocks: Blocks, shifts: Blocks) -> Tensor:
        return self.core._differential(blocks, shifts).sum(0)

    def _transposed(self, blocks: Blocks, r: Tensor, names: Collection[str]) -> Blocks:
        return self.core._transposed(blocks, r, names)

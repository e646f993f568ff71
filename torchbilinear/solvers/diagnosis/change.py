"""The size of a small change of an answer, in which its declared ambiguity does not count."""

import torch
from torch import Tensor

from torchbilinear.linalg.vectors import divide, dot, epsilon, inner, norm, sqrt, unit
from torchbilinear.operators import Operator
from torchbilinear.operators.ambiguity import Groups
from torchbilinear.operators.signature import Blocks, as_factors, groups_of
from torchbilinear.operators.tangents import tangents


class LiftedChange:
    """The relative change of the lifted matrix h xᵀ under a change of the factors."""

    def __init__(self, op: Operator, answer: Blocks) -> None:
        self.op, self.groups = op, groups_of(op)
        self.h, self.x = self._split(answer)
        self.energies = {"h": dot(self.h, self.h), "x": dot(self.x, self.x)}
        self.total = (self.energies["h"] * self.energies["x"]).sum(-2)

    def _split(self, blocks: Blocks) -> list[Tensor]:
        return list(map(Groups.split, self.groups.values(), as_factors(self.op, blocks)))

    def scaled(self, noise: Blocks) -> Blocks:
        """Random entries of variance 1, scaled to the mean square of the answer's entries."""
        grouped = {name: self.groups[name].split(z) for name, z in noise.items()}
        return {
            name: self.groups[name].merge(z * sqrt(self.energies[name] / z.shape[-1]))
            for name, z in grouped.items()
        }

    def squared(self, change: Blocks) -> Tensor:
        """‖dh xᵀ + h dxᵀ‖²/‖h xᵀ‖² (..., 1) for the change (dh, dx)."""
        # With dh = αh + rest, the two terms of h(dx + αx)ᵀ + rest·xᵀ are orthogonal.
        dh, dx = self._split(change)
        alpha = divide(inner(self.h, dh), self.energies["h"])
        rest, gap = dh - alpha * self.h, dx + alpha * self.x
        both = dot(rest, rest) * self.energies["x"] + dot(gap, gap) * self.energies["h"]
        return divide(both.sum(-2), self.total)


class _FactorChange(LiftedChange):
    """The factors' own relative change off the declared ambiguities, for a degree above 2."""

    def __init__(self, op: Operator, answer: Blocks) -> None:
        super().__init__(op, answer)
        self.norms = [norm(z.flatten(-2)) for z in (self.h, self.x)]
        self.basis: list[Tensor] = []
        for tangent in map(self._relative, tangents(op, answer["h"], answer["x"])):
            rest = self._off_basis(tangent := unit(tangent))
            self.basis.append(divide(rest, norm(rest) * (norm(rest) > epsilon(rest) ** 0.5)))

    def _relative(self, change: Blocks) -> Tensor:
        parts = zip(self._split(change), self.norms, strict=True)
        return torch.cat([divide(z.flatten(-2), size) for z, size in parts], -1)

    def _off_basis(self, v: Tensor) -> Tensor:
        for each in self.basis:
            v = v - dot(each, v) * each
        return v

    def squared(self, change: Blocks) -> Tensor:
        rest = self._off_basis(self._relative(change))
        return dot(rest, rest)


def change_of(op: Operator, answer: Blocks) -> LiftedChange:
    """The measure of changes of this answer that suits the operator."""
    return (LiftedChange if op.traits.degree == 2 else _FactorChange)(op, answer)

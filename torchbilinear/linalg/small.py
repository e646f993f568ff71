"""Decompositions of small matrices, with gradients that stay finite at repeated values."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbilinear.linalg.vectors import divide, epsilon


class Triplets(NamedTuple):
    """Σ values[i]·left[i]·right[i]ᴴ: values (..., r), largest first, and vectors (..., r, n)."""

    values: Tensor
    left: Tensor
    right: Tensor

    def first(self, count: int) -> "Triplets":
        count = min(count, self.values.shape[-1])
        return Triplets(
            *(z.narrow(dim, 0, count) for z, dim in zip(self, (-1, -2, -2), strict=True))
        )


def decompose(matrix: Tensor, threshold: Tensor, hermitian: bool) -> Triplets:
    """The SVD of (..., k, k), or the eigendecomposition; each right vector starts with a value ≥ 0.

    The vectors of equal values have no derivative. They get the one that makes the derivative of
    Σ max(values − threshold, 0)·left·rightᴴ right.
    """
    constant = matrix.detach().nan_to_num(0, 0, 0)
    if hermitian:
        values, left = (z.flip(-1) for z in torch.linalg.eigh(constant))
        right = left
    else:
        left, values, right = torch.linalg.svd(constant)
        right = right.mH
    if matrix.requires_grad:
        # First-order perturbation theory, applied to a change whose value is zero.
        change = left.mH @ (matrix - matrix.detach()) @ right
        even, odd = (change + change.mH) / 2, (change - change.mH) / 2
        rows, columns = values.unsqueeze(-1), values.unsqueeze(-2)
        tiny = epsilon(values) ** 0.5 * values.abs().amax(-1, keepdim=True).unsqueeze(-1)
        equal = (columns - rows).abs() <= tiny
        gap = torch.where(equal, 2 * (columns - threshold.detach().unsqueeze(-1)), columns - rows)
        off_diagonal = 1 - torch.eye(values.shape[-1], dtype=values.dtype, device=values.device)
        turn = even * off_diagonal * torch.where(equal, divide(1, gap), 1 / gap)
        twist = 0 if hermitian else odd * divide(1, (rows + columns) * (rows + columns > tiny))
        left, right = left + left @ (turn + twist), right + right @ (turn - twist)
        values = values + even.diagonal(dim1=-2, dim2=-1).real
    head = right.narrow(-2, 0, 1)
    phase = head.masked_fill(head.abs() <= epsilon(values), 1).sgn().conj()
    return Triplets(values, (left * phase).mT, (right * phase).mT)

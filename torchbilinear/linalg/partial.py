"""Partial singular value and eigenvalue decompositions, from a matrix's actions alone.

Vectors come in stacks (..., k, n), and each side has its own inner product ⟨u, v⟩ = uᴴH v.
"""

import itertools
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchbilinear._tensors import gaussian, seeded
from torchbilinear.linalg.krylov import Apply
from torchbilinear.linalg.small import Triplets, decompose
from torchbilinear.linalg.vectors import dot, epsilon, sqrt

Method = Literal["restarted", "lanczos", "subspace"]
METHODS: tuple[Method, ...] = ("restarted", "lanczos", "subspace")

_VECTOR_ENTRIES = 2**18
"""Without a `max_rank`, the rank stops where its vectors hold this many entries, or at 3."""

Cycles = Generator[tuple[Triplets, Tensor, Callable[[int], Triplets]], int, None]
"""Each cycle yields the Ritz values, their residuals, and a function for that many triplets. It is
then sent how many are wanted."""


class Actions(NamedTuple):
    """A matrix A, by `forward` v ↦ A v and its adjoint `backward`, which is None if A is Hermitian.

    The metrics apply each side's H, and `rows` is the length of a left vector. `may_read`
    allows shortcuts that look at values.
    """

    forward: Apply
    backward: Apply | None
    left_metric: Apply
    right_metric: Apply
    rows: int
    may_read: bool = False


class _Basis:
    """H-orthonormal vectors, with their images under H."""

    def __init__(self, metric: Apply, vectors: Tensor, may_read: bool = False) -> None:
        self.metric, self.vectors, self.may_read = metric, vectors, may_read
        self.duals = metric(vectors) if vectors.shape[-2] else vectors

    def __len__(self) -> int:
        return self.vectors.shape[-2]

    def last(self) -> Tensor:
        return self.vectors.narrow(-2, len(self) - 1, 1)

    def extend(self, w: Tensor) -> Tensor:
        """Add w's new direction (..., 1, n), and return w's coordinates (..., 1, len(self)).

        Where w has none, an arbitrary one is added. A full basis only adds a zero coordinate.
        """
        known = w @ self.duals.mH
        if len(self) == w.shape[-1]:
            return torch.nn.functional.pad(known, (0, 1))
        rest = w - known @ self.vectors
        spent = dot(rest, rest) <= (100 * epsilon(w)) ** 2 * dot(w, w)
        if not self.may_read or spent.any():
            rest = torch.where(spent, _arbitrary(len(self), w), rest)
        rest = rest - (rest @ self.duals.mH) @ self.vectors  # One pass leaves rounding errors.
        dual = self.metric(rest)
        size = dot(rest, dual).rsqrt()
        shared = dual is rest and self.duals is self.vectors
        self.vectors = torch.cat([self.vectors, size * rest], -2)
        self.duals = self.vectors if shared else torch.cat([self.duals, size * dual], -2)
        return w @ self.duals.mH


def _arbitrary(number: int, like: Tensor) -> Tensor:
    """A chirp: cheaper than a random vector, and as unlikely to lie in a subspace."""
    n = torch.arange(1, like.shape[-1] + 1, dtype=like.real.dtype, device=like.device)
    return ((n * (0.618034 * number + 0.414214)).frac() * n).mul(6.283185).cos()


def noise_like(v: Tensor) -> Tensor:
    """A seeded random vector (n,) of norm about 1."""
    return gaussian(v.shape[-1:], seeded(0), v.dtype, v.device) / v.shape[-1] ** 0.5


@dataclass(frozen=True)
class Thresholding:
    """Finds the singular triplets, or the eigenpairs, whose values exceed a threshold.

    Attributes:
        method: "lanczos" is one bidiagonalisation, or tridiagonalisation if A is Hermitian.
            "restarted" repeats it, augmented by the best vectors so far, until they have
            converged. "subspace" is subspace iteration.
        steps: The least number of Lanczos steps; at fixed rank, also that of subspace iterations.
        max_rank: The most triplets. None lets the rank grow as needed.
        fixed: Return exactly `max_rank` triplets after one pass, and read nothing from the device.
        cycles: The most passes, or subspace iterations.
    """

    method: Method
    steps: int
    max_rank: int | None
    fixed: bool
    cycles: int = 1

    def __call__(
        self, actions: Actions, threshold: Tensor, start: Triplets, accuracy: Tensor | float
    ) -> Triplets:
        """The triplets above `threshold` (..., 1), and maybe some below; the values are not shrunk.

        `start` holds guesses for the vectors, with values that say how much to trust each. A
        triplet has converged once its residual is under `accuracy` times the largest value.
        """
        size = start.right.shape[-1]
        if actions.backward is not None and actions.rows < size:
            # From the shorter side, the last step completes the decomposition.
            forward, _, left, right, *_ = actions
            flipped = Actions(actions.backward, forward, right, left, size)
            found = self(
                flipped, threshold, Triplets(start.values, start.right, start.left), accuracy
            )
            return Triplets(found.values, found.right, found.left)
        cap = min(self.max_rank or max(3, _VECTOR_ENTRIES // size), size)
        method = _subspace_iteration if self.method == "subspace" else _lanczos
        wanted = cap if self.fixed else min(cap, start.values.shape[-1])
        cycles = method(
            actions._replace(may_read=not self.fixed), threshold, start, wanted, self.steps
        )
        found, residuals, vectors = next(cycles)
        if self.fixed or self.method == "lanczos":
            for _ in range(self.steps - 1 if self.method == "subspace" else 0):
                found, residuals, vectors = cycles.send(wanted)
            return vectors(cap if self.fixed else _wanted(found.values, threshold, cap))
        for _ in range(self.cycles - 1):
            values = found.values
            wanted = _wanted(values, threshold, cap)
            settled = (residuals <= accuracy * values.abs().amax(-1, keepdim=True)) | (
                values + residuals < threshold
            )
            # The first value below the threshold must have settled too.
            needed = torch.nn.functional.pad(values > threshold, (1, -1), value=True)
            if wanted <= values.shape[-1] and (settled | ~needed)[..., :wanted].all():
                break
            found, residuals, vectors = cycles.send(wanted)
        return vectors(_wanted(found.values, threshold, cap))


def _wanted(values: Tensor, threshold: Tensor, cap: int) -> int:
    return min(cap, int((values > threshold).sum(-1).max()) + 1)


def _lanczos(
    actions: Actions, threshold: Tensor, start: Triplets, wanted: int, steps: int
) -> Cycles:
    """Lanczos bidiagonalisation with augmented restarts (Algorithms 6 and 7).

    With A E = F B for the bases E and F, the SVD of the small B gives the Ritz triplets. A restart
    keeps the best of them, and the next right vector, which holds all their residuals.
    """
    hermitian, none = actions.backward is None, start.first(0)
    right = _Basis(actions.right_metric, none.right, actions.may_read)
    left = right if hermitian else _Basis(actions.left_metric, none.left, actions.may_read)
    right.extend(start.values.unsqueeze(-2).to(start.right.dtype) @ start.right)
    columns: list[Tensor] = []
    while True:
        size = min(max(steps, 2 * wanted, wanted + 3), start.right.shape[-1])
        for _ in range(size - len(columns)):
            columns.append(coordinates := left.extend(actions.forward(right.last())))
            if actions.backward is not None:
                coordinates = right.extend(actions.backward(left.last()))
        size = len(columns)
        padded = [torch.nn.functional.pad(c, (0, size - c.shape[-1])) for c in columns]
        matrix = torch.cat(padded, -2).mT
        matrix = matrix.triu() + matrix.triu(1).mH if hermitian else matrix
        small = decompose(matrix, threshold, hermitian)
        residuals = (
            coordinates.narrow(-1, size, 1) * small.left.select(-1, -1).unsqueeze(-2)
        ).abs()

        def vectors(
            count: int, small: Triplets = small, left: _Basis = left, right: _Basis = right
        ) -> Triplets:
            values, y, z = small.first(count)
            v = z @ right.vectors.narrow(-2, 0, z.shape[-1])
            return Triplets(values, v if hermitian else y @ left.vectors, v)

        wanted = yield small, residuals.squeeze(-2), vectors
        values, u, v = vectors(min(wanted + 1, size - 1))
        columns = list(values.diag_embed().to(v.dtype).split(1, -2))
        right = _Basis(actions.right_metric, torch.cat([v, right.last()], -2), actions.may_read)
        left = right if hermitian else _Basis(actions.left_metric, u, actions.may_read)


def _subspace_iteration(
    actions: Actions, threshold: Tensor, start: Triplets, wanted: int, _: int
) -> Cycles:
    """Algorithm 4, with two vectors more than are wanted."""
    if actions.backward is None:
        raise ValueError(
            'method must not be "subspace" for a quadratic operator, where it would find the '
            "negative eigenvalues too"
        )
    none, v = start.first(0), start.right
    for cycle in itertools.count():
        missing = min(wanted + 2, v.shape[-1]) - v.shape[-2]
        if missing > 0 or not cycle:
            v = torch.nn.functional.pad(v, (0, 0, 0, missing))
            image = actions.forward(_orthonormal(actions.right_metric, v, none.right)[0].vectors)
        left = _orthonormal(actions.left_metric, image, none.left)[0]
        right, matrix = _orthonormal(
            actions.right_metric, actions.backward(left.vectors), none.right
        )
        values, y, z = decompose(matrix.conj(), threshold, hermitian=False)
        found = Triplets(values, y @ left.vectors, v := z @ right.vectors)
        image = actions.forward(v)
        gap = image - values.unsqueeze(-1) * found.left
        wanted = yield found, sqrt(dot(gap, actions.left_metric(gap))).squeeze(-1), found.first


def _orthonormal(metric: Apply, stack: Tensor, none: Tensor) -> tuple[_Basis, Tensor]:
    """A basis of as many vectors as the stack has, and the stack's coordinates in it."""
    basis, size = _Basis(metric, none), stack.shape[-2]
    rows = [basis.extend(w) for w in stack.split(1, -2)]
    return basis, torch.cat([torch.nn.functional.pad(r, (0, size - r.shape[-1])) for r in rows], -2)

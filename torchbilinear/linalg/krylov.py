"""Krylov methods on batches of vectors (..., n), mostly for maps that are self-adjoint in Re⟨·,·⟩.

All are differentiable, and none reads a value back from the device unless it is allowed to.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from torchbilinear._checks import is_tracing
from torchbilinear.linalg.small import decompose
from torchbilinear.linalg.vectors import (
    as_real,
    divide,
    dot,
    epsilon,
    is_differentiated,
    like_vector,
    norm,
    unit,
)

Apply = Callable[[Tensor], Tensor]


def conjugate_gradient(
    apply: Apply,
    b: Tensor,
    *,
    steps: int,
    tol: float,
    precondition: Apply = lambda r: r,
    stop_early: bool = False,
    keep_best: bool = False,
) -> tuple[Tensor, Tensor]:
    """Solve A z = b for a positive semidefinite A, from zero, after Hestenes and Stiefel (1952).

    A sample stops once its preconditioned residual has shrunk by `tol`. Returns z and the factor
    (..., 1) by which it has. `stop_early` leaves the loop when all have stopped.
    `keep_best` returns the iterate with the least residual: without a solution, the others grow.
    """
    z, residual = torch.zeros_like(b), b
    direction = precondition(residual)
    energy = dot(residual, direction)
    first = energy.detach()
    target = max(tol, epsilon(b)) ** 2 * first
    best, least = z, energy
    for _ in range(steps):
        active = energy > target
        if stop_early and not active.any():
            break
        image = apply(direction)
        t = divide(energy, dot(direction, image) * active)
        z, residual = z + t * direction, residual - t * image
        preconditioned = precondition(residual)
        previous, energy = energy, dot(residual, preconditioned)
        direction = preconditioned + divide(energy, previous * (active & (t > 0))) * direction
        if keep_best:
            best, least = torch.where(energy < least, z, best), torch.fmin(energy, least)
    z, energy = (best, least) if keep_best else (z, energy)
    return z, divide(energy.detach().abs(), first).sqrt()


def conjugate_residual(
    apply: Apply, b: Tensor, *, steps: int, tol: float, stop_early: bool = False
) -> tuple[Tensor, Tensor]:
    """Solve A z = b for an A that need not be self-adjoint, from zero and without gradients.

    This is the generalised conjugate residual method (Eisenstat, Elman and Schultz, 1983), which
    keeps all its directions. The arguments and the results are those of `conjugate_gradient`.
    """
    z, residual = as_real(torch.zeros_like(b)), as_real(b)
    directions, images = (_Stack(z.unsqueeze(-2).narrow(-2, 0, 0), steps) for _ in range(2))
    for _ in range(min(steps, z.shape[-1])):
        active = norm(residual) > tol * norm(b)
        if stop_early and not active.any():
            break
        d = residual.unsqueeze(-2)
        image = as_real(apply(like_vector(residual, b))).unsqueeze(-2)
        least = 100 * epsilon(b) * norm(image)
        for _ in range(2):  # The second round removes what rounding left of the first.
            overlaps = image @ images.rows.mT
            d, image = d - overlaps @ directions.rows, image - overlaps @ images.rows
        size = norm(image) * (active.unsqueeze(-1) & (norm(image) > least))
        directions.append(d := divide(d, size))
        images.append(image := divide(image, size))
        t = dot(image.squeeze(-2), residual)
        z, residual = z + t * d.squeeze(-2), residual - t * image.squeeze(-2)
    return like_vector(z, b), divide(norm(residual), norm(b))


def power_iteration(apply: Apply, start: Tensor, steps: int) -> Tensor:
    """The unit vector along Aᵏ·start for k = `steps`: von Mises and Pollaczek-Geiringer (1929)."""
    v = unit(start)
    for _ in range(steps):
        v = unit(apply(v))
    return v


class _Stack:
    """Vectors (..., k, n) that grow in number up to `capacity`; in place, without gradients."""

    def __init__(self, rows: Tensor, capacity: int) -> None:
        count = rows.shape[-2]
        self.rows, self.last, self.storage = rows, rows.narrow(-2, -1, 1) if count else rows, None
        if not (torch.is_grad_enabled() or is_tracing()):
            self.storage = rows.new_empty(*rows.shape[:-2], capacity, rows.shape[-1])
            self.storage.narrow(-2, 0, count).copy_(rows)

    def append(self, row: Tensor) -> None:
        self.last = row
        if self.storage is None:
            self.rows = torch.cat([self.rows, row], -2)
        else:
            self.rows = self.storage.narrow(-2, 0, self.rows.shape[-2] + 1)
            self.rows.narrow(-2, -1, 1).copy_(row)


class Basis:
    """Vectors (..., k, n) that are orthonormal in uᴴH v, and grow by Gram–Schmidt.

    Args:
        vectors: The first ones, which may be none.
        capacity: The most vectors. It is cut to n.
        metric: Applies H, which is the identity by default.
        refill: On breakdown, where a vector has no new direction, add an arbitrary one, not zeros.
        may_read: Allow a shortcut that reads a value back from the device.
    """

    def __init__(
        self,
        vectors: Tensor,
        capacity: int,
        metric: Apply = lambda v: v,
        *,
        refill: bool = True,
        may_read: bool = False,
    ) -> None:
        self.metric, self.refill, self.may_read = metric, refill, may_read
        self.capacity = min(capacity, vectors.shape[-1])
        self._vectors = self._duals = _Stack(vectors, self.capacity)
        if len(self) and (duals := metric(vectors)) is not vectors:
            self._duals = _Stack(duals, self.capacity)

    def __len__(self) -> int:
        return self.vectors.shape[-2]

    @property
    def vectors(self) -> Tensor:
        return self._vectors.rows

    def last(self) -> Tensor:
        return self._vectors.last

    def extend(self, w: Tensor) -> Tensor:
        """Add the new direction of w (..., 1, n), and return w's coordinates (..., 1, k + 1).

        A full basis stays as it is, and the last coordinate is then zero.
        """
        vectors, duals = self._vectors.rows, self._duals.rows.mH
        known, count = w @ duals, vectors.shape[-2]
        if count == self.capacity:
            return functional.pad(known, (0, 1))
        rest, refilled = w - known @ vectors, False
        if self.refill:
            breakdown = norm(rest) <= 100 * epsilon(w) * norm(w)
            if refilled := not self.may_read or bool(breakdown.any()):
                rest = torch.where(breakdown, _chirp(count, w), rest)
        rest = rest - (rest @ duals) @ vectors  # One pass leaves rounding errors behind.
        dual = self.metric(rest)
        size = norm(rest) if dual is rest else dot(rest, dual).sqrt()
        divisor = size
        if not self.refill:  # What is left at a breakdown is noise, with no sound gradient.
            divisor = size.masked_fill(size <= epsilon(w) ** 0.5 * norm(known), math.inf)
        self._append(rest, dual, divisor.reciprocal())
        # Along an arbitrary direction the coordinate is zero, but its derivative is not.
        return torch.cat([known, w @ self._duals.last.mH if refilled else size], -1)

    def _append(self, vector: Tensor, dual: Tensor, scale: Tensor) -> None:
        """Store the scaled vector and its image under H. While H = I they share one stack."""
        if dual is not vector and self._duals is self._vectors:
            self._duals = _Stack(self.vectors, self.capacity)
        self._vectors.append(scale * vector)
        if self._duals is not self._vectors:
            self._duals.append(scale * dual)


def _chirp(number: int, like: Tensor) -> Tensor:
    """A vector that is cheaper than a random one, and as unlikely to lie in a subspace."""
    n = torch.arange(1, like.shape[-1] + 1, dtype=like.real.dtype, device=like.device)
    return ((n * (0.618034 * number + 0.414214)).frac() * n).mul(6.283185).cos()


def square_matrix(rows: Sequence[Tensor]) -> Tensor:
    """The matrix (..., k, k) of k rows (..., 1, any length), each cut or padded with zeros."""
    return torch.cat([functional.pad(row, (0, len(rows) - row.shape[-1])) for row in rows], -2)


def lanczos_process(
    forward: Apply,
    backward: Apply | None,
    left: Basis,
    right: Basis,
    steps: int,
    kept: Sequence[Tensor] = (),
) -> tuple[Tensor, Tensor]:
    """Grow the bases F = `left` and E = `right` from E's last vector, and project A onto them.

    For a Hermitian A, `backward` is None and `left` is `right`: the tridiagonalisation of Lanczos
    (1950). Otherwise it is the bidiagonalisation of Golub and Kahan (1965). Both reorthogonalise
    fully. `kept` holds the first columns of B, as (..., 1, k), after a restart.

    Returns B = FᴴH A E (..., steps, steps), and β (..., 1, 1). A Ritz triplet's residual is
    |β| times the last entry of its left vector of B.
    """
    columns = list(kept)
    for _ in range(steps - len(kept)):
        columns.append(coordinates := left.extend(forward(right.last())))
        if backward is not None:
            coordinates = right.extend(backward(left.last()))
    matrix = square_matrix(columns).mT
    if backward is None:
        matrix = matrix.triu() + matrix.triu(1).mH
    return matrix, coordinates.narrow(-1, steps, 1)


def lanczos(apply: Apply, start: Tensor, steps: int) -> Tensor:
    """A unit eigenvector for A's largest algebraic eigenvalue, from `steps` of Lanczos (1950).

    It has a nonnegative inner product with `start`, which fixes its sign.
    """

    # A may be linear over the reals alone, so the process runs on real and imaginary parts.
    def forward(parts: Tensor) -> Tensor:
        return as_real(apply(like_vector(parts, start)))

    first = as_real(unit(start))
    if (steps := min(steps, first.shape[-1])) == 1:
        return unit(start)
    image = forward(first)
    process = _reorthogonalised if is_differentiated(image) else _three_terms
    matrix, vectors = process(forward, first, image, steps)
    weights = decompose(matrix, hermitian=True, leading=True).right
    v = unit(like_vector((weights @ vectors).squeeze(-2), start))
    if not is_differentiated(v):
        return v
    # With repeated eigenvalues the process breaks down early. Then v is exact, but a perturbation
    # of A leads out of the Krylov space, and v's derivative is wrong along the other eigenvectors.
    # The polynomial that made v from the start vanishes on those, so a second pass mends that.
    alpha, beta = (matrix.detach().diagonal(offset, -2, -1) for offset in (0, 1))
    breakdown = beta.narrow(-1, -1, 1) == 0
    again = _polynomial_filter(apply, v, alpha, beta * breakdown, weights.detach().squeeze(-2))
    return torch.where(breakdown, v.detach() + (again - again.detach()), v)


def _three_terms(forward: Apply, v: Tensor, image: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """The tridiagonal matrix (..., k, k) and its basis (..., k, n), from v and its image.

    The basis loses its orthogonality once the top eigenvector is found, which does that no harm.
    """
    vectors, alphas = [v], [dot(v, image)]
    betas: list[Tensor] = []
    for _ in range(steps - 1):
        rest = image.addcmul(alphas[-1], v, value=-1)
        rest = rest.addcmul(betas[-1], vectors[-2], value=-1) if betas else rest
        size = norm(rest)  # What is left at a breakdown is noise, and counts as zero.
        betas.append(size * (size > epsilon(v) ** 0.5 * norm(image)))
        vectors.append(v := divide(rest, betas[-1]))
        alphas.append(dot(v, image := forward(v)))
    above = torch.cat(betas, -1).diag_embed(1)
    return torch.cat(alphas, -1).diag_embed() + above + above.mT, torch.stack(vectors, -2)


def _reorthogonalised(
    forward: Apply, v: Tensor, image: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """The same with a basis that stays orthogonal, as its derivatives would otherwise explode."""
    # Refilling would find eigenvectors that are orthogonal to the start, and so have no sign.
    basis = Basis(v.unsqueeze(-2), steps, refill=False)
    kept = [basis.extend(image.unsqueeze(-2))]
    matrix, _ = lanczos_process(
        lambda z: forward(z.squeeze(-2)).unsqueeze(-2), None, basis, basis, steps, kept
    )
    return matrix, basis.vectors


def _polynomial_filter(
    apply: Apply, v: Tensor, alpha: Tensor, beta: Tensor, weights: Tensor
) -> Tensor:
    """Σ weights[j]·qⱼ(A)v as a unit vector, for the Lanczos polynomials qⱼ of α and β."""
    first, *others = weights.split(1, -1)
    total, previous = first * v, torch.zeros_like(v)
    for shift, size, weight in zip(alpha.split(1, -1), beta.split(1, -1), others, strict=False):
        v, previous = divide(apply(v) - shift * v - previous, size), size * v
        total = total + weight * v
    return unit(total)

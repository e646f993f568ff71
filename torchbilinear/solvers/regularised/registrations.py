"""The shipped priors' own attempts in `solve`."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchbilinear.initializers import RandomStarts, ShortAndSparse
from torchbilinear.operators import Factors, Operator
from torchbilinear.priors import L1, Alphabet, NonNegative, Sparse, Support
from torchbilinear.solvers import thresholds
from torchbilinear.solvers.auto.retries import Priors, Retry, register_retries
from torchbilinear.solvers.methods.conjugate_gradient import ConjugateGradient
from torchbilinear.solvers.methods.for_priors.reflections import Reflections
from torchbilinear.solvers.methods.for_priors.soft_decisions import SoftDecisions
from torchbilinear.solvers.methods.message_passing import (
    MessagePassing,
    measures_intensities,
    measures_products,
)
from torchbilinear.solvers.regularised.attempts import fit_without_priors
from torchbilinear.solvers.schedules import Geometric

_PIECES = 6
"""The pieces of y from which a short kernel is sought."""

_SHARES_OF_THE_MEASUREMENTS = (0.25, 0, 0.12, 0.35, 0.25, 0, 0.12, 0.35)
"""The counts with which hard thresholding starts in turn, or 0 for the L1 norm in its place.

Too large a count is cut down later.
"""

_TURNS_OF_MESSAGE_PASSING = 9
"""The attempts by message passing. Near the least number of rows, one start in ten succeeds."""

_STARTS_AT_ONCE = 8
"""The starts that each attempt after the second runs side by side on a small problem."""


@register_retries(Sparse)
def _sparse(op: Operator, priors: Priors) -> Iterator[Retry]:
    """Message passing where it suits, with hard thresholding and the L1 norm between its turns."""
    sparse = {
        f"prior_{n}": t for n, terms in priors.items() for t in terms if isinstance(t, Sparse)
    }
    yield from _short_and_sparse(op, priors)
    passing = _message_passing(op, sparse)
    for seed, share in enumerate(_SHARES_OF_THE_MEASUREMENTS):
        yield from itertools.islice(passing, 3)
        prior = Sparse(max(int(share * op.measurement_count / len(sparse)), 1)) if share else L1()
        options: Any = dict.fromkeys(sparse, prior)
        yield Retry(
            RandomStarts(seed=seed) if seed > 3 else None, ConjugateGradient(100, **options)
        )


def _message_passing(op: Operator, sparse: dict[str, Any]) -> Iterator[Retry]:
    """One start at a time at first, and then several side by side where that costs little more."""
    dtype = op.working_dtype()
    if not (measures_products(op, dtype) or measures_intensities(op, dtype)) or _is_fourier(op):
        return
    solver = MessagePassing(200, tol=0.01, backward="unrolled", **sparse)
    entries = math.prod(op.y_shape) * sum(map(math.prod, op.unknown_shapes.values()))
    for seed in range(_TURNS_OF_MESSAGE_PASSING):
        if seed < 2 or entries > thresholds.DENSE_ENTRIES:
            yield Retry(RandomStarts(seed=seed), solver)
        else:
            yield Retry(
                RandomStarts(
                    _STARTS_AT_ONCE, functools.partial(fit_without_priors, solver), seed=seed
                )
            )


def _is_fourier(op: Operator) -> bool:
    return op.traits.orthogonal_columns or bool(op.traits.undetermined)


@register_retries(L1)
def _short_and_sparse(op: Operator, priors: Priors) -> Iterator[Retry]:
    on_entries = (
        isinstance(t, Sparse) or (isinstance(t, L1) and t.transform is None)
        for t in priors.get("x", ())
    )
    if any(on_entries) and ShortAndSparse.suits(op):
        yield from (Retry(ShortAndSparse(200, piece=piece)) for piece in range(_PIECES))


@register_retries(Support)
@register_retries(NonNegative)
def _reflections(op: Operator, priors: Priors) -> Iterator[Retry]:
    if _is_fourier(op) and measures_intensities(op, op.working_dtype()):
        yield from (Retry(RandomStarts(seed=seed), Reflections()) for seed in itertools.count())


@register_retries(Alphabet)
def _soft_decisions(op: Operator, priors: Priors) -> Iterator[Retry]:
    for seed, ridge in enumerate([0.03, 0.1, 0.01, 0.03, 0.1, 0.01]):

        def blind_fit(op: Operator, y: Tensor, seed: int = seed, ridge: float = ridge) -> Factors:
            solver = ConjugateGradient(80, penalty=Geometric(0.5, 0.9, floor=ridge))
            solution = fit_without_priors(solver, op, y, RandomStarts(seed=seed) if seed else None)
            return Factors(solution.h, solution.x)

        yield Retry(blind_fit, SoftDecisions())

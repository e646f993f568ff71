"""The order of the attempts under priors."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear.initializers import Default, RandomStarts
from torchbilinear.initializers.base import first_guess
from torchbilinear.linalg.vectors import divide, flatten, norm, spread
from torchbilinear.operators import Factors, Operator
from torchbilinear.operators.signature import as_factors
from torchbilinear.priors import Weighted
from torchbilinear.solvers.auto.retries import PRIOR_RETRIES, Retry, own_retries
from torchbilinear.solvers.base import Solver, run
from torchbilinear.solvers.inputs import Inputs, read_inputs
from torchbilinear.solvers.methods.conjugate_gradient import ConjugateGradient
from torchbilinear.solvers.schedules import Geometric
from torchbilinear.solvers.solution import Solution

_OWN_IN_A_ROW = 8
"""The priors' own attempts between two general ones, which guard against an unsuited operator."""

_RANDOM_STARTS = 6


def attempts(inputs: Inputs) -> Iterator[Retry]:
    """The priors' own attempts, with the general ones between them and after them."""
    own, general = _own(inputs), _general(inputs)
    while turn := [*itertools.islice(own, _OWN_IN_A_ROW), *itertools.islice(general, 1)]:
        yield from turn


def _own(inputs: Inputs) -> Iterator[Retry]:
    """The retries of the first prior that registers any for this operator, taking x before h."""
    terms = {name: prior.steering for name, prior in inputs.priors.items() if prior.steering}
    for name in sorted(terms, reverse=True):
        for term in terms[name]:
            kind = type(term.prior if isinstance(term, Weighted) else term)
            retries = next((PRIOR_RETRIES[k] for k in kind.__mro__ if k in PRIOR_RETRIES), None)
            given = retries(inputs.op, terms) if retries else None
            found = iter([given] if isinstance(given, Retry) else given or ())
            for first in found:
                for each in itertools.chain([first], found):
                    yield checks.instance(each, "each retry", Retry)
                return


def _general(inputs: Inputs) -> Iterator[Retry]:
    """The usual start, that start disturbed, the model's own starts, and then random ones."""
    yield Retry()
    yield Retry(functools.partial(_disturbed, list(inputs.priors)))
    yield from (Retry(each.init) for each in own_retries(inputs.op) if each.solver is None)
    fading = functools.partial(
        fit_without_priors, ConjugateGradient(30, penalty=Geometric(0.5, 0.9, floor=0.05))
    )
    for seed in range(_RANDOM_STARTS):
        yield Retry(RandomStarts(1, None if seed % 2 else fading, seed=seed))


def fit_without_priors(solver: Solver, op: Operator, y: Tensor, init: Any) -> Solution:
    """A solver's run inside a start, where it has no priors but its own."""
    return run(solver, read_inputs(op, y, init, None, strict=False))


def _disturbed(names: list[str], op: Operator, y: Tensor) -> Factors:
    """The usual start, with half as much again of noise in the named factors.

    That noise stays in any direction that neither the data nor the priors determine.
    """
    blocks, noise = first_guess(Default(), op, y), first_guess(RandomStarts(seed=99), op, y)
    for name in names:
        ndim = len(op.unknown_shapes[name])
        gain = divide(*(norm(flatten(each[name], ndim)) for each in (blocks, noise)))
        blocks[name] = blocks[name] + spread(gain / 2, ndim) * noise[name]
    return as_factors(op, blocks)

"""A model's own attempts in `solve`, for a sample on which conjugate gradients have failed."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear.initializers import Default
from torchbilinear.initializers.base import first_guess
from torchbilinear.operators import Factors, Operator
from torchbilinear.operators.base import space_of
from torchbilinear.operators.signature import as_factors
from torchbilinear.operators.wrappers.dispatch import Registry
from torchbilinear.priors import Proximal
from torchbilinear.solvers.base import Solver


class Retry(NamedTuple):
    """One more attempt of `tb.solve`, which keeps the result for the samples that it improves.

    Attributes:
        init: A start, as for `register_start`; by default the solver's own.
        solver: By default conjugate gradients, which also finish what any other solver leaves.
            The `tol` of `tb.solve` takes the place of its own.
        escapes_minima: Whether it avoids most local minima. If it ends at the same residual as
            another attempt, that is then taken for noise even where measurements are scarce.
        first: Whether it is the very first attempt, in a call that gives no `init`.
    """

    init: Callable[..., Any] | None = None
    solver: Solver | None = None
    escapes_minima: bool = False
    first: bool = False


Priors = dict[str, list[Proximal]]

RETRIES, PRIOR_RETRIES = Registry(), Registry()
PRIOR_RETRIES.base = Proximal


def register_retries(
    model: type[Operator] | type[Proximal], retries: Callable[..., Any] | None = None
) -> Any:
    """Give a class of operators or of priors, and its subclasses, its own retries in `tb.solve`.

    `retries(op)` gets the model itself, whatever wraps it, and returns or yields each `Retry`.
    Those without a solver run first, then descent under a fading penalty, then those with one, and
    last the general ones. Without `retries` this is a decorator.

    For a class of priors it is `retries(op, priors)`, with the operator as it is solved and a list
    of the proximal terms for each of the names "h" and "x" that has any. These run first, in their
    order, and may be endless. Their solvers get the call's priors, unless they have their own.

    >>> import torchbilinear as tb
    >>> class Mine(tb.operators.BilinearEquations): ...
    >>> @register_retries(Mine)
    ... def retries(op):
    ...     yield Retry(init=tb.initializers.RandomStarts(20))
    ...     yield Retry(solver=tb.solvers.GaussNewton())
    """
    is_prior = isinstance(model, type) and issubclass(model, Proximal)
    return (PRIOR_RETRIES if is_prior else RETRIES).add(model, retries)


def own_retries(op: Operator) -> list[Retry]:
    """Those of the model inside op, with starts that take op. They need all its measurements."""
    model, retries = RETRIES.find(op)
    own = retries(model) if retries and not space_of(op).is_shared else ()
    return [_for_wrapper(each, op, model) for each in ([own] if isinstance(own, Retry) else own)]


def _for_wrapper(retry: Retry, op: Operator, model: Operator) -> Retry:
    init, solver, escapes, first = checks.instance(retry, "each retry", Retry)
    init = init or (checks.instance(solver, "solver", Solver).init if solver else Default())
    checks.function(init, "a retry's init")
    # Without a wrapper's subspaces, the model's start may have too few measurements.
    same = op.unknown_shapes == model.unknown_shapes

    def start(op: Operator, y: Tensor) -> Factors:
        return as_factors(op, first_guess(init, op, y, type(model)))

    return Retry(start, solver, escapes and same, first and same)

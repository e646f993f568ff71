"""The tools that the other tests rely on."""

from itertools import combinations, product

import pytest
import torch

import torchbilinear as tb
from tests import covering, zoo


@pytest.mark.parametrize(("strength", "most"), [(1, 5), (2, 20)])
def test_a_selection_is_small_repeatable_and_loses_no_kind_of_case(strength, most):
    def groups(cases):
        return {group for case in cases for group in combinations(enumerate(case), strength)}

    cases = [case for case in product(range(5), range(3), range(2)) if case[:2] != (0, 0)]
    chosen = covering.select(cases, strength, "seed")
    assert groups(chosen) == groups(cases)
    assert len(chosen) <= most
    assert chosen == covering.select(cases, strength, "seed")
    assert chosen != covering.select(cases, strength, "another")


def test_every_public_method_is_in_the_zoo():
    public = [getattr(tb.solvers, name) for name in tb.solvers.__all__]
    methods = {c for c in public if isinstance(c, type) and issubclass(c, tb.solvers.Solver)}
    bases = {tb.solvers.Solver, tb.solvers.LiftedSolver}
    needing_priors = {tb.solvers.Reflections, tb.solvers.SoftDecisions}  # See tests/priors.
    assert methods - bases - needing_priors <= {type(solver()) for solver in zoo.SOLVERS.values()}


@pytest.mark.parametrize(
    "function",
    [
        lambda z: 0 * z,
        lambda z: 0 * z + 1,
        lambda z: z.detach() + 0 * z,
        lambda z: 1e-9 * (z + 0.01 * z.detach()),
        lambda z: (z, z.detach()),
        lambda z: z.detach().conj() + z - z.detach(),
    ],
    ids=["zero", "constant", "no gradient", "small and wrong", "detached", "conjugate"],
)
def test_the_gradient_check_fails_where_it_should(function):
    z = torch.randn(5, dtype=torch.complex128)
    zoo.check_gradients(torch.sin, [z])
    with pytest.raises(AssertionError, match="input 0"):
        zoo.check_gradients(function, [z])

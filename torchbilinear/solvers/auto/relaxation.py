"""The stage of `solve` that tries a real x of a hermitian operator as a complex one."""

import dataclasses

import torch

from torchbilinear.linalg.vectors import flatten, inner, unflatten
from torchbilinear.solvers import thresholds
from torchbilinear.solvers.auto.causes import extra_freedom, with_complex_factors
from torchbilinear.solvers.auto.first_attempt import first_attempt
from torchbilinear.solvers.auto.retrying import is_explained, retried
from torchbilinear.solvers.auto.state import SolveState
from torchbilinear.solvers.driver.subset import Subset


def try_complex_signal(state: SolveState) -> SolveState:
    """Solve for a complex x, which has fewer local minima, and descend from its real part.

    If the operator leaves the field of x open and the complex answer fits much better, the call
    goes on with a complex x.
    """
    runner, solution, noise = state.runner, state.solution, state.options.noise
    if not runner.inputs.op.traits.hermitian:
        return state
    wanted = state.in_doubt & runner.is_open(solution) & ~is_explained(runner, solution, noise)
    if not wanted.any() or (wide := with_complex_factors(inputs := runner.inputs)) is None:
        return state
    subset = Subset(wide, wanted)
    part = runner._replace(callback=None).within(subset, solution, None)
    part = part.with_share(thresholds.DETOUR_SHARE)
    free = retried(part, first_attempt(part), subset.take(noise.expand(wanted.shape)))
    # Turned by half the phase of Σx², a multiple of a real vector is real.
    x = flatten(free.x, len(inputs.op.x_shape))
    x = unflatten((x * inner(x.conj(), x).sgn().sqrt().conj()).real, inputs.op.x_shape)
    subset = Subset(inputs, wanted)
    real = runner.within(subset, solution, None).descended(
        dataclasses.replace(free, h=x, x=x), subset.take(wanted)
    )
    residual = subset.put(solution.residual, real.residual)
    lower = residual < (1 - thresholds.SAME_RESIDUAL) * solution.residual
    solution = subset.merge(solution, real, lower)
    residual = subset.put(solution.residual, free.residual * extra_freedom(inputs, wide))
    is_complex = ~solution.converged & (residual < thresholds.MUCH_BETTER * solution.residual)
    if not (state.options.may_be_complex and (is_complex := is_complex & wanted).any()):
        return state._replace(solution=solution)
    widened = dataclasses.replace(solution, h=solution.h + 0j, x=solution.x + 0j)
    free = dataclasses.replace(free, iterations=torch.zeros_like(free.iterations))  # Counted above.
    solution = subset.merge(widened, free, is_complex)
    return state._replace(runner=runner._replace(inputs=wide), solution=solution)

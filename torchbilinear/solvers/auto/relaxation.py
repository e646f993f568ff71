"""The stage of `solve` that tries a real x of a hermitian operator as a complex one."""

import dataclasses

import torch
from torch import Tensor

from torchbilinear.linalg.vectors import flatten, inner, unflatten
from torchbilinear.solvers import thresholds
from torchbilinear.solvers.auto.causes import extra_freedom, with_complex_factors
from torchbilinear.solvers.auto.first_attempt import first_attempt
from torchbilinear.solvers.auto.retrying import is_explained, retried
from torchbilinear.solvers.auto.runner import Runner
from torchbilinear.solvers.auto.state import SolveState
from torchbilinear.solvers.diagnosis import bounds
from torchbilinear.solvers.diagnosis.fit import fit_of
from torchbilinear.solvers.driver.subset import Subset
from torchbilinear.solvers.inputs import Inputs
from torchbilinear.solvers.objective.robust import median
from torchbilinear.solvers.solution import Solution


def try_complex_signal(state: SolveState) -> SolveState:
    """Solve for a complex x, which has fewer local minima, and descend from its real part.

    If the operator leaves the field of x open and the complex answer fits much better for most
    samples, the call goes on with a complex x.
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
    rest = runner.within(subset, solution, None)
    real = rest.descended(dataclasses.replace(free, h=x, x=x), subset.take(wanted))
    residual = subset.put(solution.residual, real.residual)
    lower = residual < (1 - thresholds.SAME_RESIDUAL) * solution.residual
    solution = subset.merge(solution, real, lower)
    if not state.options.may_be_complex:
        return state._replace(solution=solution)
    is_complex = subset.put(torch.zeros_like(wanted), _is_complex(rest, real, part.inputs, free))
    # One operator serves the whole batch, so the later stages take all samples in one field.
    if 2 * (is_complex & ~solution.converged).sum() <= (wanted & ~solution.converged).sum():
        return state._replace(solution=solution)
    widened = dataclasses.replace(solution, h=solution.h + 0j, x=solution.x + 0j)
    free = dataclasses.replace(free, iterations=torch.zeros_like(free.iterations))  # Counted above.
    solution = subset.merge(widened, free, is_complex & ~solution.converged)
    return state._replace(runner=runner._replace(inputs=wide), solution=solution)


def _is_complex(runner: Runner, real: Solution, wide: Inputs, free: Solution) -> Tensor:
    """Whether the complex answer `free` (...) fits much better than the real one.

    Its extra unknowns also absorb outliers. So it must beat a robust real fit in the median too.
    """
    extra = extra_freedom(runner.inputs, wide) / thresholds.MUCH_BETTER
    better = (extra * free.residual < real.residual) & (free.residual < bounds.quick_residual(wide))
    if not (doubted := better & ~free.converged).any():
        return better
    robust = runner._replace(loss="robust", callback=None).descended(real, doubted)
    fits = fit_of(wide, free), fit_of(runner.inputs, robust)
    of_complex, of_real = (median(fit.r.abs(), fit.seen).squeeze(-1) for fit in fits)
    return better & (free.converged | (of_complex < of_real))

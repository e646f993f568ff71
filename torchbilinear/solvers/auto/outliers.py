"""The stages of `solve` that look for gross errors among the measurements."""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from torchbilinear.linalg.vectors import flatten, relative
from torchbilinear.operators.signature import measure
from torchbilinear.solvers import thresholds
from torchbilinear.solvers.auto.first_attempt import (
    first_attempt,
    may_have_uneven_rows,
    unevenness_of_data,
)
from torchbilinear.solvers.auto.retrying import is_credible, retried, retry
from torchbilinear.solvers.auto.runner import Runner
from torchbilinear.solvers.auto.screening import (
    flagged,
    is_spoilt,
    readmitted,
    with_all_if_they_fit,
)
from torchbilinear.solvers.auto.state import SolveState, without_outliers
from torchbilinear.solvers.diagnosis import bounds, noise, structure
from torchbilinear.solvers.diagnosis.fit import fit_of, has_residual, misfit_of_usual_values
from torchbilinear.solvers.driver.subset import Subset
from torchbilinear.solvers.inputs import Inputs
from torchbilinear.solvers.solution import Finding, Solution


def drop_gross_outliers(state: SolveState) -> SolveState:
    """Set aside the outliers that spoil a fit so much that it is no use as a start.

    The first guess is the few values that tower over the rest. Where that leaves the fit spoilt, a
    search under the robust loss begins afresh.
    """
    if not _may_set_aside(state) or state.runner.loss == "robust":
        return state
    misfit = _misfit_from_outliers(state)
    spiked = (misfit > 0) & structure.spikes(_flat(state.runner.inputs)).any(-1)
    spoilt = misfit > thresholds.SPOILT_RESIDUAL
    if spiked.any():
        state = _screened(state, spiked, _fit_without_spikes)
        spoilt = spoilt & (_misfit_from_outliers(state) > thresholds.SPOILT_RESIDUAL)
    return _screened(state, spoilt, _robust_search)


def drop_remaining_outliers(state: SolveState) -> SolveState:
    """Set aside the outliers that a robust descent from the answer shows.

    This comes after the retries, as a local minimum can also miss just a few measurements. If the
    caller chose the robust loss, the answer itself shows them.
    """
    if not _may_set_aside(state):
        return state
    if state.runner.loss == "robust":
        solution = flagged(state.runner, state.solution, state.solution.residual.isfinite())
        spoilt = solution.findings & Finding.OUTLIERS != 0
        solution = without_outliers(state.runner, solution).descended(solution, spoilt)
        return state._replace(solution=solution)
    before = state.solution.outliers
    state = _screened(
        state, _misfit_from_outliers(state) > 0, _bounded_influence_descent, warm=True
    )
    if not torch.equal(before, state.solution.outliers):
        state = retry(state)
    return state._replace(solution=readmitted(state.runner, state.solution))


def may_hide_outliers(state: SolveState) -> bool:
    """Whether even a converged fit needs the search: it is robust, or a few values dominate y."""
    if state.runner.loss == "robust":
        return True
    if not (_may_set_aside(state) and may_have_uneven_rows(state.runner.inputs)):
        return False
    return bool(_misfit_from_outliers(state).any())


def _may_set_aside(state: SolveState) -> bool:
    return state.options.verify and state.is_whole


def _flat(inputs: Inputs) -> Tensor:
    return flatten(inputs.y, len(inputs.op.y_shape))


def _misfit_from_outliers(state: SolveState) -> Tensor:
    """Each sample's `misfit_of_usual_values` (...) if outliers may cause it, and else 0."""
    inputs, solution = state.inlier_runner.inputs, state.solution
    left = has_residual(solution) & ~state.accepted
    spiky = (unevenness_of_data(inputs) > thresholds.SPIKY_DATA) & ~state.accepted
    if bounds.redundancy(inputs) < thresholds.REDUNDANCY_TO_SCREEN or not (left | spiky).any():
        return torch.zeros_like(solution.residual)
    fit = fit_of(inputs, solution)
    misfit = misfit_of_usual_values(fit)
    heavy = noise.is_heavy_tailed(fit, fit.r) | structure.spikes(fit.y).any(-1)
    # A fit with few measurements to spare spreads an outlier over them all.
    too_large = left & ~is_credible(state.runner, solution, state.options.noise)
    hidden = (spiky | solution.at_noise_floor | too_large) & (misfit > thresholds.SPOILT_RESIDUAL)
    return misfit * ((left & heavy) | (hidden & (solution.iterations > 0)))


def _fit_without_spikes(runner: Runner) -> Solution:
    usual = ~structure.spikes(y := _flat(runner.inputs))
    return first_attempt(runner.weighted(usual.to(y.real.dtype)))


def _robust_descent(runner: Runner) -> Solution:
    return runner._replace(loss="robust").attempt()


def _bounded_influence_descent(runner: Runner) -> Solution:
    """A robust descent from the runner's start that weighs large values down (Mallows, 1975).

    Otherwise one large reading could settle an unknown against several small ones.
    """
    op, start = runner.inputs.op, runner.inputs.start
    assert isinstance(start, dict)
    size = flatten(measure(op, start), len(op.y_shape)).abs()
    return _robust_descent(runner.weighted(1 / (relative(size) + 0.5)))


def _robust_search(runner: Runner) -> Solution:
    return retried(runner._replace(loss="robust"), _robust_descent(runner))


def _screened(
    state: SolveState,
    wanted: Tensor,
    robust_fit: Callable[[Runner], Solution],
    warm: bool = False,
) -> SolveState:
    """The state without the outliers that a robust fit shows in the wanted samples.

    That fit begins at the answer if it is `warm`, and else at the caller's start.
    """
    if not wanted.any():
        return state
    runner, solution = state.inlier_runner, state.solution
    subset = Subset(runner.inputs, wanted)
    part = runner.within(subset, solution, subset.unknowns(solution) if warm else subset.start)
    chosen, old = subset.take(wanted), subset.part(solution)
    found = flagged(part, robust_fit(part.with_share(thresholds.DETOUR_SHARE)), chosen)
    found = without_outliers(part, found).descended(found, chosen)
    found = with_all_if_they_fit(part, found)
    # Without outliers the robust fit was only one more start.
    lower = found.residual < (1 - thresholds.SAME_RESIDUAL) * old.residual
    better = torch.where(found.findings != 0, is_spoilt(part, old, found), lower)
    verdicts = {
        "at_noise_floor": ~chosen,
        "outliers": found.outliers | old.outliers,
        "findings": found.findings | old.findings & ~Finding.NOT_UNIQUE,
    }
    keep = subset.put(torch.zeros_like(wanted), better)
    found = dataclasses.replace(found, **verdicts)
    return state._replace(solution=subset.merge(solution, found, keep, tuple(verdicts)))

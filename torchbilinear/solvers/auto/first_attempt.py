"""The first attempt of `solve`: the cheapest method that usually succeeds on the model."""

import dataclasses

import torch
from torch import Tensor

from torchbilinear.initializers import Default
from torchbilinear.initializers.spectral import RoughSpectral
from torchbilinear.linalg.memo import remembered
from torchbilinear.linalg.vectors import flatten
from torchbilinear.operators.base import space_of
from torchbilinear.operators.signature import balanced
from torchbilinear.operators.wrappers.whitened import unevenness
from torchbilinear.solvers import thresholds
from torchbilinear.solvers.auto.retries import own_retries
from torchbilinear.solvers.auto.runner import UNLIMITED, Runner, all_converged
from torchbilinear.solvers.base import Solver
from torchbilinear.solvers.driver.subset import Subset
from torchbilinear.solvers.inputs import Inputs
from torchbilinear.solvers.methods.kaczmarz import ExactResiduals, Kaczmarz, suits_sweeps
from torchbilinear.solvers.methods.secant_cg import SecantConjugateGradient
from torchbilinear.solvers.objective.jacobian import suits_dense_factorisation
from torchbilinear.solvers.solution import Solution, Status

# Solvers keep no state, and building one takes as long as an iteration of a small problem.
_KACZMARZ = Kaczmarz(UNLIMITED)
_SECANT = SecantConjugateGradient(UNLIMITED, init=Default(RoughSpectral()))


def first_attempt(runner: Runner) -> Solution:
    """A fit of all samples, by the first of these methods that suits the problem.

    1. The attempt that the model has registered as its first.
    2. Conjugate gradients on rows scaled to equal norm, if the rows are far from that.
    3. Kaczmarz sweeps, for a well-conditioned model of dense matrices.
    4. Conjugate gradients: with a secant line search for a well-conditioned model, and else exact.
    """
    inputs, op = runner.inputs, runner.inputs.op
    for retry in own_retries(op):
        if retry.first and inputs.start is None:
            return runner._replace(inputs=inputs._replace(start=retry.init)).attempt(retry.solver)
    if may_have_uneven_rows(inputs) and (solution := attempt_with_level_rows(runner)):
        return solution
    if runner.loss is not None or not op.traits.well_conditioned or op.ambiguity.swap:
        return runner.attempt()
    if inputs.start is None and suits_sweeps(inputs) and _has_time_to_sweep(runner):
        return _swept(runner)
    return _secant_attempt(runner)


def attempt_with_level_rows(runner: Runner, solver: Solver | None = None) -> Solution | None:
    """An attempt on rows scaled to equal norm, finished on the given ones; None if those are so."""
    if (level := runner.with_level_rows()) is None:
        return None
    return runner.descended(level.attempt(solver))


def unevenness_of_data(inputs: Inputs) -> Tensor:
    """mean(|y|²)/mean(|y|)² (...) over the entries that are not zero."""
    flat = flatten(inputs.y, len(inputs.op.y_shape))
    return remembered(inputs.y, unevenness_of_data, lambda: unevenness(flat.abs()).squeeze(-1))


def may_have_uneven_rows(inputs: Inputs) -> bool:
    """Whether y suggests rows of unequal norm. Looking at y spares most problems the probing."""
    if space_of(inputs.op).is_shared:
        return False
    return remembered(
        inputs.y,
        may_have_uneven_rows,
        lambda: bool((unevenness_of_data(inputs) > thresholds.UNEVEN_DATA).any()),
    )


def _secant_attempt(runner: Runner) -> Solution:
    return runner.attempt(_SECANT, thresholds.SECANT_RATE)


def _has_time_to_sweep(runner: Runner) -> bool:
    """Sweeps start at random, so after few iterations a spectral start is still ahead of them."""
    limit, grace = runner.limit, thresholds.SWEEP_RATE.grace
    return bool((limit.max() if isinstance(limit, Tensor) else limit) >= 3 * grace)


def _swept(runner: Runner) -> Solution:
    """Kaczmarz sweeps. Descent finishes the samples that they bring near, and redoes the others."""
    watcher = runner.callback and ExactResiduals(runner.inputs, runner.callback)
    solution = runner._replace(callback=watcher).run(_KACZMARZ, thresholds.SWEEP_RATE)
    if watcher:
        solution = dataclasses.replace(solution, history=torch.stack(watcher.history, -1))
    h, x = balanced(runner.inputs.op, vars(solution))
    solution = dataclasses.replace(solution, h=h, x=x)
    if all_converged(solution):
        return solution
    wanted = runner.is_open(solution)
    far = wanted & ~(solution.residual < thresholds.SWEEP_RESIDUAL)
    finishing = (solution.status == Status.STALLED) | suits_dense_factorisation(runner.inputs)
    solution = runner.descended(solution, wanted & ~far & finishing)
    solution = runner.continued(solution, wanted & ~far & ~finishing, _secant_attempt)
    if not far.any():
        return solution
    subset = Subset(runner.inputs, far)
    return subset.merge(solution, _secant_attempt(runner.within(subset, solution, None)))

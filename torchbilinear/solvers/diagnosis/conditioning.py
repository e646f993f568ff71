"""The smallest singular value of the Jacobian J at an answer, from products with J alone.

Random test errors v are added to the answer, and an iterative method lowers ‖Jv‖ from each. The
parts of v that the data determine die away. What remains is a null vector of J, or nearly one.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilinear._checks import is_latency_bound
from torchbilinear._tensors import gaussian, seeded
from torchbilinear.linalg.krylov import Apply
from torchbilinear.linalg.vectors import as_real, divide, dot, epsilon, like_vector, relative
from torchbilinear.operators import Operator
from torchbilinear.operators.signature import Blocks, is_quadratic
from torchbilinear.operators.wrappers.weighted import weight_roots
from torchbilinear.solvers import thresholds
from torchbilinear.solvers.diagnosis.change import LiftedChange, change_of
from torchbilinear.solvers.inputs import Inputs
from torchbilinear.solvers.methods.kaczmarz import suits_sweeps, sweep_for
from torchbilinear.solvers.objective import Objective, Point
from torchbilinear.solvers.objective.jacobian import cholesky_near, suits_dense_factorisation
from torchbilinear.solvers.objective.preconditioning import equilibration, preconditioned
from torchbilinear.solvers.objective.scaling import ScaledProblem, Terms

_LEAST_SQUARES = Terms(None, "squares", False, False, {})

_CHEAP = 10_000
"""Up to this many numbers, an operation on a tensor takes hardly longer than on one number."""

_TEST_ERRORS = 8
"""The test errors for each sample, where their measurements together are `_CHEAP`; else one."""

_LINEAR = 0.03
"""The relative size of a test error under sweeps, which solve the nonlinear problem itself."""

_DECORRELATE_AT = 24
"""The step from which correlated columns are suspected, and their Gram matrix is worth its cost."""

_FIRST_READ = 31
"""On a GPU the host first asks after this step whether any sample goes on. Most take fewer."""


class _Test(NamedTuple):
    """Test errors at an answer.

    Attributes:
        errors: (count, ..., n), each of a relative size of about 1.
        gone: A sample's errors have died away once their squared sizes add up to less than this.
        threshold: A sample's search also ends once it has found a value under this (..., 1).
        mask: Ones for the real numbers (..., n) that may change; None for all.
    """

    objective: Objective
    point: Point
    change: LiftedChange
    errors: Tensor
    gone: float
    threshold: Tensor
    mask: Tensor | None

    def squared_size(self, errors: Tensor) -> Tensor:
        return self.change.squared(self.objective.unpack(errors))


def smallest_singular_value(
    inputs: Inputs,
    answer: Blocks,
    threshold: Tensor,
    steps: int,
    verdicts: int,
    free: Blocks | None = None,
) -> Tensor:
    """The least ratio σ (...) found of the relative change of y to that of the lifted matrix h xᵀ.

    The lifted matrix does not change along the declared ambiguity. The search ends for a sample
    once σ is under its `threshold` (...), once the test errors have died away, or after `steps`.
    The more `verdicts` rest on it, the longer it goes on, so that all are right as often as one.
    `free` holds ones in the real and imaginary parts of the factors that may change, else zeros.
    """
    problem = ScaledProblem(inputs._replace(start=answer, priors={}), _LEAST_SQUARES)
    objective, point = problem.objective, problem.first_point(None)
    z, op, change = point.z, inputs.op, change_of(inputs.op, objective.unpack(point.z))
    several = _TEST_ERRORS * objective.residuals.space.numel(point.residual) <= _CHEAP
    count = _TEST_ERRORS if several else 1
    draws = gaussian((count, *z.shape), seeded(1), z.dtype, z.device)
    if z.is_complex() and op.ignores_conjugation(inputs.y):
        # A real x that came back with complex neighbours was solved, and is judged, as a real one.
        draws = torch.where(z.imag.any(-1, keepdim=True), draws, draws.real)
    errors = objective.pack(change.scaled(objective.unpack(draws)))
    mask = None if free is None else as_real(objective.pack(free))
    missed = thresholds.MISSED_NULL_VECTOR / min(verdicts, 50) * (0.05 if several else 1)
    gone = _least_remainder(op, z, count, missed)
    test = _Test(
        objective, point, change, _within(mask, errors), gone, threshold.unsqueeze(-1), mask
    )
    least = None
    if free is None and not (several or suits_dense_factorisation(inputs)) and suits_sweeps(inputs):
        least = _by_sweeps(test)
    return (_by_conjugate_gradients(test, inputs, steps) if least is None else least).squeeze(-1)


def _within(mask: Tensor | None, v: Tensor) -> Tensor:
    return v if mask is None else like_vector(mask * as_real(v), v)


def _least_remainder(op: Operator, z: Tensor, count: int, missed: float) -> float:
    """The squared size that a null vector leaves of the test errors, but for a chance `missed`."""
    # With i times it, a null vector of a complex bilinear problem spans a plane.
    plane = z.is_complex() and not (
        op.traits.hermitian or is_quadratic(op) or op.real_h or op.real_x
    )
    half = count * (1 + plane) / 2
    quantile = 2 * (missed * math.gamma(half + 1)) ** (1 / half)  # The lower tail of χ².
    return max(quantile / as_real(z).shape[-1], (200 * epsilon(z)) ** 2)


def _by_sweeps(test: _Test) -> Tensor | None:
    """σ (..., 1) if Kaczmarz sweeps remove all test errors quickly, and else None."""
    objective, answer = test.objective, test.point.z
    sweep = sweep_for(objective.op, test.point.residual + objective.y)
    z, dtype = torch.add(answer, test.errors[0], alpha=_LINEAR), sweep.data.y.dtype
    least, left = torch.full_like(test.threshold, math.inf), test.squared_size(z - answer)
    while (left > _LINEAR**2 * test.gone).any():
        z, residual = sweep(z.to(dtype))
        least = least.fmin(residual / (left.sqrt() * objective.residuals.y_norm))
        z, _ = sweep(z)
        z = z if answer.is_complex() else z.real
        before, left = left, test.squared_size(z - answer)
        if not ((left < before / 2) & (least >= test.threshold)).all():
            return None
    return least


def _by_conjugate_gradients(test: _Test, inputs: Inputs, steps: int) -> Tensor:
    """σ (..., 1) from conjugate gradients on ‖Jv‖², starting at each test error."""
    point, residuals, v = test.point, test.objective.residuals, test.errors
    weights, precondition, thorough = _preconditioning(inputs, test)
    r, space = residuals.jvp(point, residuals.embed(v)), residuals.space
    least = torch.full_like(residuals.y_norm, math.inf)
    running = torch.ones_like(least, dtype=torch.bool)
    direction, before = torch.zeros_like(v), least
    next_read = _FIRST_READ if is_latency_bound(r.device, space.numel(r)) else 0
    for step in range(steps):
        if step == _DECORRELATE_AT and thorough:
            precondition, before = thorough, torch.zeros_like(before)
        gradient = residuals.vjp(point, r if weights is None else weights * r)
        descent = _within(test.mask, precondition(_within(test.mask, gradient)))
        energy = dot(gradient, descent)
        direction = descent.addcmul(divide(energy, before), direction)
        u, before = residuals.jvp(point, residuals.embed(direction)), energy
        t = divide(-energy, space.dot(u, u if weights is None else weights * u))
        v, r = v.addcmul(t, direction), r.addcmul(t, u)
        if space.numel(r) <= _CHEAP and step % 2 == 0:  # Here looking costs as much as a step.
            continue
        left = test.squared_size(v)
        ratio = (space.dot(r, r) / left).nan_to_num(math.inf).amin(0).sqrt() / residuals.y_norm
        least = torch.where(running, least.minimum(ratio), least)
        running = running & (left.sum(0) > test.gone) & (least >= test.threshold)
        if step >= next_read and not running.any():
            break
        if step >= next_read > 0:
            next_read += next_read // 2
    return least


def _preconditioning(inputs: Inputs, test: _Test) -> tuple[Tensor | None, Apply, Apply | None]:
    """Weights that even out the Jacobian's rows, a preconditioner, and perhaps a costlier one."""
    objective, point = test[:2]
    op, weights, thorough = objective.op, None, None
    if test.mask is None and suits_dense_factorisation(inputs):
        return None, cholesky_near(objective, point).solve, None
    if op.traits.well_conditioned:
        weights, root = equilibration(objective, point)
        precondition: Apply = (root * root).mul
        thorough = functools.partial(preconditioned, objective, root) if test.mask is None else None
    else:
        precondition = objective.preconditioner(point, damped=False)
    if op.traits.intensities:  # The square of a row is proportional to the intensity.
        fit = divide(point.residual + objective.y, weight_roots(op, point.residual))
        weights = 1 / (relative(fit.abs()) + 0.02)
    return weights, precondition, thorough

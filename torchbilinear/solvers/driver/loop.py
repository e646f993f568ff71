"""The one loop. It owns stopping, history, callbacks and differentiation."""

import contextlib
import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._tensors import keep_freed_memory
from torchbilinear.linalg.vectors import dot, epsilon, norm
from torchbilinear.operators.space import Space
from torchbilinear.priors import Constraint
from torchbilinear.priors.applying import all_proximal
from torchbilinear.solvers.driver.active_samples import ActiveSamples
from torchbilinear.solvers.driver.checkpointing import checkpointed
from torchbilinear.solvers.driver.implicit import with_fixed_point_gradient, with_implicit_gradient
from torchbilinear.solvers.driver.method import Method, needs_last_state
from torchbilinear.solvers.driver.monitor import Monitor
from torchbilinear.solvers.driver.state import State
from torchbilinear.solvers.driver.stopping import Stopping, stall_tolerance
from torchbilinear.solvers.objective import Objective
from torchbilinear.solvers.objective.choosing import with_chosen_priors
from torchbilinear.solvers.objective.data_term import Squares
from torchbilinear.solvers.objective.objective import annealed, misfit, reweighted
from torchbilinear.solvers.objective.scaling import ScaledProblem
from torchbilinear.solvers.solution import Callback, Iterate, Solution

_REFRESH = 25
"""Steps after which carried features are recomputed, before their rounding errors add up."""

_RECOVERY = 1.25
"""The factor by which the share of a step grows back after it has been halved."""

_LEAST_IMPLICIT_STEPS, _MOST_IMPLICIT_STEPS = 100, 2000
"""The backward solve of a short run: all its steps at fixed depth, and its limit otherwise."""


def run(
    method: Method, problem: ScaledProblem, stopping: Stopping, backward: str, show: Callback | None
) -> Solution:
    """Iterate `method` from its start until every sample has stopped."""
    keep_freed_memory()
    advance: Callable[..., State] = functools.partial(_advance, method)
    if backward == "checkpoint" and torch.is_grad_enabled():
        advance = checkpointed(advance, problem.inputs.y.device)
    with torch.no_grad() if backward == "implicit" else contextlib.nullcontext():
        point = problem.first_point(method.init)
        residual = problem.objective.relative_residual(point)
        space = problem.objective.residuals.space
        lazy = checks.is_latency_bound(point.z.device, point.residual.numel())
        # Processes must stop together, though only one of them may have a callback.
        lazy = lazy and not (needs_last_state(method) or space.is_shared or show)
        monitor = Monitor(point.z, residual, problem.invalid, stopping, lazy=lazy)
        state, active = method.init_state(problem.objective, point), ActiveSamples(method, problem)
        checks.instance(state, "the result of init_state", State)
        priors, relaxation = problem.inputs.priors, None
        may_cycle = stopping.tol > 0 and not all_proximal(priors)
        for k in range(method.max_iter + 1):
            if show is not None:
                show(Iterate(k, *problem.factors(monitor.z), monitor.residual.squeeze(-1)))
            if k == method.max_iter or monitor.active == 0:
                break
            if active.worth_cutting(monitor.active, state):
                state, relaxation = active.cut(monitor.running, state), None
            new = advance(active.problem.penalised(method.penalty_at(k)), state, k)
            if may_cycle:
                new, relaxation = _relaxed(active.problem.objective, state, new, relaxation)
            residual = active.problem.objective.relative_residual(new.point)
            may_stall = monitor.active is not None and (
                not problem.terms.penalised or _penalty_has_settled(method, k, residual)
            )
            moved = monitor.update(*active.placed(new.point.z, residual, monitor), may_stall)
            # The monitor freezes the results. Otherwise the state matters only to gradients,
            # which a sample left to run into overflow would poison.
            if needs_last_state(method) or (moved is not None and new.point.z.requires_grad):
                new = method.freeze(
                    torch.ones_like(monitor.running) if moved is None else moved, new, state
                )
            state = new
    objective, terms = problem.penalised(_final_penalty(method)), problem.terms
    plain = isinstance(objective.data_term, Squares) and not (priors or terms.penalised)
    z, is_last = monitor.result(regularised=method.convex or method.regularises or not plain)
    last = max(monitor.history.shape[-1] - 2, 0) if priors else 0
    if priors and (method.handles_priors or stopping.tol > 0):
        with torch.no_grad() if backward == "implicit" else contextlib.nullcontext():
            z = _finished(method, objective, z, last)
    if space.is_shared:
        z = _agreed(method, space, z)
    if backward == "implicit" and torch.is_grad_enabled():
        read = stopping.tol > 0
        steps = max(2 * method.max_iter, _MOST_IMPLICIT_STEPS if read else _LEAST_IMPLICIT_STEPS)
        if priors:
            step = functools.partial(_step_from, method, objective, last)
            z = with_fixed_point_gradient(
                objective, step, last, z, monitor.diverged, steps=steps, read=read
            )
        else:
            z = with_implicit_gradient(objective, z, monitor.diverged, steps=steps, read=read)
    return method.finish(objective, state, _solution(problem, monitor, z, is_last))


def _advance(method: Method, objective: Objective, state: State, k: int) -> State:
    """One iteration, as a pure function of tensors."""
    current = reweighted(objective, state.point)
    if objective.regularisation.priors and not method.handles_priors:
        current = with_chosen_priors(current, state.point, k)
    new = method.update(current, state, k)
    point = checks.instance(new, "the result of update", State).point
    if objective.regularisation.priors and not method.handles_priors:
        point = objective.evaluate(current.regularisation.apply_priors(point.z, k + 1))
    elif (k + 1) % _REFRESH == 0 and point.carried:
        point = objective.evaluate(point.z)
    point = annealed(objective, state.point, point)
    return new if point is new.point else new._replace(point=point)


def _relaxed(
    objective: Objective, old: State, new: State, before: tuple[Tensor, Tensor] | None
) -> tuple[State, tuple[Tensor, Tensor]]:
    """The state after a share (..., 1) of the step, and that step and share for the next call.

    Under a network, exact line searches can circle a fixed point for ever. So the share is halved
    whenever a step turns back on the one `before`, and otherwise grows towards 1.
    """
    step = new.point.z - old.point.z
    if before is None:
        return new, (step, torch.ones_like(norm(step)))
    last, share = before
    share = torch.where(dot(last, step) < 0, share / 2, (_RECOVERY * share).clamp_max(1))
    point = objective.evaluate(new.point.z - (1 - share) * step)
    return new._replace(point=point._replace(error_scale=new.point.error_scale)), (step, share)


def _step_from(method: Method, objective: Objective, k: int, z: Tensor) -> Tensor:
    """The iterate after iteration k, if the method came to z with no memory."""
    state = method.init_state(objective, objective.evaluate(z))
    return _advance(method, objective, state, k).point.z


def _finished(method: Method, objective: Objective, z: Tensor, k: int) -> Tensor:
    """The last iterate with the exact zeros of its priors, and within their constraints."""
    shrinks = any(
        not isinstance(term, Constraint) and term.split(prior.shape).transform is None
        for prior in objective.regularisation.priors.values()
        for term in prior.steering
    )
    if not (shrinks or method.handles_priors):
        return z
    point = objective.evaluate(z)
    objective = with_chosen_priors(reweighted(objective, point), point, k)
    regularisation = objective.regularisation
    if shrinks:
        stiffness = regularisation.stiffness(objective.curvature(point))
        z = regularisation.with_exact_zeros(z, objective.gradient(point, proximal=False), stiffness)
    return regularisation.apply_priors(z) if method.handles_priors else z


def _agreed(method: Method, space: Space, z: Tensor) -> Tensor:
    """Rank 0's result, once all are seen to have found the same."""
    first = space.processes.of_the_first(z)
    if space.processes.max(norm(z - first) > epsilon(z) ** 0.5 * norm(first)).any():
        raise ValueError(
            f"the processes found different results, so {type(method).__name__} or a prior depends "
            "on one share alone, or on a random draw, or they were given different settings"
        )
    return first


def _final_penalty(method: Method) -> float | Tensor:
    return method.penalty_at(max(method.max_iter - 1, 0))


def _penalty_has_settled(method: Method, k: int, residual: Tensor) -> bool:
    gap, tolerance = method.penalty_at(k) - _final_penalty(method), stall_tolerance(residual)
    return bool(-tolerance <= gap <= tolerance)


def _solution(problem: ScaledProblem, monitor: Monitor, z: Tensor, is_last: Tensor) -> Solution:
    objective = problem.objective
    residual = misfit(objective, objective.evaluate(z))
    residual = residual.masked_fill(problem.invalid, torch.nan)
    # The last value of the history becomes the one computed afresh.
    history = monitor.history
    ended = torch.arange(history.shape[-1], device=history.device) >= monitor.iterations
    history = torch.where((ended & is_last) | problem.invalid, residual.detach(), history)
    status = monitor.status(residual.detach())
    h, x = problem.factors(z)
    status, residual, iterations = (z.squeeze(-1) for z in (status, residual, monitor.iterations))
    unknown = torch.zeros_like(status, dtype=torch.bool)
    outliers = unknown.new_zeros(()).expand(problem.inputs.y.shape)
    return Solution(h, x, status, residual, iterations, history, unknown, outliers=outliers)

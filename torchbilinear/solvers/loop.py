"""The one loop. It owns stopping, history, callbacks and differentiation."""

import contextlib
import functools
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from torchbilinear._tensors import keep_freed_memory
from torchbilinear.linalg.vectors import norm
from torchbilinear.operators.base import Blocks
from torchbilinear.solvers.implicit import with_implicit_gradient
from torchbilinear.solvers.monitor import Monitor, Stopping, stall_tolerance
from torchbilinear.solvers.objective import Objective, Point
from torchbilinear.solvers.problem import Problem
from torchbilinear.solvers.remaining import Remaining
from torchbilinear.solvers.solution import Callback, Iterate, Solution
from torchbilinear.solvers.state import State

_REFRESH = 25
"""Steps after which carried features are recomputed, before their rounding errors add up."""

_LEAST_IMPLICIT_STEPS, _MOST_IMPLICIT_STEPS = 100, 2000
"""The backward solve of a short run: all its steps at fixed depth, and its limit otherwise."""


class Method(Protocol):
    max_iter: int
    _convex: bool

    def _penalty(self, k: int) -> float | Tensor: ...

    def _start(self, objective: Objective, point: Point) -> State: ...

    def _step(self, objective: Objective, state: State, k: int) -> State: ...

    def _frozen(self, moved: Tensor, new: State, old: State) -> State: ...

    def _separable(self, state: State) -> bool: ...

    def _finished(self, solution: Solution, state: State, problem: Problem) -> Solution: ...


def run(
    method: Method,
    problem: Problem,
    start: Callable[[], Blocks],
    stopping: Stopping,
    backward: str,
    callback: Callback | None,
) -> Solution:
    """Iterate `method` from `start()` until every sample has stopped."""
    with torch.no_grad() if backward == "implicit" else contextlib.nullcontext():
        keep_freed_memory()
        point = problem.first_point(start())
        monitor, state = _iterate(method, problem, point, stopping, backward, callback)
    objective = problem.penalised(_final_penalty(method))
    regularisation = objective.regularisation
    z, is_last = monitor.result(
        regularised=bool(regularisation.priors or objective.misfit or method._convex)
        or regularisation.weight is not None
    )
    if backward == "implicit" and torch.is_grad_enabled():
        adaptive = stopping.tol > 0
        steps = max(
            2 * method.max_iter, _MOST_IMPLICIT_STEPS if adaptive else _LEAST_IMPLICIT_STEPS
        )
        z = with_implicit_gradient(
            problem.inputs.op, objective, z, monitor.diverged, steps=steps, read=adaptive
        )
    return method._finished(_solution(problem, monitor, z, is_last), state, problem)


def _iterate(
    method: Method,
    problem: Problem,
    point: Point,
    stopping: Stopping,
    backward: str,
    callback: Callback | None,
) -> tuple[Monitor, State]:
    residual = problem.objective.relative_residual(point)
    monitor = Monitor(point.z, residual, problem.invalid, stopping)
    state = method._start(problem.objective, point)
    advance: Callable[..., State] = functools.partial(_advance, method)
    if backward == "checkpoint" and torch.is_grad_enabled():
        from torch.utils.checkpoint import checkpoint

        advance = functools.partial(checkpoint, advance, use_reentrant=False)
    remaining = Remaining(problem)
    for k in range(method.max_iter + 1):
        if callback is not None:
            callback(Iterate(k, *problem.factors(monitor.z), monitor.residual.squeeze(-1)))
        if k == method.max_iter or monitor.active == 0:
            break
        if k and remaining.worth_cutting(monitor.active, state) and method._separable(state):
            state = remaining.cut(monitor.running, state)
        new = advance(remaining.problem, state, k)
        residual = remaining.problem.objective.relative_residual(new.point)
        moved = monitor.update(
            remaining.placed(new.point.z, monitor.z),
            remaining.placed(residual, monitor.residual),
            may_stall=monitor.active is not None and _penalty_has_settled(method, k, residual),
        )
        state = method._frozen(moved, new, state)
    return monitor, state


def _advance(method: Method, problem: Problem, state: State, k: int) -> State:
    objective = problem.penalised(method._penalty(k))
    state = method._step(objective, state, k)
    if objective.regularisation.priors:
        z = objective.regularisation.apply_priors(state.point.z, k + 1)
        return state._replace(point=objective.evaluate(z))
    if (k + 1) % _REFRESH == 0 and state.point.carried:
        return state._replace(point=objective.evaluate(state.point.z))
    return state


def _final_penalty(method: Method) -> float | Tensor:
    return method._penalty(max(method.max_iter - 1, 0))


def _penalty_has_settled(method: Method, k: int, residual: Tensor) -> bool:
    gap, tolerance = method._penalty(k) - _final_penalty(method), stall_tolerance(residual)
    return bool(-tolerance <= gap <= tolerance)


def _solution(problem: Problem, monitor: Monitor, z: Tensor, is_last: Tensor) -> Solution:
    objective = problem.objective
    residual = norm(objective.evaluate(z).residual) / objective.y_norm
    residual = residual.masked_fill(problem.invalid, torch.nan)
    # The last value of the history becomes the one computed afresh.
    history = torch.cat(monitor.history, -1)
    ended = torch.arange(history.shape[-1], device=history.device) >= monitor.iterations
    history = torch.where((ended & is_last) | problem.invalid, residual.detach(), history)
    status = monitor.status(residual.detach())
    h, x = problem.factors(z)
    status, residual, iterations = (z.squeeze(-1) for z in (status, residual, monitor.iterations))
    unknown = torch.zeros_like(status, dtype=torch.bool)
    return Solution(h, x, status, residual, iterations, history, at_noise_floor=unknown)

"""Made-up residuals, solutions and solvers that lie on either side of a threshold."""

import contextlib
import inspect
from typing import NamedTuple

import pytest
import torch

import torchbilinear as tb
from torchbilinear.solvers import ConjugateGradient, Point, State, Status, thresholds
from torchbilinear.solvers.auto import runner as runner_module
from torchbilinear.solvers.auto.runner import Runner
from torchbilinear.solvers.auto.state import Options, SolveState
from torchbilinear.solvers.base import run
from torchbilinear.solvers.diagnosis.fit import Fit
from torchbilinear.solvers.inputs import read_inputs

PINNED = set()


def pins(*names):
    """Makes a test that must pass as it is, and fail with each threshold halved or doubled."""
    PINNED.update(names)
    changes = [(names[0], 1), *((name, factor) for name in names for factor in (0.5, 2))]

    def decorate(check):
        @pytest.mark.parametrize(("name", "factor"), changes)
        def test(name, factor, monkeypatch):
            monkeypatch.setattr(thresholds, name, scaled(getattr(thresholds, name), factor))
            with contextlib.nullcontext() if factor == 1 else pytest.raises(AssertionError):
                check(*[monkeypatch] * len(inspect.signature(check).parameters))

        return test

    return decorate


def scaled(value, factor):
    if isinstance(value, tuple):
        return value._replace(steps=scaled(value.steps, factor))
    return type(value)(factor * value)


def equations(rows, h=8, x=5, **options):
    return tb.problems.bilinear_equations(h, x, rows, **options)


def runner_for(problem, **fields):
    inputs = read_inputs(problem[0], problem[1], None, None, strict=True)
    return Runner(inputs, 4000, None, None, None)._replace(**fields)


def at_the_truth(problem, residual, status=Status.STALLED, **fields):
    """The true factors, with this residual and status as if one iteration had left them."""
    batch = problem.x.shape[:-1]
    residual, ones = torch.full(batch, residual), torch.ones(batch, dtype=torch.long)
    history = torch.stack([residual] * 2, -1)
    usual = {"status": status * ones, "iterations": ones, "at_noise_floor": ones == 0}
    usual["outliers"] = torch.zeros_like(problem.y, dtype=torch.bool)
    return tb.Solution(problem.h, problem.x, residual=residual, history=history, **usual | fields)


def state_for(problem, solution, verify=True):
    options = Options(torch.zeros(()), verify, may_be_complex=False)
    nothing = torch.zeros_like(solution.at_noise_floor)
    return SolveState(runner_for(problem), options, solution, nothing)


def fit_with(r, q=None, spare=1.0, shape=None):
    """A fit q that leaves the residual r (..., M)."""
    q = torch.randn_like(r) if q is None else q
    one, seen = torch.ones(*r.shape[:-1], 1), torch.ones_like(r, dtype=torch.bool)
    return Fit(q - r, q, r, seen, one * r.shape[-1], one * spare, q - r, shape or r.shape[-1:])


class Scripted(ConjugateGradient):
    """A solver that stays where it is, and reports the residual `script(k)` after step k."""

    def __init__(self, max_iter, script):
        super().__init__(max_iter)
        self.script = script

    def init_state(self, objective, point):
        return State(point)

    def update(self, objective, state, k):
        size = self.script(k + 1) * objective.residuals.y_norm
        return State(Point(state.point.z, {}, size))


class Run(NamedTuple):
    solver: tb.solvers.Solver
    start: object
    budget: int
    solution: tb.Solution


def recorded_runs(monkeypatch, script=None):
    """A list that gets each run of `solve`. With a script, a `Scripted` solver stands in."""
    runs = []

    def record(solver, inputs, backward, callback, stopping):
        chosen = Scripted(min(solver.max_iter, 300), script) if script else solver
        if script:  # Its first residual must be in line with the others.
            fitted = ConjugateGradient(200)(inputs.op, inputs.y * (1 - script(0)))
            inputs = inputs._replace(start={"h": fitted.h, "x": fitted.x})
        solution = run(chosen, inputs, backward, callback, stopping)
        runs.append(
            Run(solver, inputs.start, int(torch.as_tensor(stopping.budget).max()), solution)
        )
        return solution

    monkeypatch.setattr(runner_module, "run", record)
    return runs

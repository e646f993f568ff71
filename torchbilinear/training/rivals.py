"""The classical solvers that a trained one must beat, each tuned for the same budget."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torchbilinear import baselines, operators
from torchbilinear.initializers import PowerMethod, Spectral
from torchbilinear.problems import Instance
from torchbilinear.solvers import ConjugateGradient, GradientDescent, Solver
from torchbilinear.training.counting import applications

Score = Callable[[Solver], float]


@dataclass(frozen=True)
class Rival:
    solver: Solver
    settings: str


def tuned_rivals(budget: float, sample: Instance, score: Score) -> dict[str, Rival]:
    """Each rival with the settings of the least score, in at most `budget` applications.

    How a rival splits the budget between its spectral start and its steps is tuned too.
    """
    op, y = sample[:2]
    spectral = op._nominal_h(y) is None
    name, paper = _paper(op, spectral)
    families: dict[str, tuple[Callable[..., Solver], type, list[float]]] = {
        name: (lambda depth, init: paper(max_iter=depth, tol=0, **init), PowerMethod, []),
        "best constant step": (_descent, Spectral, [-2]),
        "best step and momentum": (_descent, Spectral, [-2, 0.5]),
        "ConjugateGradient": (
            lambda depth, init: ConjugateGradient(depth, tol=0, **init),
            Spectral,
            [],
        ),
    }
    rivals = {}
    for name, (build, start, first) in families.items():

        def make(point: tuple[float, ...], build: Any = build, start: Any = start) -> Solver | None:
            steps, *constants = point
            if steps < 1 or (len(constants) == 2 and not 0 <= constants[1] < 1):
                return None
            init = {"init": start(int(steps))} if spectral else {}
            depth = _depth(functools.partial(_with_init, build, init, constants), budget, op, y)
            return None if depth < 0 else build(depth, init, *constants)

        def value(point: tuple[float, ...], make: Any = make) -> float:
            solver = make(point)
            return float("inf") if solver is None else score(solver)

        stride = max(1, round(budget / 16))
        widths = [stride * spectral, 0.5, 0.2][: 1 + len(first)]
        best = _pattern_search(value, (max(1, round(budget / 8)), *first), widths)
        solver = make(best)
        if solver is not None:
            rivals[name] = Rival(solver, _summary(solver, best, spectral))
    return rivals


def spectral_start(budget: float, sample: Instance) -> Solver:
    """The classical start, with as many Lanczos steps as it takes to spend the budget."""
    solver = ConjugateGradient(0, tol=0)
    if sample.op._nominal_h(sample.y) is None:
        one, two = (
            applications(ConjugateGradient(0, tol=0, init=Spectral(n)), *sample[:2])[0]
            for n in (1, 2)
        )
        solver.init = Spectral(max(1, 1 - int((one - budget) // max(two - one, 1))))
    return solver


def _paper(op: operators.Operator, spectral: bool) -> tuple[str, Callable[..., Solver]]:
    if not spectral:
        return "projected descent", baselines.blind_calibration
    if isinstance(op, operators.BlindDemixing | operators.PhaseRetrieval):
        return "Wirtinger flow", baselines.wirtinger_flow
    return "SIGIBE", baselines.sigibe


def _descent(depth: int, init: dict[str, Any], log_step: float, momentum: float = 0.0) -> Solver:
    return GradientDescent(depth, step=2**log_step, momentum=momentum, tol=0, **init)


def _with_init(build: Any, init: dict[str, Any], constants: list[float], depth: int) -> Solver:
    return build(depth, init, *constants)


def _depth(build: Callable[[int], Solver], budget: float, op: Any, y: Any) -> int:
    """The most iterations within the budget; the occasional refresh of features comes free."""
    start, first = applications(build(1), op, y)
    return int((budget - start) // (first - start))


def _pattern_search(
    value: Callable[[tuple[float, ...]], float], point: tuple[float, ...], widths: Sequence[float]
) -> tuple[float, ...]:
    """A local minimum on ever finer grids. The first coordinate is an integer."""
    value = functools.cache(value)
    for level in range(3):
        steps = [w / 2**level if i else -(-w // 2**level) for i, w in enumerate(widths)]
        moves = [[s * (j == i) for j, s in enumerate(steps)] for i in range(len(steps))]
        if len(steps) == 3:  # A step and its momentum grow together, along a narrow valley.
            moves.append([0, steps[1], steps[2]])
        while True:
            near = [
                tuple(round(p + sign * m, 6) for p, m in zip(point, move, strict=True))
                for move in moves
                for sign in (1, -1)
            ]
            best = min([point, *near], key=value)
            if best == point:
                break
            point = best
    return point


def _summary(solver: Solver, point: tuple[float, ...], spectral: bool) -> str:
    parts = [
        f"{point[0]:.0f} spectral + {solver.max_iter} steps"
        if spectral
        else f"{solver.max_iter} steps"
    ]
    if len(point) > 1:
        parts.append(f"step {2 ** point[1]:.2f}")
    if len(point) > 2:
        parts.append(f"momentum {point[2]:.2f}")
    return ", ".join(parts)

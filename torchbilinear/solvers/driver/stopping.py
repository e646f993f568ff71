"""When a sample stops."""

import math
from typing import NamedTuple

from torch import Tensor

from torchbilinear.linalg.vectors import epsilon
from torchbilinear.solvers.inputs import Inputs

_SINGLE_TOL, _DOUBLE_TOL = 1e-5, 1e-12


class Rate(NamedTuple):
    """A rate of convergence: the residual shrinks by `factor` over `steps` steps.

    For the first `grace` steps, a residual above ½ need not: a random start lingers there.
    """

    steps: int
    factor: float
    grace: int = 0


class Plateau(NamedTuple):
    """A residual under `ceiling` has levelled off once it falls by less than the share `change`.

    The fall is taken over the last `steps` steps, or over the last `share` of the run if that is
    more. So a run that has been slow must show for longer that it has ended. If the residual
    `may_rise` on the way, as under a prior, it must not do that either.
    """

    ceiling: float
    change: float
    steps: int
    share: float
    may_rise: bool = False


class Stopping(NamedTuple):
    """When a sample stops.

    Attributes:
        tol: The residual that counts as converged.
        target: The residual at which to stop, at most `tol`.
        patience: Steps without a change of the residual that make a stall; None for never.
        thorough: Whether the target sinks as the steps add up. Slow convergence is the sign of an
            ill-conditioned problem, whose error is a larger multiple of its residual.
        budget: The most steps for all samples or for each (..., 1).
        least_rate: A slower sample is given up; None for never.
        plateau: A sample that reaches it counts as stalled at once; None for never.
    """

    tol: float
    target: float
    patience: int | None
    thorough: bool
    budget: Tensor | float = math.inf
    least_rate: Rate | None = None
    plateau: Plateau | None = None


def stopping_for(inputs: Inputs, tol: float | None, patience: int | None, convex: bool) -> Stopping:
    """The rule for a solver's settings, with no limit but the solver's own `max_iter`."""
    aim, thorough = tol, tol is None and patience is not None and not convex
    if tol is None or aim is None:
        # Data in mixed precision are solved in double, but owe no more than single allows.
        aim = _SINGLE_TOL if epsilon(inputs.y) > _DOUBLE_TOL else _DOUBLE_TOL
        tol = _SINGLE_TOL if inputs.single else aim
        aim = aim if patience else tol
    # The margin covers the drift of the carried residual from the true one.
    target = aim - min(aim / 2, 8 * epsilon(inputs.y))
    return Stopping(tol, target, patience if tol else None, thorough)


def stall_tolerance(residual: Tensor) -> float:
    """The relative change that is no progress: 1e-4 in single precision, 4e-9 in double."""
    return 0.3 * epsilon(residual) ** 0.5

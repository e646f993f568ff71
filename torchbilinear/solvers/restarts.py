"""What `solve` tries next, for a sample on which conjugate gradients have failed."""

import functools
from collections.abc import Iterator

from torch import Tensor

from torchbilinear.initializers import Initializer, RandomStarts, SelfCalibration, SquareRoot
from torchbilinear.initializers.default import Default
from torchbilinear.operators import Factors, GainCalibration, Operator
from torchbilinear.solvers.conjugate_gradient import ConjugateGradient
from torchbilinear.solvers.inputs import read_inputs
from torchbilinear.solvers.schedules import Schedule

_EQUALISED_STEPS = 400


def restarts(op: Operator) -> Iterator[tuple[Initializer, Schedule]]:
    """Starts, each with the penalty to descend under."""
    if isinstance(op, GainCalibration):
        yield SelfCalibration(), 0.0
    if SquareRoot.suits(op):
        yield SquareRoot(), 0.0
    if op._equalises:
        yield Equalised(), 0.0
    yield Default(), functools.partial(_fading, ratio=0.9)
    for seed in (0, 1):
        yield RandomStarts(seed=seed), functools.partial(_fading, ratio=0.95)


def _fading(k: int, ratio: float, end: float = 0.005) -> float:
    """A penalty so strong that few minima exist, lowered slowly enough to follow the best one."""
    penalty = 0.6 * ratio**k
    return penalty if penalty > end else 0.0


class Equalised(Initializer):
    """The solution for data filtered to a flat spectrum.

    Most of a natural signal's energy lies in a few low frequencies, which many wrong pairs fit.
    """

    def guess(self, op: Operator, y: Tensor) -> Factors:
        solver = ConjugateGradient(
            _EQUALISED_STEPS, penalty=functools.partial(_fading, ratio=0.9, end=1e-5)
        )
        inputs = read_inputs(*op._equalised(y), solver.init, None, strict=False)
        solution = solver._run(inputs, solver.init, "unrolled", None)
        return Factors(solution.h, solution.x)

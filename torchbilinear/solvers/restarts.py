"""What `solve` tries next, for a sample on which conjugate gradients have failed."""

import functools
from collections.abc import Iterator

from torch import Tensor

from torchbilinear.initializers import Initializer, RandomStarts, SelfCalibration, SquareRoot
from torchbilinear.operators import Factors, GainCalibration, Operator
from torchbilinear.solvers.base import Solver
from torchbilinear.solvers.conjugate_gradient import ConjugateGradient
from torchbilinear.solvers.continuation import Continuation
from torchbilinear.solvers.inputs import read_inputs
from torchbilinear.solvers.message_passing import MessagePassing
from torchbilinear.solvers.misfit import LossName

_STEPS, _MESSAGES, _EQUALISED_STEPS = 10_000, 600, 400


def restarts(op: Operator, tol: float | None, loss: LossName) -> Iterator[tuple[Solver, bool]]:
    """Solvers with their own starts, the cheap ones first, and whether each escapes most minima."""
    descent = functools.partial(ConjugateGradient, _STEPS, tol=tol, loss=loss)
    if isinstance(op, GainCalibration):
        yield descent(init=SelfCalibration()), True
    if SquareRoot.suits(op):
        yield descent(init=SquareRoot()), True
    if op._equalises:
        yield descent(init=Equalised()), False
    yield descent(penalty=functools.partial(_fading, ratio=0.9)), False
    if op._intensities:
        yield MessagePassing(_MESSAGES, tol=tol), True
    if op._quadratic:
        for seed in (0, 1):
            slowly = functools.partial(_fading, ratio=0.95)
            yield descent(init=RandomStarts(seed=seed), penalty=slowly), True
        return
    for seed, strength in enumerate((0.2, 0.1, 0.4)):
        start = RandomStarts(seed=seed)
        yield (
            Continuation(_STEPS, strength=strength, seed=seed, init=start, tol=tol, loss=loss),
            True,
        )


def _fading(k: int, ratio: float, end: float = 0.005) -> float:
    """A penalty so strong that few minima exist, lowered slowly enough to follow the best one."""
    penalty = 0.6 * ratio**k
    return penalty if penalty > end else 0.0


class Equalised(Initializer):
    """The solution for data filtered to a flat spectrum, or for rows scaled to one norm.

    Otherwise a few low frequencies or long rows hold most of the energy, and many wrong pairs fit.
    """

    def guess(self, op: Operator, y: Tensor) -> Factors:
        solver = ConjugateGradient(
            _EQUALISED_STEPS, penalty=functools.partial(_fading, ratio=0.9, end=1e-5)
        )
        inputs = read_inputs(*op._equalised(y), solver.init, None, strict=False)
        solution = solver._run(inputs, solver.init, "unrolled", None)
        return Factors(solution.h, solution.x)

"""What the stages of `solve` pass to each other."""

import dataclasses
from typing import Any, NamedTuple

from torch import Tensor

from torchbilinear.linalg.memo import remembered
from torchbilinear.linalg.vectors import flatten
from torchbilinear.operators.base import space_of
from torchbilinear.solvers.auto.runner import Runner
from torchbilinear.solvers.solution import Solution


class Options(NamedTuple):
    """The caller's settings that concern the stages rather than a solver.

    Attributes:
        noise: The stated noise level ‖e‖/‖y‖ for all samples or each (...); 0 where it is unknown.
        verify: Whether outliers are sought and the answers are judged.
        may_be_complex: Whether the operator leaves it open that x is complex.
    """

    noise: Tensor
    verify: bool
    may_be_complex: bool


class SolveState(NamedTuple):
    """The best answers so far, and what is known about them.

    Attributes:
        runner: Runs solvers on all measurements, up to the current stage's limit.
        solution: The answers. Their residual leaves out their outliers, and ignores `roots`.
        accepted: The samples (...) whose residual is plainly noise. No stage searches further.
        roots: The square roots (..., M) of the weights that undo an uneven variance, if any.
    """

    runner: Runner
    options: Options
    solution: Solution
    accepted: Tensor
    roots: Tensor | None = None

    @property
    def in_doubt(self) -> Tensor:
        """The samples (...) that have neither converged nor been accepted."""
        return ~(self.solution.converged | self.accepted)

    @property
    def is_whole(self) -> bool:
        """Whether this process holds all measurements, which the residual's statistics need."""
        return not space_of(self.runner.inputs.op).is_shared

    @property
    def inlier_runner(self) -> Runner:
        """The runner for the measurements that are no outliers."""
        return without_outliers(self.runner, self.solution)

    @property
    def final_runner(self) -> Runner:
        """The runner whose loss the answers minimise: without outliers, and with the weights."""
        runner = self.inlier_runner
        return (
            runner if self.roots is None else runner.weighted(self.roots)._replace(loss="squares")
        )

    def with_fields(self, **fields: Any) -> "SolveState":
        """The state with these fields of its solution replaced."""
        return self._replace(solution=dataclasses.replace(self.solution, **fields))

    def with_final_fit(self, solution: Solution) -> "SolveState":
        """The state with a solution of `final_runner`, whose residual is measured unweighted."""
        if self.roots is not None:
            plain = self.inlier_runner.measured(solution)
            solution = dataclasses.replace(plain, status=solution.status)
        return self._replace(solution=solution)


def without_outliers(runner: Runner, solution: Solution) -> Runner:
    """The runner with the weight 0 on the solution's outliers."""
    # A solver's own mask is one False that is expanded, and a search through that would be slow.
    marks = (
        solution.outliers if any(solution.outliers.stride()) else solution.outliers.flatten()[:1]
    )
    if not remembered(solution.outliers, without_outliers, lambda: bool(marks.any())):
        return runner
    usable = ~flatten(solution.outliers, len(runner.inputs.op.y_shape))
    return runner.weighted(usable.to(solution.residual.dtype))

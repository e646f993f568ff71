"""The strategy of `solve`, as a list of stages."""

from collections.abc import Callable
from typing import NamedTuple

import torch

from torchbilinear.solvers import thresholds
from torchbilinear.solvers.auto import noise_floor, outliers, relaxation, retrying, uniqueness
from torchbilinear.solvers.auto.first_attempt import first_attempt
from torchbilinear.solvers.auto.runner import Runner, all_converged
from torchbilinear.solvers.auto.state import Options, SolveState
from torchbilinear.solvers.solution import Finding, with_findings


class Stage(NamedTuple):
    """One step of the strategy.

    Attributes:
        run: Maps the state to the next, and leaves alone the samples that it does not concern.
        budget: Maps `max_iter` to the iterations that a sample may have used when the stage ends.
    """

    run: Callable[[SolveState], SolveState]
    budget: Callable[[int], int]


def search_budget(max_iter: int) -> int:
    """The iterations for finding the best minimum, which leave some for the last fit."""
    return max(
        int(thresholds.SEARCH_SHARE * max_iter), min(max_iter, thresholds.LEAST_SEARCH_STEPS)
    )


def _whole_budget(max_iter: int) -> int:
    return max_iter


STAGES_IN_DOUBT = (
    Stage(relaxation.try_complex_signal, search_budget),
    Stage(outliers.drop_gross_outliers, search_budget),
    Stage(retrying.retry, search_budget),
    Stage(outliers.drop_remaining_outliers, _whole_budget),
    Stage(noise_floor.weigh_by_variance, _whole_budget),
    Stage(noise_floor.finish, _whole_budget),
    Stage(noise_floor.judge_residual, _whole_budget),
)
"""The stages for samples whose first attempt neither converged nor left plain noise."""


def solved(runner: Runner, options: Options, known: Finding) -> SolveState:
    """The state after all stages. `known` holds the findings that precede any answer."""
    max_iter = int(runner.limit)
    solution = with_findings(first_attempt(runner._replace(limit=search_budget(max_iter))), known)
    state = SolveState(runner, options, solution, torch.zeros_like(solution.at_noise_floor))
    if not all_converged(solution):
        state = noise_floor.accept_plain_noise(state)
    if outliers.may_hide_outliers(state) or (not all_converged(solution) and state.in_doubt.any()):
        for stage in STAGES_IN_DOUBT:
            within = state.runner._replace(limit=stage.budget(max_iter), stops_at_noise=False)
            state = stage.run(state._replace(runner=within))
    # A stage that replaces an answer also clears what was found about the old one.
    state = state._replace(solution=with_findings(state.solution, known))
    return uniqueness.judge_uniqueness(state)

"""The strategy of `solve` under priors."""

import dataclasses
from typing import Any, NamedTuple

import torch

from torchbilinear.initializers import Default
from torchbilinear.operators.base import require_whole
from torchbilinear.operators.signature import Blocks
from torchbilinear.priors import L1, Sparse
from torchbilinear.solvers import thresholds
from torchbilinear.solvers.auto.runner import UNLIMITED, Runner
from torchbilinear.solvers.auto.stages import search_budget, solved
from torchbilinear.solvers.auto.state import Options
from torchbilinear.solvers.diagnosis import bounds
from torchbilinear.solvers.driver.subset import Subset
from torchbilinear.solvers.inputs import Inputs
from torchbilinear.solvers.objective.choosing import Choices
from torchbilinear.solvers.objective.pinning import with_pinned_scale
from torchbilinear.solvers.regularised.fitting import descended, has_weights, with_choices
from torchbilinear.solvers.regularised.search import from_a_sound_start, searched
from torchbilinear.solvers.regularised.verdict import judged
from torchbilinear.solvers.regularised.weights import unshrunk
from torchbilinear.solvers.solution import Finding, Solution, with_findings


class Ended(NamedTuple):
    """The answers, the runner of which they are a fixed point, and what closed its priors."""

    solution: Solution
    runner: Runner
    choices: Choices
    guides: Blocks


def prepared(inputs: Inputs) -> Inputs:
    """The inputs with the scale pinned, and with `Sparse()` for an L1 norm whose weight is open.

    Of the L1 norm's answers, the data choose only the support, whose entries are then not shrunk.
    """
    require_whole(inputs.op, "tb.solve with a prior")

    def replaced(prior: Any) -> Any:
        is_open = type(prior) is L1 and prior.weight is None and prior.transform is None
        return Sparse() if is_open else prior

    priors = {name: each.mapped(replaced) for name, each in inputs.priors.items()}
    pinned = with_pinned_scale(inputs._replace(priors=priors), Default(), may_read=True)
    return pinned._replace(start=inputs.start)  # Each attempt brings its start to that scale.


def solved_under_priors(runner: Runner, options: Options, known: Finding) -> Ended:
    """The fit without priors where y allows one, the search, the last fit, and the verdict."""
    plain, runner = _without_priors(runner, options)
    may_stop_early, runner = runner.stops_at_noise, runner._replace(stops_at_noise=False)
    spent = 0 if plain is None else plain.iterations
    searching = runner._replace(limit=search_budget(int(runner.limit)) - spent)
    guides: Blocks = {}
    if plain is not None and plain.trusted.all():
        search = from_a_sound_start(searching, plain)
        solution = search.best.solution
    else:
        search = searched(searching, plain)
        solution, guides = unshrunk(runner._replace(limit=runner.limit - spent), search.best)
    if plain is not None:  # The history and the outliers of the first fit carry over.
        solution = Subset(runner.inputs, torch.ones_like(search.ended)).merge(plain, solution)
    final = with_choices(runner, search.best.choices, guides)
    # A weight from the data is too uncertain for its exact minimum to matter.
    settles = may_stop_early and has_weights(search.best.choices)
    solution = descended(final, solution, steps=UNLIMITED, settles=settles)
    if options.verify:
        solution = judged(final, solution, search, plain, options.noise)
    else:
        solution = dataclasses.replace(solution, findings=solution.findings & Finding.OUTLIERS)
    return Ended(with_findings(solution, known), final, search.best.choices, guides)


def _without_priors(runner: Runner, options: Options) -> tuple[Solution | None, Runner]:
    """The plain answer if y has the measurements for one, and the runner without its outliers."""
    inputs = runner.inputs
    if bounds.redundancy(inputs) < thresholds.REDUNDANCY_TO_SCREEN or inputs.op.traits.undetermined:
        return None, runner
    bare = runner._replace(inputs=inputs._replace(priors={})).with_share(thresholds.DETOUR_SHARE)
    state = solved(bare, options._replace(verify=True, may_be_complex=False), Finding(0))
    kept = state.final_runner
    loss = kept.final_loss if state.solution.trusted.all() else kept.loss
    return state.solution, runner._replace(
        inputs=kept.inputs._replace(priors=inputs.priors), loss=loss
    )

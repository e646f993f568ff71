"""Taking an attempt to a fixed point of the priors."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchbilinear.operators.signature import Blocks
from torchbilinear.priors import Constraint
from torchbilinear.priors.applying import all_proximal
from torchbilinear.solvers import thresholds
from torchbilinear.solvers.auto.runner import Runner
from torchbilinear.solvers.driver.stopping import Plateau
from torchbilinear.solvers.driver.subset import restored
from torchbilinear.solvers.inputs import Inputs
from torchbilinear.solvers.methods.conjugate_gradient import ConjugateGradient
from torchbilinear.solvers.methods.for_priors.admm import ADMM
from torchbilinear.solvers.objective.choosing import Choices, choices_at
from torchbilinear.solvers.regularised.measuring import objective_at
from torchbilinear.solvers.solution import Solution

_STEPS = 40
"""The most iterations for one count or one weight. Each starts from the result of the last."""

_LATE = 10_000
"""An iteration by which any schedule of a prior has ended."""


class Fitted(NamedTuple):
    """An attempt's result.

    Attributes:
        choices: The values (...) of the priors' open settings.
        misfit: The relative residual (...) in the terms of the loss.
        score: Lower for the better one of two results (...).
    """

    solution: Solution
    choices: Choices
    misfit: Tensor
    score: Tensor

    def with_trial(self, trial: "Fitted", kept: Tensor) -> "Fitted":
        """The trial, which has continued this fit, for the kept samples (...); else this fit."""
        choices = mapped(lambda new, old: new.where(kept, old), trial.choices, self.choices)
        misfit, score = (a.where(kept, b) for a, b in zip(trial[2:], self[2:], strict=True))
        return Fitted(restored(trial.solution, self.solution, ~kept), choices, misfit, score)


def mapped(change: Callable[..., Tensor], *choices: Choices) -> Choices:
    """`change` of the values at one place in several choices."""
    return {name: list(map(change, *(each[name] for each in choices))) for name in choices[0]}


def has_weights(choices: Choices) -> bool:
    """Whether any choice is a weight or a sigma rather than a count."""
    return any(each.is_floating_point() for values in choices.values() for each in values)


def suggested(runner: Runner, solution: Solution, spare: Tensor | float = 1.0) -> Choices:
    """The values (...) that the solution's residual suggests, as in `choices_at`."""
    found = choices_at(*objective_at(runner.inputs, runner.loss, solution), _LATE, spare)
    return mapped(lambda z: z.view(solution.residual.shape), found)


def closed(inputs: Inputs, choices: Choices, guides: Blocks | None = None) -> Inputs:
    """The inputs with these values for the priors' open settings, reweighted by any guides."""
    priors, guides = inputs.priors, guides or {}
    return inputs._replace(
        priors={n: priors[n].with_choices(choices[n], guides.get(n)) for n in priors}
    )


def with_choices(runner: Runner, choices: Choices, guides: Blocks | None = None) -> Runner:
    return runner._replace(inputs=closed(runner.inputs, choices, guides))


def descended(
    runner: Runner,
    solution: Solution,
    wanted: Tensor | bool = True,
    steps: int = _STEPS,
    *,
    settles: bool = True,
) -> Solution:
    """The wanted samples after steps towards a fixed point of the priors.

    With `settles` they end once the residual hardly changes, and else once it stalls.
    """
    priors = runner.inputs.priors
    has_penalty = not all(isinstance(t, Constraint) for p in priors.values() for t in p.steering)
    method = ADMM if has_penalty and all_proximal(priors) else ConjugateGradient
    solver = method(steps, loss=runner.loss)
    plateau = Plateau(math.inf, thresholds.SETTLED_CHANGE, steps=5, share=0.2, may_rise=True)
    return runner.continued(
        solution, wanted, lambda part: part.run(solver, None, plateau if settles else None)
    )

"""What an answer under priors leaves of the data, and how much freedom it took to do so."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbilinear.linalg.vectors import as_real, norm, sqrt
from torchbilinear.operators.signature import Blocks, dtype_of
from torchbilinear.priors import Constraint
from torchbilinear.priors.applying import all_proximal
from torchbilinear.solvers.diagnosis import bounds
from torchbilinear.solvers.inputs import Inputs
from torchbilinear.solvers.objective import Objective, Point
from torchbilinear.solvers.objective.choosing import noise_variance
from torchbilinear.solvers.objective.data_term import LossName
from torchbilinear.solvers.objective.objective import reweighted
from torchbilinear.solvers.objective.scaling import ScaledProblem, Terms
from torchbilinear.solvers.solution import Solution


def unknowns_in(inputs: Inputs, solution: Solution) -> Blocks:
    return {name: getattr(solution, name) for name in inputs.op.unknown_shapes}


def objective_at(inputs: Inputs, loss: LossName, solution: Solution) -> tuple[Objective, Point]:
    """The objective of these inputs, and the solution as its point, untouched by the priors."""
    problem = ScaledProblem(inputs, Terms(None, loss, loss == "robust", False, {}))
    point = problem.objective.evaluate(
        problem.objective.pack(unknowns_in(inputs, solution)) / problem.unit
    )
    return reweighted(problem.objective, point), point


def misfit(inputs: Inputs, loss: LossName, solution: Solution) -> Tensor:
    """The relative residual (...) in the terms of the loss. It is infinite for a failed sample."""
    objective, point = objective_at(inputs, loss, solution)
    energy = noise_variance(objective, point) * inputs.op.measurement_count
    size = norm(objective.y)
    if inputs.op.traits.intensities and loss not in ("squares", "intensity"):
        # These losses weigh an error by mean(y)/y, under which ‖y‖² becomes M·mean(y)².
        size = objective.y.abs().sum(-1, keepdim=True) / inputs.op.measurement_count**0.5
    found = (sqrt(energy) / size.masked_fill(size == 0, 1)).squeeze(-1)
    return found.masked_fill(~(found.isfinite() & solution.residual.isfinite()), math.inf)


class Freedoms(NamedTuple):
    """What the constraints leave open at an answer.

    Attributes:
        masks: For each factor, ones in the real and imaginary parts that can move, and else zeros.
        unknowns: The count (...) of those, less the ambiguity.
        log_count: The logarithm (...) of the number of such pieces, such as supports of this size.
    """

    masks: Blocks
    unknowns: Tensor
    log_count: Tensor


def can_be_counted(inputs: Inputs) -> bool:
    """Whether all priors are constraints that can say what they leave open."""
    return all(
        isinstance(each, Constraint) and type(each).freedom is not Constraint.freedom
        for prior in inputs.priors.values()
        for each in prior.members
    ) and all_proximal(inputs.priors)


def freedoms(inputs: Inputs, solution: Solution) -> Freedoms:
    """For inputs whose priors `can_be_counted`."""
    batch, masks, fixed = solution.residual.shape, {}, torch.zeros_like(solution.residual)
    log_count = torch.zeros_like(fixed)
    for name, z in unknowns_in(inputs, solution).items():
        flat = z.reshape(-1, *inputs.op.unknown_shapes[name])
        real = imaginary = torch.ones_like(flat, dtype=torch.bool)
        counts = torch.zeros_like(log_count).flatten()
        for term in inputs.priors[name].members if name in inputs.priors else ():
            freedom = term.freedom(flat)
            real, imaginary = real & freedom.real, imaginary & freedom.imaginary
            # Constraints on the same zeros, such as sparse and nonnegative, do not add up.
            counts = counts.maximum(torch.as_tensor(freedom.log_count).to(counts))
        is_complex = dtype_of(inputs.op, name, inputs.y.dtype).is_complex
        mask = (real + 1j * imaginary if is_complex else real).to(z.dtype)
        fixed = fixed + (1 - as_real(mask.flatten(1))).sum(1).view(batch)
        masks[name], log_count = mask.view(z.shape), log_count + counts.view(batch)
    return Freedoms(masks, (bounds.counts(inputs)[1] - fixed).clamp_min(1), log_count)

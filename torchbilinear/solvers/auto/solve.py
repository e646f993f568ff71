"""`solve`: the call that needs no settings."""

import contextlib
import dataclasses
import itertools
import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._compiling import uncompiled
from torchbilinear._inheritance import is_ours
from torchbilinear._tensors import Array, as_tensor, full_precision
from torchbilinear.initializers.default import STARTS
from torchbilinear.linalg.memo import remembering
from torchbilinear.linalg.module import tensors
from torchbilinear.linalg.vectors import divide, flatten
from torchbilinear.operators.base import Operator, space_of
from torchbilinear.operators.data import nonlinear_unknowns
from torchbilinear.operators.probing import requires_grad, runs_user_code
from torchbilinear.operators.signature import Blocks, dtype_of
from torchbilinear.operators.wrappers.weighted import Weighted, weight_roots
from torchbilinear.priors.applying import Prior, all_proximal, checked_prior
from torchbilinear.solvers.auto.causes import with_complex_factors
from torchbilinear.solvers.auto.probing import with_probed_operator
from torchbilinear.solvers.auto.retries import RETRIES
from torchbilinear.solvers.auto.runner import Runner
from torchbilinear.solvers.auto.stages import solved
from torchbilinear.solvers.auto.state import Options
from torchbilinear.solvers.base import run
from torchbilinear.solvers.driver.progress import reporting
from torchbilinear.solvers.driver.resuming import Resumable
from torchbilinear.solvers.inputs import (
    Init,
    Inputs,
    read_inputs,
    unchecked_if_underdetermined,
    warn_if_underdetermined,
)
from torchbilinear.solvers.methods.conjugate_gradient import ConjugateGradient
from torchbilinear.solvers.objective.choosing import Choices
from torchbilinear.solvers.objective.data_term import LossName, checked_loss
from torchbilinear.solvers.objective.pinning import with_pinned_scale
from torchbilinear.solvers.regularised.fitting import closed, mapped
from torchbilinear.solvers.regularised.stages import Ended, prepared, solved_under_priors
from torchbilinear.solvers.solution import (
    Callback,
    Finding,
    RegularisedSolution,
    Solution,
    described_findings,
    with_findings,
)

_MAX_ITER, _MAX_ITER_WITH_PRIORS = 4000, 8000

_STEPS_TO_RETURN = 500

UNWARNED = Finding.STRUCTURE | Finding.TOO_NOISY
"""These only explain a status that is no success anyway."""


@uncompiled
def solve(
    op: Operator,
    y: Array,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    noise: float | Array = 0.0,
    init: Init | None = None,
    loss: LossName = None,
    weights: Array | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    verify: bool = True,
    state: str | os.PathLike[str] | None = None,
    prior_h: Prior | None = None,
    prior_x: Prior | None = None,
) -> Solution:
    """Find h and x that minimise ‖op(h, x) − y‖, for y (..., *op.y_shape), with no tuning.

    The call descends from a start that suits the model, and on noisy data stops at the statistical
    error. A sample whose residual is not plainly noise is solved again, by `Continuation` or
    `MessagePassing` among others, and keeps its best result. Each answer is then judged, with a
    warning for what is found: filter on `Solution.trusted`. Gradients to y and to the operator's
    tensors are implicit.

    Args:
        tol: The relative residual at which a sample has converged; by default 1e-5 in single
            precision and 1e-12 in double. If it is given, noisy samples go on to the minimum
            itself. With 0 it runs `max_iter` iterations, with no retries and no checks.
        max_iter: The most iterations for each sample, retries included; by default 4000, or 8000
            with a prior.
        noise: The relative noise level ‖e‖/‖y‖, if known, for all samples or for each (...). No
            residual far above it is trusted.
        loss: As for a solver. By default noisy samples finish with least squares, weighted by the
            variance that the residual shows, such as that of photon counts.
        init, weights, callback, progress: As in a call of a solver.
        verify: False skips the checks: nothing is set aside, and no sample is `trusted`.
        state: A file that gets the best iterate every minute, and at the end. If it exists, that
            iterate takes the place of `init`.
        prior_h, prior_x: What is known of that factor: one of `tb.priors`, a denoiser, or a list of
            those. The call picks a start and a method that suit them. It chooses each weight or
            count of None from the data, and returns a `RegularisedSolution` that holds them.

    >>> import torchbilinear as tb
    >>> op, y, h, x = tb.problems.gain_calibration(32, 16, 8, noise=0.01)
    >>> solve(op, y, noise=0.01).message
    'STALLED: at the noise floor; no better fit was found'
    """
    given = {"h": checked_prior(prior_h, "prior_h"), "x": checked_prior(prior_x, "prior_x")}
    priors = {name: each for name, each in given.items() if each is not None}
    limit = _MAX_ITER_WITH_PRIORS if priors else _MAX_ITER
    limit = limit if max_iter is None else checks.count(max_iter, "max_iter", 0)
    tol, loss = None if tol is None else checks.number(tol, "tol"), checked_loss(loss)
    inputs = read_inputs(op, y, init, weights, strict=tol != 0).with_priors(priors)
    options = Options(_checked_noise(noise, inputs), verify, may_be_complex=op.real_x is None)
    if (space := space_of(inputs.op)).is_shared:
        same = {
            "noise": options.noise.tolist(),
            "verify": verify,
            "the use of state": state is not None,
        }
        space.processes.require_equal(max_iter=limit, tol=tol, **same)
    known = Finding(0) if priors else warn_if_underdetermined(inputs)
    if priors and (tol == 0 or not verify):
        known = unchecked_if_underdetermined(inputs)
    if tol != 0 and checks.has_values(inputs.y) and nonlinear_unknowns(inputs.op, inputs.y.dtype):
        known |= Finding.UNCHECKED
    resumable = None if state is None else Resumable(state, inputs, callback)
    if resumable is not None:
        inputs, callback = resumable.inputs, resumable
    with reporting(callback, progress, "solve", None) as report:
        if tol == 0 or not checks.has_values(inputs.y):
            solver = ConjugateGradient(limit, tol=tol, loss=loss)
            if priors:
                inputs = with_pinned_scale(inputs, solver.init, may_read=False)
            solution = with_findings(run(solver, inputs, "implicit", report), known)
            if resumable is not None:
                resumable.note(solution)
            return solution
        # Implicit gradients hold at the minimum itself.
        wants_gradients = _wants_gradients(inputs)
        stops_at_noise = tol is None and not (wants_gradients or space.is_shared)
        inputs = prepared(inputs) if priors else inputs
        with torch.no_grad(), remembering(), full_precision(inputs.y.device):
            probed = with_probed_operator(inputs)
            runner = Runner(probed, limit, tol, loss, report and _numbered(report), stops_at_noise)
            with _cheapest_mode(probed, has_callback=callback is not None):
                solution, final, choices, guides = _solved(runner, options, known)
    solution = Solution(**{name: field.clone() for name, field in vars(solution).items()})
    if resumable is not None:
        resumable.note(solution)
    for finding, line in described_findings(solution).items():
        if finding not in known | UNWARNED:
            checks.warn(f"{line}.")
    choices, guides = mapped(torch.clone, choices), {n: z.clone() for n, z in guides.items()}
    if wants_gradients:
        solution = _differentiable(closed(inputs, choices, guides), final, solution)
    return (
        RegularisedSolution(**vars(solution), chosen=_named(inputs, choices, guides))
        if priors
        else solution
    )


def _solved(runner: Runner, options: Options, known: Finding) -> Ended:
    if runner.inputs.priors:
        return solved_under_priors(runner, options, known)
    state = solved(runner, options, known)
    return Ended(state.solution, state.final_runner._replace(loss=runner.loss or "squares"), {}, {})


def _named(inputs: Inputs, choices: Choices, guides: Blocks) -> dict[str, Tensor]:
    """The chosen values by names such as "x.weight"."""
    named: dict[str, Tensor] = {}
    for factor, values in choices.items():
        for prior, value in zip(inputs.priors[factor].open, values, strict=True):
            name = f"{factor}.{prior.open_setting}"
            earlier = sum(each.startswith(name) for each in named)
            named[f"{name}{earlier + 1}" if earlier else name] = value
    for factor, guide in guides.items():
        named[f"{factor}.reweighted"] = flatten(
            guide != 0, len(inputs.op.unknown_shapes[factor])
        ).any(-1)
    return named


def _cheapest_mode(inputs: Inputs, *, has_callback: bool) -> contextlib.AbstractContextManager[Any]:
    """Inference mode, which makes operations cheaper, unless a user's code would get its tensors.

    Such code might keep one, and autograd would later refuse it.
    """
    entries = (registry.find(inputs.op)[1] for registry in (STARTS, RETRIES))
    foreign = runs_user_code(inputs.op) or not all(is_ours(entry) for entry in entries if entry)
    foreign = foreign or not all(prior.is_shipped for prior in inputs.priors.values())
    if foreign or has_callback or callable(inputs.start) or checks.is_transformed():
        return contextlib.nullcontext()
    return torch.inference_mode()


def _checked_noise(noise: float | Array, inputs: Inputs) -> Tensor:
    if isinstance(noise, float | int):
        return inputs.y.real.new_full((), checks.number(noise, "noise"))
    if (levels := as_tensor(noise, "noise", inputs.y.device)).is_complex():
        checks.number(noise, "noise")
    checks.require(levels.isfinite() & (levels >= 0), "noise must be finite and at least 0")
    batch = inputs.invalid.shape[:-1]
    if checks.broadcast(y=batch, noise=levels.shape) != batch:
        raise ValueError(f"noise must be one number or of shape {tuple(batch)}, got {levels.shape}")
    return levels.to(inputs.y.real.dtype)


def _numbered(callback: Callback) -> Callable[..., object]:
    """The callback, with the iterations counted on from one attempt to the next."""
    count = itertools.count()
    return lambda iterate: callback(dataclasses.replace(iterate, iteration=next(count)))


def _wants_gradients(inputs: Inputs) -> bool:
    """Whether y or any tensor of the operator or of a prior requires a gradient."""
    op, y = inputs[:2]
    if not torch.is_grad_enabled():
        return False
    if any(
        prior.requires_grad(inputs.like(name), inputs.invalid.numel())
        for name, prior in inputs.priors.items()
    ):
        return True
    if runs_user_code(op):  # Such code may hold tensors where only running it finds them.
        return y.requires_grad or requires_grad(op, y)
    return any(tensor.requires_grad for tensor in (y, *tensors(op)))


def _differentiable(inputs: Inputs, runner: Runner, solution: Solution) -> Solution:
    """The solution with implicit gradients.

    It is a minimum for the runner's inputs, which have no graph. Their weights count as constants.
    """
    op, y, final = inputs.op, inputs.y, runner.inputs
    if solution.x.dtype != dtype_of(op, "x", y.dtype):
        inputs = with_complex_factors(inputs) or inputs
    fitted = kept = inputs
    if final.op is not op and isinstance(final.op, Weighted):
        root = divide(weight_roots(final.op, y).clone(), weight_roots(op, y).detach())
        fitted, kept = inputs.weighted(root), inputs.weighted(root.sign())
    # A network acts on the start as well, after which the solver must return to its fixed point.
    has_network = not all_proximal(inputs.priors)
    solver = ConjugateGradient(_STEPS_TO_RETURN * has_network, loss=runner.loss)
    found = run(solver, fitted._replace(start={"h": solution.h, "x": solution.x}), "implicit")
    if kept is not fitted:
        start = {"h": found.h, "x": found.x}
        found = run(
            ConjugateGradient(0, loss=runner.loss),
            kept._replace(start=start, priors={}),
            "unrolled",
        )
    return dataclasses.replace(solution, h=found.h, x=found.x, residual=found.residual)

"""`torchbilinear solve`."""

import contextlib
import dataclasses
import functools
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchbilinear as tb
from torchbilinear import _checks as checks
from torchbilinear.cli import outputs
from torchbilinear.cli.checkpoints import trained_solver
from torchbilinear.cli.launch import joined, own_files
from torchbilinear.cli.priors import parsed
from torchbilinear.cli.problem_files import read_problem
from torchbilinear.io import files, locations
from torchbilinear.io.locations import Location
from torchbilinear.operators import Operator
from torchbilinear.operators.signature import is_quadratic
from torchbilinear.solvers.auto.solve import UNWARNED
from torchbilinear.solvers.thresholds import NOISE_MARGIN

_FIT = 0.1
"""The largest usable residual that is not known to be noise."""

_RESULT = ("h", "x", "status", "residual", "iterations")
_VERDICTS = ("trusted", "unique", "outliers", "at_noise_floor", "findings")


def run(
    output: str,
    plot: str | bool | None,
    logdir: str | None,
    checkpoint: str | None,
    config: str | None,
    noise: float,
    quiet: bool,
    device: str,
    tol: float | None,
    max_iter: int | None,
    loss: str | None,
    verify: bool,
    state: str | None,
    prior_h: list[str] | None,
    prior_x: list[str] | None,
    **problem: Any,
) -> None:
    with joined(device) as (processes, where), contextlib.ExitStack() as stack, torch.no_grad():
        first, settings = processes.rank == 0, {"tol": tol, "max_iter": max_iter, "loss": loss}
        with processes.together():
            if first:
                picture = outputs.plot_path(plot, target := locations.destination(output))
            noise = checks.number(noise, "--noise", below=1)
            known = {
                "prior_h": parsed(prior_h, "--prior-h"),
                "prior_x": parsed(prior_x, "--prior-x"),
            }
            solve = _solver(
                checkpoint, config, where, noise, verify, state=state, **settings, **known
            )
            op, y, weights, sources = read_problem(**own_files(problem, processes))
            if first:
                targets = _targets(target, op, y.shape[: y.ndim - len(op.y_shape)])
                sources += [] if checkpoint is None else [Location(Path(checkpoint))]
                others = [Location(Path(path)) for path in (picture, state) if path]
                locations.require_distinct(sources, [*targets.values(), *others])
            logger = (
                stack.enter_context(tb.training.CurveLogger(logdir)) if first and logdir else None
            )
        op = op.to(where) if processes.group is None else tb.operators.Share(op.to(where))
        start = time.perf_counter()
        solution = solve(
            op,
            y.to(where),
            weights=None if weights is None else weights.to(where),
            callback=logger,
            progress=first and not quiet,
        )
        seconds = time.perf_counter() - start
    if not first:
        return
    judged = verify and checkpoint is None
    fields = {name: getattr(solution, name) for name in _RESULT + _VERDICTS * judged}
    fields |= {name.replace(".", "_"): z for name, z in getattr(solution, "chosen", {}).items()}
    if processes.group is not None:  # No process looked for them, or has y's shape.
        fields.pop("outliers", None)
    for name, location in targets.items():
        outputs.save(location, name, fields)
    if picture is not None:
        from torchbilinear.cli.plots import plot_solution

        plot_solution(picture, op, solution)
    written = ", ".join(map(str, [*targets.values(), *filter(None, (picture, logdir))]))
    if not quiet:
        print(_summary(op, solution, seconds))
        if checkpoint is None:  # The other findings have had their warnings.
            print(dataclasses.replace(solution, findings=solution.findings & UNWARNED).message)
        if judged:
            print(_verdicts(solution))
        print(f"Wrote {written}.")
    _report_misfits(op, solution.residual, _usable(solution, noise), noise, target)


def _solver(
    checkpoint: str | None,
    config: str | None,
    device: torch.device,
    noise: float,
    verify: bool,
    **settings: Any,
) -> Callable[..., tb.Solution]:
    if (solver := trained_solver(checkpoint, config, device)) is None:
        return functools.partial(tb.solve, noise=noise, verify=verify, **settings)
    for name, value in settings.items():
        if value is not None:
            raise ValueError(f"--{name.replace('_', '-')} cannot change the solver of --checkpoint")
    return checks.instance(solver, str(checkpoint), tb.solvers.Solver)


def _targets(target: Location, op: Operator, batch: tuple[int, ...]) -> dict[str, Location]:
    """Where x goes, and h if that file has no room for it."""
    files.require_fit(target, (*batch, *op.x_shape))
    if outputs.holds_several(target) or is_quadratic(op):
        return {"x": target}
    suffix = ".npy" if outputs.is_picture(target) else target.path.suffix
    beside = locations.destination(target.path.with_name(f"{target.path.stem}_h{suffix}"))
    files.require_fit(beside, (*batch, *op.h_shape))
    return {"x": target, "h": beside}


def _summary(op: Operator, solution: tb.Solution, seconds: float) -> str:
    shapes = " and ".join(
        f"{name} {tuple(getattr(solution, name).shape)}" for name in op.unknown_shapes
    )
    most = "at most " * (solution.residual.numel() > 1)
    return (
        f"{shapes}, {'complex' if solution.x.is_complex() else 'real'}: residual "
        f"{most}{solution.residual.max():.1e} after {solution.iterations.max()} iterations and "
        f"{seconds:.2f} s."
    )


def _verdicts(solution: tb.Solution) -> str:
    def share(marks: Tensor) -> str:
        return f"{marks.sum()} of {marks.numel()}" if marks.ndim else "yes" if marks else "no"

    return (
        f"Trusted: {share(solution.trusted)}. Unique: {share(solution.unique)}. "
        f"At the noise floor: {share(solution.at_noise_floor)}. "
        f"Outliers set aside: {solution.outliers.sum()}."
    )


def _usable(solution: tb.Solution, noise: float) -> Tensor:
    fits = solution.at_noise_floor | (solution.residual <= max(_FIT, NOISE_MARGIN * noise))
    return solution.converged | (fits & (solution.status != tb.Status.DIVERGED))


def _report_misfits(
    op: Operator, residual: Tensor, usable: Tensor, noise: float, target: Location
) -> None:
    advice = (
        "Pass --noise if the data are that noisy, or else check the model and the order of the axes"
        + (", and that y holds intensities, not amplitudes." if op.traits.intensities else ".")
    )
    if not usable.any():
        raise FloatingPointError(
            f"nothing fits the data: the residual is {residual.min():.2g}, and {target} holds the "
            f"best attempt. {advice}"
        )
    poor = ~usable | (residual > max(_FIT, NOISE_MARGIN * noise))
    if poor.any():
        share = f" in {poor.sum()} of {poor.numel()} samples" * (poor.numel() > 1)
        warnings.warn(f"The fit is poor{share}: {residual.max():.2g}. {advice}", stacklevel=1)

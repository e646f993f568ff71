"""Bringing an operator, its measurements and its unknowns to one dtype, device and batch shape."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._inheritance import is_ours
from torchbilinear._tensors import as_tensor, full_precision, gaussian, seeded
from torchbilinear.linalg.module import parts_of, select_samples
from torchbilinear.operators.base import Operator, is_opaque
from torchbilinear.operators.probing import adapted, run_plain, runs_user_code
from torchbilinear.operators.signature import Blocks, dtype_of, is_quadratic, measure, require_field

_LARGE = 1024
"""The factor on an unknown that shows whether an operator saturates. It rounds nothing."""

_LINEAR_WITHIN = 1e-2
"""The relative departure from linearity that is put down to rounding, as in half precision."""


def prepare(op: Any, y: Any, *others: Tensor, read: bool = True) -> tuple[Operator, Tensor]:
    """The operator and y in the widest dtype of all arguments, y with the full batch shape."""
    y = checked_data(op, y)
    dtype = op.working_dtype(y, *others)
    batch = checks.broadcast(y=checks.batch_of(y, op.y_shape, "y"), op=op.batch_shape)
    y = y.to(dtype_of(op, "y", dtype))
    op = adapted(op.for_data(y, dtype, read=read and checks.has_values(y)), dtype)
    return op, y.expand((*batch, *op.y_shape))


def checked_operator(op: Any) -> Operator:
    if not isinstance(op, Operator):
        kinds = "BilinearOperator or QuadraticOperator"
        raise TypeError(f"op must be an instance of {kinds}, got {checks.kind_of(op)}")
    return op


def checked_data(op: Any, y: Any) -> Tensor:
    y = as_tensor(y, "y", checked_operator(op).device)
    checks.batch_of(y, op.y_shape, "y")
    require_field(op, "y", y, "y")
    return y


def unknowns_of(op: Operator, value: Any, name: str) -> dict[str, Any]:
    """The unknowns in a `Solution`, in anything else with `h` and `x`, or in a pair.

    For a quadratic operator, x alone serves too.
    """
    if hasattr(value, "h") and hasattr(value, "x"):
        value = value.h, value.x
    if is_quadratic(op):
        is_pair = isinstance(value, tuple) and len(value) == 2 and not np.isscalar(value[1])
        return {"x": value[1] if is_pair else value}
    if isinstance(value, tuple | list) and len(value) == 2:
        return dict(zip("hx", value, strict=True))
    raise TypeError(f"{name} must be a pair (h, x) or a Solution, got {type(value).__name__}")


def checked_unknowns(op: Operator, value: Any, device: torch.device, name: str) -> Blocks:
    """Those of `unknowns_of` that are not None, as tensors that fit the operator."""
    blocks = {}
    for factor, z in unknowns_of(op, value, name).items():
        if z is not None:
            label = f"{name}'s {factor}"
            blocks[factor] = z = as_tensor(z, label, device)
            checks.batch_of(z, op.unknown_shapes[factor], label)
            require_field(op, factor, z, label)
    if not blocks:
        raise ValueError(f"{name} must give h or x, got None for both")
    return blocks


def select(op: Operator, chosen: Tensor) -> Operator | None:
    """The operator for the chosen samples of a batch; None if its tensors' layout is unknown."""
    if op.batch_shape and any(part.batch_shape for part in opaque_parts(op)):
        return None
    if runs_user_code(op) and _has_undeclared_samples(op):
        return None
    return select_samples(op, chosen) if op.batch_shape else op


def _has_undeclared_samples(op: Operator) -> bool:
    """Whether the operator for one sample still gives a batch, as from a captured tensor."""
    first = torch.zeros(op.batch_shape, dtype=torch.bool, device=op.device)
    first.view(-1)[0] = True
    expected = (1, *op.y_shape) if op.batch_shape else op.y_shape
    try:
        return run_plain(select_samples(op, first))[0] != expected
    except ValueError:
        return True


def check_user_code(op: Operator, dtype: torch.dtype) -> None:
    """Object if solvers would take the operator for another. This reads from the device."""
    if _may_bypass_forward(op):
        blocks, (maps, core) = _random_unknowns(op, dtype), op.factorize(dtype)
        called = op(*blocks.values())
        with full_precision(called.device):
            solved = measure(core, {name: maps[name].forward(z) for name, z in blocks.items()})
        if called.shape != solved.shape or (called - solved).norm() > 1e-3 * solved.norm():
            raise ValueError(
                f"a hook, __call__ or an assigned forward changes this {type(op).__name__}'s "
                "result, and solvers do not run those: override forward in a subclass"
            )
    if runs_user_code(op):
        _warn_if_nonlinear(op, dtype)
        _warn_if_samples_mix(op, dtype)
    for part in opaque_parts(op):
        if (key := ("conjugated", dtype, part.real_h, part.real_x)) not in part._probed:
            part._probed[key] = _conjugated(adapted(part, dtype), dtype)
        for name in part._probed[key]:
            label = f"{type(part).__name__}.forward"
            if is_quadratic(part):
                raise ValueError(
                    f"{label} must give Q(ix) = Q(x) if the operator is declared with "
                    "hermitian=True or intensities=True, and Q(ix) = −Q(x) otherwise"
                )
            checks.warn(
                f"{label} conjugates {name}, so starts and metrics will be wrong. "
                f"Drop the conjugate, and conjugate the solution's {name} instead."
            )


def nonlinear_unknowns(op: Operator, dtype: torch.dtype) -> list[str]:
    """The unknowns in which a user's operator is not linear, or if quadratic not quadratic."""
    if op.traits.degree != 2 or not runs_user_code(op):
        return []
    if (key := ("nonlinear", dtype, op.real_h, op.real_x)) not in op._probed:
        op._probed[key] = _nonlinear(op, dtype)
    return list(op._probed[key])


@torch.no_grad()
def _warn_if_samples_mix(op: Operator, dtype: torch.dtype) -> None:
    if (key := ("mixing", dtype)) not in op._probed:
        first, second = (_random_unknowns(op, dtype, seed) for seed in (0, 1))
        leading = (2, *[1] * len(op.batch_shape))
        both = {n: torch.stack([z, second[n]]).view(*leading, *z.shape) for n, z in first.items()}
        with full_precision(first["x"].device):
            alone, together = measure(op, first), measure(op, both)[0]
        op._probed[key] = bool((together - alone).abs().max() > _LINEAR_WITHIN * alone.abs().max())
    if op._probed[key]:
        checks.warn(
            f"{type(op).__name__}.forward mixes the samples of a batch. Give each roll, sum and "
            "transform its axes, counted from the end."
        )


def _warn_if_nonlinear(op: Operator, dtype: torch.dtype) -> None:
    if names := nonlinear_unknowns(op, dtype):
        expected = "the lifted matrix x xᵀ" if is_quadratic(op) else " and in ".join(names)
        checks.warn(
            f"{type(op).__name__}.forward is not linear in {expected}, which the solvers' steps "
            "and checks rely on. Take any offset or nonlinear response out of it, and undo that on "
            "y instead."
        )


@torch.no_grad()
def _nonlinear(op: Operator, dtype: torch.dtype) -> list[str]:
    first, second = (_random_unknowns(op, dtype, seed) for seed in (0, 1))
    degree = 1 + is_quadratic(op)

    def breaks_the_laws(name: str) -> bool:
        a, b = first[name], second[name]
        at_a, at_b, at_sum, at_difference, at_large = (
            measure(op, first | {name: z}) for z in (a, b, a + b, a - b, -_LARGE * a)
        )
        # The parallelogram law for a quadratic function, and additivity for a linear one.
        gap = (at_sum + at_difference) / 2 - at_a - at_b if degree == 2 else at_sum - at_a - at_b
        gap = gap.abs() + (at_large / (-_LARGE) ** degree - at_a).abs()
        return bool(gap.max() > _LINEAR_WITHIN * at_a.abs().max())

    with full_precision(first["x"].device):
        return [name for name in first if breaks_the_laws(name)]


@torch.no_grad()
def _conjugated(op: Operator, dtype: torch.dtype) -> list[str]:
    blocks = _random_unknowns(op, dtype)
    names = [name for name, z in blocks.items() if z.is_complex()]
    if not names:
        return []
    with full_precision(blocks["x"].device):
        y = measure(op, blocks) * (1 if op.traits.hermitian else -1 if is_quadratic(op) else 1j)
        gaps = [(measure(op, blocks | {n: 1j * blocks[n]}) - y).abs().max() for n in names]
    return [name for name, gap in zip(names, gaps, strict=True) if gap > 0.1 * y.abs().max()]


def _random_unknowns(op: Operator, dtype: torch.dtype, seed: int = 0) -> Blocks:
    generator, device, shapes = seeded(seed), op.device or "cpu", op.unknown_shapes
    return {n: gaussian(s, generator, dtype_of(op, n, dtype), device) for n, s in shapes.items()}


def _may_bypass_forward(op: Operator) -> bool:
    assigned = "forward" in vars(op) and not vars(op).get("same_formula")
    return bool(op._forward_hooks or op._forward_pre_hooks or assigned or not is_ours(op.__call__))


def opaque_parts(op: Operator) -> list[Operator]:
    """The operator and its parts, as far as they are known only through their `forward`."""
    return [part for part in parts_of(op) if isinstance(part, Operator) and is_opaque(part)]

"""Measurements that repeat each other, and so average the noise but add no equation."""

import torch
from torch import Tensor

from torchbilinear._tensors import gaussian, seeded
from torchbilinear.linalg.memo import remembered
from torchbilinear.linalg.vectors import epsilon, flatten
from torchbilinear.operators.base import Operator
from torchbilinear.operators.signature import dtype_of, measure


def distinct_count(op: Operator, like: Tensor, used: Tensor | None = None) -> Tensor:
    """How many of the used measurements (..., M) are neither zero nor multiples of another (...).

    Two measurements are multiples of each other if their ratio is the same for all unknowns, which
    three random draws show. `like` gives the dtype and device of the data.
    """
    order, group = remembered(op, (_groups, like.dtype), lambda: _groups(op, like))
    if used is None:
        return group.amax(-1)
    used, order, group = torch.broadcast_tensors(used, order, group)
    latest = (group * used.gather(-1, order)).cummax(-1).values
    return (latest.diff(prepend=torch.zeros_like(latest[..., :1])) > 0).sum(-1)


def _groups(op: Operator, like: Tensor) -> tuple[Tensor, Tensor]:
    """An order (..., M) that puts multiples side by side, and in it each one's group from 1 on.

    Measurements that are always zero have the group 0.
    """
    generator, batch = seeded(0), (3, *[1] * len(op.batch_shape))
    draws = {
        name: gaussian((*batch, *shape), generator, dtype_of(op, name, like.dtype), like.device)
        for name, shape in op.unknown_shapes.items()
    }
    sizes = flatten(measure(op, draws), len(op.y_shape)).abs().log()
    ratios = sizes[1:] - sizes[0]
    order = ratios[0].argsort()
    ratios = ratios.gather(-1, order.expand_as(ratios))
    same = (ratios.diff(prepend=ratios[..., :1] - 1).abs() < epsilon(ratios) ** 0.5).all(0)
    present = ratios.isfinite().all(0)
    return order, (present & ~same).cumsum(-1) * present

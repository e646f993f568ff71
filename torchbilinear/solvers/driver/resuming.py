"""Keeping the best iterate of a long `solve` in a file."""

import math
import os

import torch

from torchbilinear._state_files import StateFile
from torchbilinear._tensors import seeded
from torchbilinear.initializers.base import random_factor
from torchbilinear.linalg.vectors import flatten, spread
from torchbilinear.operators.base import space_of
from torchbilinear.operators.signature import measure
from torchbilinear.solvers.inputs import Inputs, real_counts
from torchbilinear.solvers.solution import Callback, Iterate, Solution


class Resumable:
    """`inputs` start at what the file holds, if it exists. A call takes note of an iterate."""

    def __init__(self, path: str | os.PathLike[str], inputs: Inputs, then: Callback | None) -> None:
        op, space, self.then = inputs.op, space_of(inputs.op), then
        y = flatten(inputs.y.detach(), len(op.y_shape))
        scale = space.magnitude(y)
        problem = {
            "count of samples": math.prod(y.shape[:-1]),
            "count of measurements": real_counts(inputs)[0],
            "size of y": sum((space.norm(y / scale) * scale).flatten().tolist()),
            "operator or order of y": _overlap(inputs, y / scale),
        } | {f"size of {name}": math.prod(shape) for name, shape in op.unknown_shapes.items()}
        self.file, self.inputs = StateFile(path, problem, space.processes), inputs
        self.best: dict[str, torch.Tensor] = {}
        if saved := self.file.load():
            start = {name: saved[name].to(y.device) for name in op.unknown_shapes}
            self.inputs = inputs._replace(start=start)

    def __call__(self, iterate: Iterate) -> None:
        self.note(iterate)
        if self.then is not None:
            self.then(iterate)

    def note(self, found: Iterate | Solution) -> None:
        """A retry may be worse than what came before it, so each sample keeps its best."""
        new = {name: getattr(found, name).detach() for name in ("h", "x", "residual")}
        if self.best and isinstance(found, Iterate):
            worse = (~(new["residual"] <= self.best["residual"])).unsqueeze(-1)
            new = {
                name: torch.where(spread(worse, z.ndim - worse.ndim + 1), self.best[name], z)
                for name, z in new.items()
            }
        self.best = new
        self.file.save(lambda: new, now=isinstance(found, Solution))


@torch.no_grad()
def _overlap(inputs: Inputs, y: torch.Tensor) -> float:
    """The size of y's inner products with a few seeded measurements, however it is shared out."""
    op, generator, products = inputs.op, seeded(0), []
    for _ in range(4):
        blocks = {n: random_factor(op, n, inputs.y, generator) for n in op.unknown_shapes}
        products.append(space_of(op).dot(flatten(measure(op, blocks), len(op.y_shape)), y))
    return float(torch.cat(products, -1).cpu().double().norm())

"""Running solvers again on some samples of a batch, and keeping one `Solution` for them all."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchbilinear.initializers.base import completed
from torchbilinear.linalg.vectors import spread
from torchbilinear.solvers.inputs import Inputs
from torchbilinear.solvers.solution import Callback, Iterate, Solution


class Subset:
    """The `wanted` samples (...) of a batch, as a batch of their own.

    If all are wanted, that is the batch itself. If the operator cannot be cut, all samples come
    along too, and the others get no budget.
    """

    def __init__(self, inputs: Inputs, wanted: Tensor) -> None:
        self._is_all = bool(wanted.all())
        cut = None if self._is_all else inputs._replace(start=None).select(wanted)
        self.wanted, self._is_cut, self._whole = wanted, cut is not None, inputs
        self.inputs = cut or inputs._replace(start=None)

    @property
    def start(self) -> Any:
        """The caller's start, for these samples."""
        op, y, start = self._whole[:3]
        if not isinstance(start, dict):
            return start
        return {name: self.take(z) for name, z in completed(op, y, start).items()}

    def take(self, whole: Tensor) -> Tensor:
        return whole[self.wanted] if self._is_cut else whole

    def part(self, solution: Solution) -> Solution:
        return Solution(**{name: self.take(field) for name, field in vars(solution).items()})

    def unknowns(self, solution: Solution) -> dict[str, Tensor]:
        return {name: self.take(getattr(solution, name)) for name in self.inputs.op.unknown_shapes}

    def put(self, whole: Tensor, part: Tensor, where: Tensor | None = None) -> Tensor:
        """`whole` with the wanted samples, or those `where` it says, taken from `part`."""
        if self._is_cut:
            part = whole.index_put((self.wanted,), part.to(whole.dtype))
        if where is None and self._is_all:
            return part
        return _where(self.wanted if where is None else where, part, whole)

    def merge(
        self,
        solution: Solution,
        attempt: Solution,
        keep: Tensor | None = None,
        also: tuple[str, ...] = (),
    ) -> Solution:
        """The attempt's result for the samples to `keep`; its steps join the history of all.

        The verdicts stay the solution's, but for those that `also` names.
        """
        kept = self._fields(("h", "x", "status", "residual", *also), solution, attempt, keep)
        before = solution.iterations.unsqueeze(-1)
        after = before + self.put(torch.zeros_like(before), attempt.iterations.unsqueeze(-1))
        appended = attempt.history.new_zeros((*before.shape[:-1], attempt.history.shape[-1]))
        history = torch.cat([solution.history, self.put(appended, attempt.history)], -1)
        k = torch.arange(int(after.max()) + 1, device=history.device)
        index = torch.where(k <= before, k, k - before + solution.history.shape[-1])
        history = history.gather(-1, index.clamp_max(history.shape[-1] - 1))
        history = torch.where(k < after, history, kept["residual"].unsqueeze(-1))
        return dataclasses.replace(solution, **kept, iterations=after.squeeze(-1), history=history)

    def relay(self, callback: Callback | None, solution: Solution) -> Callback | None:
        """A callback for the subset that shows `callback` the whole batch."""

        def show(iterate: Iterate) -> None:
            if callback and iterate.iteration:
                fields = self._fields(("h", "x", "residual"), solution, iterate)
                callback(Iterate(iterate.iteration, **fields))

        return callback and show

    def _fields(self, names: tuple[str, ...], whole: Any, part: Any, where: Any = None) -> Any:
        return {name: self.put(getattr(whole, name), getattr(part, name), where) for name in names}


def restored(solution: Solution, earlier: Solution, wanted: Tensor) -> Solution:
    """The solution with an earlier one's result for the wanted samples (...).

    The iterations in between still count, and stay in the history.
    """
    fields = {
        name: _where(wanted, getattr(earlier, name), field)
        for name, field in vars(solution).items()
        if name not in ("iterations", "history")
    }
    history = solution.history
    ended = torch.arange(history.shape[-1], device=history.device) >= solution.iterations[..., None]
    history = torch.where(ended, fields["residual"].unsqueeze(-1), history)
    return dataclasses.replace(solution, **fields, history=history)


def _where(samples: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    return torch.where(spread(samples.unsqueeze(-1), other.ndim - samples.ndim), chosen, other)

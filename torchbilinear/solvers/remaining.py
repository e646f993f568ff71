"""Dropping finished samples from the batch, so that a step costs only what is left to do."""

from torch import Tensor

from torchbilinear.operators.probing import runs_user_code
from torchbilinear.solvers.problem import Problem
from torchbilinear.solvers.state import State, each_tensor

_KEPT_SHARE, _LEAST_SAVING = 0.7, 2**12
"""A cut costs about a step. It pays once it keeps at most this share of the samples, and drops at
least this many measurements."""


class Remaining:
    """The samples that are still iterated, with their `problem`."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._index: Tensor | None = None
        self._can_cut = True

    def worth_cutting(self, active: int | None, state: State) -> bool:
        residual = state.point.residual
        if active is None or residual.requires_grad or not self._can_cut:
            return False
        kept = active * residual.shape[-1]
        return kept <= min(_KEPT_SHARE * residual.numel(), residual.numel() - _LEAST_SAVING)

    def cut(self, running: Tensor, state: State) -> State:
        """Keep the samples of the whole batch that are `running` (..., 1); return their state."""
        chosen = running.squeeze(-1) if self._index is None else running.flatten()[self._index]
        # A user's code may hold per-sample tensors where nothing can find them.
        inputs = self.problem.inputs
        if runs_user_code(inputs.op) or (part := inputs.select(chosen)) is None:
            self._can_cut = False
            return state
        self.problem, self._index = self.problem.like(part), running.flatten().nonzero()[:, 0]
        return each_tensor(lambda z: z[chosen], state)

    def placed(self, part: Tensor, whole: Tensor) -> Tensor:
        """`whole` (..., k) with the remaining samples taken from `part`."""
        if self._index is None:
            return part
        return whole.flatten(0, -2).index_copy(0, self._index, part).view(whole.shape)

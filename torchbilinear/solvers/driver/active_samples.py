"""Dropping finished samples from the batch, so that a step costs only what is left to do."""

from typing import Any

from torch import Tensor, nn

from torchbilinear._checks import is_latency_bound
from torchbilinear._inheritance import is_ours
from torchbilinear.linalg.module import attributes_of
from torchbilinear.operators.base import space_of
from torchbilinear.solvers.driver.method import Method, needs_last_state
from torchbilinear.solvers.driver.monitor import Monitor
from torchbilinear.solvers.driver.state import State, each_leaf, is_per_sample
from torchbilinear.solvers.objective.scaling import ScaledProblem

_COST, _COST_IF_COPIED = (2**17, 1), (2**15, 3)
"""A cut costs as much as a step on so many measurements, and as so many steps on those that it
keeps. The second is for samples with operators of their own, which are copied."""


class ActiveSamples:
    """The samples that are still iterated, with their `problem`."""

    def __init__(self, method: Method, problem: ScaledProblem) -> None:
        self.method, self.problem, self._wasted = method, problem, 0
        self._index: Tensor | None = None
        self._can_cut = not (needs_last_state(method) or space_of(problem.inputs.op).is_shared)

    def worth_cutting(self, active: int | None, state: State) -> bool:
        """Before each step: whether as much has gone to finished samples as a cut would cost."""
        y = self.problem.objective.y
        if active is None or state.point.residual.requires_grad or not self._can_cut:
            return False
        if (kept := active * y.shape[-1]) == y.numel() or is_latency_bound(y.device, y.numel()):
            return False
        self._wasted += y.numel() - kept
        fixed, steps = _COST_IF_COPIED if self.problem.inputs.op.batch_shape else _COST
        return self._wasted >= fixed + steps * kept

    def cut(self, running: Tensor, state: State) -> State:
        """Keep the samples of the whole batch that are `running` (..., 1); return their state."""
        chosen = running.squeeze(-1) if self._index is None else running.flatten()[self._index]
        inputs, others = self.problem.inputs, attributes_of(self.method) | {"init": None}
        others["memory"] = each_leaf(lambda z: is_per_sample(z, chosen.shape) or z, state.memory)
        part = inputs.select(chosen) if _shared(others) else None
        if part is None:
            self._can_cut = False
            return state
        self.problem, self._wasted = ScaledProblem(part, self.problem.terms), 0
        self._index = running.flatten().nonzero()[:, 0]
        return each_leaf(lambda z: z[chosen] if isinstance(z, Tensor) else z, state)

    def placed(self, z: Tensor, residual: Tensor, monitor: Monitor) -> tuple[Tensor, Tensor]:
        """The monitor's iterate and residual, with these of the active samples."""
        if (index := self._index) is None:
            return z, residual

        def put(part: Tensor, whole: Tensor) -> Tensor:
            return whole.flatten(0, -2).index_copy(0, index, part).view(whole.shape)

        return put(z, monitor.z), put(residual, monitor.residual)


def _shared(value: Any) -> bool:
    """Whether a value surely holds nothing per sample, as a tensor or a user's function might."""
    if isinstance(value, list | tuple | dict):
        return all(map(_shared, value.values() if isinstance(value, dict) else value))
    if isinstance(value, nn.Module):
        return is_ours(value) and _shared(attributes_of(value))
    return value is None or isinstance(value, int | float | str) or is_ours(value)

"""Following a run: which samples go on, their history, and their best iterates."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbilinear._checks import has_values, is_in_memory
from torchbilinear.linalg.vectors import epsilon
from torchbilinear.solvers.driver.stopping import Plateau, Rate, Stopping, stall_tolerance
from torchbilinear.solvers.solution import Status

_BLOW_UP = 1e4
"""Growth of the residual that counts as divergence. It is far enough from overflow that the
sample's gradients are still finite."""

_SLACK = 1.001
"""A residual within this factor of another is no worse."""

_REGULARISED_SLACK = 2
"""A prior may pull away from the data, but not this many times further than zero and the start."""

_QUICK, _DEEPEST = 50, 10
"""After k steps a thorough target is lower by the factor k/_QUICK, but at most by _DEEPEST."""

_FIRST_COUNT = 10
"""A lazy monitor first counts after this step, as few runs end sooner."""


class Monitor:
    """Follows a run. All its flags and numbers have shape (..., 1).

    They are NumPy's where the residual `is_in_memory`, as torch's would cost as much as a step of a
    small problem. `active` counts the running samples. At fixed depth it is None, and no GPU is
    read. A `lazy` monitor counts only when it expects all to have stopped, with the same results.
    """

    def __init__(
        self, z: Tensor, residual: Tensor, invalid: Tensor, stopping: Stopping, *, lazy: bool
    ) -> None:
        self.stopping, self.z, self._best = stopping, z, z
        self._on_host = is_in_memory(residual)
        self._xp: Any = np if self._on_host else torch
        self._stall = stall_tolerance(residual), epsilon(residual)
        # The start of an invalid sample may be infinite, and NumPy would warn of ∞ − ∞.
        self._budget, first = self._own(stopping.budget), self._own(residual)
        first = self._xp.where(first < math.inf, first, math.nan)
        self._history, self._least, self._anchor = [first], first, first
        self._ceiling = self._own(_BLOW_UP * residual.clamp_min(1))
        self._diverged, self._stalled = self._own(invalid), self._own(torch.zeros_like(invalid))
        self._iterations = self._anchored_at = self._own(
            torch.zeros_like(invalid, dtype=torch.long)
        )
        self._running = self._xp.logical_not(self._diverged) & (first > stopping.target)
        self._running = self._running & (self._budget > 0)
        self._settled_for, self._next_count = 0, _FIRST_COUNT if lazy else None
        self.active: int | None = None
        if stopping.tol and has_values(residual):
            self.active = residual.numel() if lazy else int(self._xp.count_nonzero(self._running))

    def _own(self, value: Any) -> Any:
        return value.numpy() if self._on_host and isinstance(value, Tensor) else value

    def _tensor(self, value: Any) -> Tensor:
        return torch.from_numpy(value) if self._on_host else value

    def _surely_all(self, flags: Any) -> bool:
        return self._on_host and 0 not in flags.tobytes()

    def _where(self, flags: Any, new: Tensor, old: Tensor) -> Tensor:
        """Where it can, this also spares a backward pass the old iterates."""
        return new if self._surely_all(flags) else torch.where(self._tensor(flags), new, old)

    @property
    def residual(self) -> Tensor:
        return self._tensor(self._history[-1])

    @property
    def running(self) -> Tensor:
        return self._tensor(self._running)

    @property
    def diverged(self) -> Tensor:
        return self._tensor(self._diverged)

    @property
    def iterations(self) -> Tensor:
        return self._tensor(self._iterations)

    @property
    def history(self) -> Tensor:
        """The residuals (..., steps + 1)."""
        return self._tensor(self._xp.concatenate(self._history, -1))

    def update(self, z: Tensor, residual: Tensor, may_stall: bool) -> Tensor | None:
        """Record a step. Return the samples that it moved, or None for all; the rest are frozen."""
        new, steps = self._own(residual), len(self._history)
        self._iterations = self._iterations + self._running
        moved = self._running & (new <= self._ceiling)
        if not (all_moved := self._surely_all(moved)):
            self._diverged = self._diverged | (self._running ^ moved)
            z = torch.where(self._tensor(moved), z, self.z)
            new = self._xp.where(moved, new, self._history[-1])
        self._history.append(new)
        self.z, self._best = z, self._where(new <= self._least, z, self._best)
        self._least = self._xp.minimum(self._least, new)
        self._settled_for = self._settled_for + 1 if may_stall else 0
        self._running = moved & (new > self._target(steps)) & (self._budget > steps)
        if self.stopping.plateau:
            self._watch_for_plateau(new, steps, self.stopping.plateau)
        if (rate := self.stopping.least_rate) and may_stall and self._settled_for % rate.steps == 0:
            self._running = self._running & self._is_fast(new, steps, rate)
        if self.stopping.patience is not None:
            self._watch_for_stall(new, self.stopping.patience, may_stall)
        if self.active is not None and self._next_count is None:
            self.active = int(self._xp.count_nonzero(self._running))
        elif self.active is not None and steps == self._next_count:
            self._count_and_forecast(new, steps)
        return None if all_moved else self._tensor(moved)

    def _target(self, steps: int) -> float:
        depth = min(max(steps / _QUICK, 1), _DEEPEST) if self.stopping.thorough else 1
        return self.stopping.target / depth

    def _is_fast(self, residual: Any, steps: int, rate: Rate) -> Any:
        fast = residual < rate.factor * self._history[-rate.steps - 1]
        if steps < rate.grace:
            fast = fast | (residual > 0.5)
        # Nothing else would go on with a sample that already counts as converged.
        return fast | (residual <= self.stopping.tol)

    def _watch_for_plateau(self, residual: Any, steps: int, plateau: Plateau) -> None:
        if self._settled_for < (window := max(plateau.steps, int(plateau.share * steps))):
            return
        change = self._history[-window - 1] - residual
        if plateau.may_rise:
            change = self._xp.amax(abs(self._xp.stack(self._history[-window - 1 :]) - residual), 0)
        level = self._running & (change < plateau.change * residual)
        if self._on_host and 1 not in level.tobytes():
            return
        level = level & (residual < plateau.ceiling) & (residual > self.stopping.tol)
        self._stalled, self._running = self._stalled | level, self._running ^ level

    def _watch_for_stall(self, residual: Any, patience: int, may_stall: bool) -> None:
        # A change either way is progress: under a prior or momentum the residual may well rise.
        (share, rounding), where = self._stall, self._xp.where
        least_change = share * self._anchor + rounding if may_stall else -1
        changed = abs(residual - self._anchor) > least_change
        if self._surely_all(changed):
            self._anchor, self._anchored_at = residual, self._iterations
            return
        self._anchor = where(changed, residual, self._anchor)
        self._anchored_at = where(changed, self._iterations, self._anchored_at)
        stalled = self._running & (self._iterations - self._anchored_at >= patience)
        self._stalled, self._running = self._stalled | stalled, self._running ^ stalled

    def _count_and_forecast(self, residual: Tensor, steps: int) -> None:
        """One read for `active`, for the steps that any sample took, and for those still to go."""
        rate = (residual / self._history[-5]).log() / 4
        left = ((self.stopping.target / residual).log() / rate).where(rate < 0, steps / 2)
        numbers = self.running.sum(), self.iterations.max(), left.where(self.running, 0).max()
        self.active, taken, ahead = map(int, torch.stack(numbers).clamp_max(2**24).tolist())
        self._next_count = steps + min(ahead + 2, max(steps // 2, _FIRST_COUNT))
        if not self.active:
            del self._history[taken + 1 :]

    def result(self, *, regularised: bool) -> tuple[Tensor, Tensor]:
        """The iterate to return, and where that is the last one rather than the best.

        Under a penalty or a prior the smallest residual is not the best answer, and at fixed
        depth a layer's output should be its last step's.
        """
        if self.active and self._next_count is not None:
            del self._history[int(self.iterations.max()) + 1 :]
        slack, residual = _REGULARISED_SLACK if regularised else _SLACK, self._history[-1]
        worse_than_nothing = (residual > slack * self._history[0]) & (residual > slack)
        self._diverged = self._diverged | worse_than_nothing
        last = self._xp.logical_not(self._diverged)
        if self.stopping.tol > 0 and not regularised:
            last = last & (residual <= _SLACK * self._least)
        return self._where(last, self.z, self._best), self._tensor(last)

    def status(self, residual: Tensor) -> Tensor:
        """The status, given the residual of the returned iterate, computed afresh."""
        # A sample that met the target only by its carried residual is at the limit of precision.
        stalled = self._stalled | (self._history[-1] <= self.stopping.target)
        where, last = self._xp.where, self._own(residual)
        status = where(stalled, int(Status.STALLED), int(Status.MAX_ITER))
        status = where(last <= self.stopping.tol, int(Status.CONVERGED), status)
        status = where(last < math.inf, status, int(Status.DIVERGED))
        return self._tensor(where(self._diverged, int(Status.DIVERGED), status)).long()

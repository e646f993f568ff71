"""Continuation in the rank and the penalty, for problems near the information limit."""

import dataclasses
from typing import Unpack

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._tensors import gaussian, seeded
from torchbilinear.linalg.vectors import divide, norm, relative, sqrt
from torchbilinear.solvers.base import Options, Solver
from torchbilinear.solvers.conjugate_gradient import conjugate_step, fresh_memory
from torchbilinear.solvers.misfit import Reweighted
from torchbilinear.solvers.objective import Objective, Point
from torchbilinear.solvers.ranked import ranked, strongest
from torchbilinear.solvers.state import State

_FADED = 0.02
"""The share of the penalty from which it drops to zero."""

_EXTRA = 0.3
"""The size of the added pairs, relative to one that would explain the data."""


class Continuation(Solver):
    """Conjugate gradients along a path that avoids most local minima.

    It fits y with Σₖ op(hₖ, xₖ) under the penalty ½λ·Σₖ(‖hₖ‖² + ‖xₖ‖²), which for many pairs is
    the convex nuclear norm. Then it drops the weakest pair, one at a time, lowers λ to zero, and
    ends as `ConjugateGradient`. Until then the measurements have weights 1/(0.3 + |y|/mean|y|).

    Args:
        rank: How many pairs there are at first: the start, and random ones.
        rank_steps: Iterations at each rank above 1. Each costs as many products as there are pairs,
            and the iterate changes only when a pair is dropped.
        fade_steps: Iterations over which λ shrinks.
        strength: λ at first, in the units of `penalty`, to which it is added. From about 1 on
            it shrinks the factors to zero, and the sample ends as `DIVERGED`.
        seed: Picks the random pairs, which are the same for all samples.

    The other arguments are those of `Solver`, but for `fixed`, which leaves no local minima.
    `backward` is "implicit" by default, as the gradient of so long a path is erratic. At fixed
    depth or with a prior it is "unrolled".
    """

    def __init__(
        self,
        max_iter: int = 2000,
        *,
        rank: int = 4,
        rank_steps: int = 60,
        fade_steps: int = 150,
        strength: float = 0.2,
        seed: int = 0,
        **options: Unpack[Options],
    ) -> None:
        if options.get("tol") != 0 and not (options.get("prior_h") or options.get("prior_x")):
            options.setdefault("backward", "implicit")
        super().__init__(max_iter, **options)
        if self.fixed is not None:
            raise ValueError("fixed leaves no local minima to escape: use ConjugateGradient")
        self.rank, self.seed = checks.count(rank, "rank"), checks.count(seed, "seed", 0)
        self.rank_steps = checks.count(rank_steps, "rank_steps")
        self._single_from = (self.rank - 1) * self.rank_steps
        self._free_from = self._single_from + checks.count(fade_steps, "fade_steps")
        if max_iter <= self._free_from:
            raise ValueError(
                f"max_iter must exceed (rank − 1)·rank_steps + fade_steps = {self._free_from}, "
                f"got {max_iter}"
            )
        self.strength = checks.number(strength, "strength", positive=True)

    def _penalty(self, k: int) -> float | Tensor:
        faded = max(k - self._single_from, 0) / (self._free_from - self._single_from)
        return super()._penalty(k) + (self.strength * _FADED**faded if faded < 1 else 0.0)

    def _start(self, objective: Objective, point: Point) -> State:
        weights = relative(1 / (0.3 + relative(objective.y.abs())))
        if self.rank == 1:
            return State(point, (weights, fresh_memory(point), None))
        z = point.z
        size = sqrt(divide(2 * objective.y_norm, objective.op._gain(objective.y)))
        extra = gaussian((self.rank - 1, z.shape[-1]), seeded(self.seed), z.dtype, z.device)
        extra = objective.layout.pack(objective.layout.unpack(extra / norm(extra))).flatten()
        several = ranked(objective, self.rank).evaluate(torch.cat([z, _EXTRA * size * extra], -1))
        return State(point, (weights, fresh_memory(several), several))

    def _step(self, objective: Objective, state: State, k: int) -> State:
        point, (weights, memory, several) = state
        if k < self._free_from and objective.misfit is None:
            objective = dataclasses.replace(objective, misfit=Reweighted(weights))
        if several is None:
            point, memory = conjugate_step(objective, State(point, memory))
            return State(point, (weights, memory, None))
        rank = self.rank - k // self.rank_steps
        wide = ranked(objective, rank)
        several, memory = conjugate_step(wide, State(several, memory))
        if (k + 1) % self.rank_steps:
            return State(point, (weights, memory, several))
        pairs = strongest(objective.op, wide.layout.unpack(several.z), rank - 1)
        z = objective.layout.pack({name: each.select(0, 0) for name, each in pairs.items()})
        point = objective.evaluate(
            objective.admissible(z) if objective.regularisation.proximal else z
        )
        if rank == 2:
            return State(point, (weights, fresh_memory(point), None))
        wide = ranked(objective, rank - 1)
        several = wide.evaluate(wide.layout.pack(pairs))
        return State(point, (weights, fresh_memory(several), several))

    def _frozen(self, moved: Tensor, new: State, old: State) -> State:
        return super()._frozen(moved, new, old) if old.memory[-1] is None else new

    def _separable(self, state: State) -> bool:
        return state.memory[-1] is None and super()._separable(state)

    @property
    def _penalised(self) -> bool:
        return True

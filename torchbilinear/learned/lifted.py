"""The lifted primal-dual method with learned steps."""

from typing import Any, Unpack

import torch
from torch import Tensor, nn

from torchbilinear import _checks as checks
from torchbilinear.solvers import LiftedPrimalDual
from torchbilinear.solvers.base import Options
from torchbilinear.solvers.lifted.base import Memory
from torchbilinear.solvers.objective import Objective


class LearnedPrimalDual(LiftedPrimalDual):
    """`LiftedPrimalDual` at fixed depth and rank, with a learned factor for each layer on each of
    τ, σ, the threshold and θ.

    Args:
        layers: The depth.
        rank: The fixed rank.

    The other arguments are those of `LiftedPrimalDual`.
    """

    def __init__(
        self,
        layers: int = 15,
        *,
        rank: int = 2,
        noise: float = 0.0,
        reweight: float = 0.0,
        lanczos_steps: int = 6,
        **options: Unpack[Options],
    ) -> None:
        options["tol"] = checks.choice(options.get("tol") or 0, "tol", (0,))
        super().__init__(
            checks.count(layers, "layers"),
            max_rank=checks.count(rank, "rank"),
            noise=noise,
            reweight=reweight,
            lanczos_steps=lanczos_steps,
            **options,
        )
        self.log_factors = nn.Parameter(torch.zeros(layers, 4))

    def schedules(self) -> dict[str, Tensor]:
        """What has been learned, by name: one value for each layer."""
        factors = self.log_factors.detach().exp().unbind(1)
        return dict(zip(("tau", "sigma", "threshold", "theta"), factors, strict=True))

    def _steps(self, objective: Objective, memory: Memory, k: int) -> Any:
        factors = self.log_factors.select(0, k).to(memory.size).exp().unbind()
        return tuple(map(torch.mul, factors, super()._steps(objective, memory, k)))

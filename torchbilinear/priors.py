"""Constraints and regularisers, for a solver's `prior_h` and `prior_x`.

Any callable z ↦ z also serves as a prior, and is applied after every step. A `Proximal` prior
steers the steps as well, so that the solver converges to the regularised optimum.
"""

from collections.abc import Callable

from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear.linalg.module import TensorModule

__all__ = ["NonNegative", "Projection", "Proximal"]


class Proximal(TensorModule):
    """A term R(z) added to ½‖op(h, x) − y‖², given by its proximal map."""

    def forward(self, z: Tensor, step: Tensor) -> Tensor:
        """argmin_u step·R(u) + ½‖u − z‖², for a factor z and a step ≥ 0 that broadcasts to it."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(z, step)")


class Projection(Proximal):
    """The constraint z ∈ C, given by the function that projects (..., *shape) onto C."""

    def __init__(self, project: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.project = checks.function(project, "project")

    def forward(self, z: Tensor, step: Tensor | None = None) -> Tensor:
        return self.project(z)


class NonNegative(Proximal):
    """The constraint that z is real and z ≥ 0."""

    def forward(self, z: Tensor, step: Tensor | None = None) -> Tensor:
        return z.real.clamp_min(0).to(z.dtype)

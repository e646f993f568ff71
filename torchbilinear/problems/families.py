"""Random signals with a structure that a prior can learn."""

import math
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from torchbilinear._checks import Shape
from torchbilinear.linalg import Separable
from torchbilinear.linalg.vectors import flatten, unflatten, unit

Family = Literal["smooth", "steps"]
FAMILIES = ("smooth", "steps")

_COSINES, _JUMPS = 8, 4


def structured(family: str, normal: Callable[..., Tensor], batch: Shape, shape: Shape) -> Tensor:
    """Signals (*batch, *shape) with a root mean square of 1."""
    if family == "smooth":
        z = normal(*batch, *[_COSINES] * len(shape))
        k = torch.arange(_COSINES, dtype=z.real.dtype, device=z.device)
        places = (torch.linspace(0, math.pi, n, dtype=k.dtype, device=k.device) for n in shape)
        z = Separable([place.outer(k).cos() for place in places]).forward(z)
    else:
        z = normal(*batch, *[_JUMPS + 1] * len(shape))
        for axis, n in enumerate(shape, -len(shape)):
            edges = n * torch.special.ndtr(normal(*batch, 1, _JUMPS, dtype=z.real.dtype))
            piece = (torch.arange(n, device=z.device).unsqueeze(-1) >= edges).sum(-1)
            piece = piece.reshape(*batch, *(n if i == axis else 1 for i in range(-len(shape), 0)))
            z = z.take_along_dim(piece, axis)
    return unflatten(unit(flatten(z, len(shape))), shape) * math.prod(shape) ** 0.5

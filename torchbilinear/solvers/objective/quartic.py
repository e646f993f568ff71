"""The exact line search: along a line, a bilinear least-squares loss is a quartic."""

from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbilinear._checks import is_in_memory
from torchbilinear.linalg.vectors import divide, is_differentiated


def nearest_minimum(newton: Tensor, a: Tensor, rv: Tensor, uv: Tensor, vv: Tensor) -> Tensor:
    """The first minimiser, going downhill, of ½‖r + t·u + t²·v‖².

    `a` is ⟨u, u⟩, `newton` is the minimiser −⟨r, u⟩/a for v = 0, and the other arguments are the
    inner products that they spell. With t = newton/σ, the derivative vanishes where
    σ³ − bσ² − cσ − d = 0. Unlike the cubic in t, this one stays well scaled as v vanishes: its
    largest root, the one wanted, tends to 1.
    """
    if torch.is_inference_mode_enabled() and is_in_memory(a):
        return torch.from_numpy(_in_numpy(*(z.numpy() for z in (newton, a, rv, uv, vv))))
    b, c, d = _cubic(newton, divide(1, a), rv, uv, vv)
    root = _largest_root(torch, b.detach(), c.detach(), d.detach())
    if is_differentiated(b) or is_differentiated(c):
        # Newton steps from the root carry its derivatives, and avoid the formula's singularities.
        for _ in range(2):
            root = root - divide(((root - b) * root - c) * root - d, (3 * root - 2 * b) * root - c)
    return divide(newton, root)


@np.errstate(all="ignore")
def _in_numpy(newton: Any, a: Any, rv: Any, uv: Any, vv: Any) -> Any:
    """`nearest_minimum` without derivatives. On so few numbers NumPy is several times faster."""
    scale = np.where(a <= 0, 0, 1 / a)
    root = _largest_root(np, *_cubic(newton, scale, rv, uv, vv))
    return np.where(root <= 0, 0, newton / root)


def _cubic(newton: Any, scale: Any, rv: Any, uv: Any, vv: Any) -> tuple[Any, Any, Any]:
    return 1 + 2 * rv * scale, 3 * uv * scale * newton, 2 * vv * scale * newton * newton


def _largest_root(xp: ModuleType, b: Any, c: Any, d: Any) -> Any:
    """The largest real root of σ³ − bσ² − cσ − d by Viète's and Cardano's formulas.

    `xp` is the array library of the coefficients.
    """
    third = b / 3
    q = third * third + c / 3
    r = (third * third + c / 2) * third + d / 2
    discriminant = r * r - q * q * q
    radical = xp.sqrt(abs(discriminant))
    of_three = 2 * xp.sqrt(q) * xp.cos(xp.arctan2(radical, r) / 3)
    cube_root = xp.copysign((abs(r) + radical) ** (1 / 3), r)
    only = cube_root + xp.where(cube_root == 0, 0, q / cube_root)
    return third + xp.where(discriminant < 0, of_three, only)

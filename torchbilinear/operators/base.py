"""What bilinear and quadratic operators share, and all that solvers ask of either."""

import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._checks import Shape
from torchbilinear._tensors import Array, as_tensor, full_precision
from torchbilinear.linalg.inner_products import InnerProduct
from torchbilinear.linalg.maps import Identity, LinearMap
from torchbilinear.linalg.module import TensorModule, tensors
from torchbilinear.operators.ambiguity import Ambiguity, Groups
from torchbilinear.operators.probing import adapted, probe_shapes, runs_user_code

Blocks = dict[str, Tensor]
"""One tensor for each unknown, by its name."""

Curvature = Callable[..., tuple[Tensor, ...]]

Inverse = Callable[[Tensor, Tensor | float], Tensor]
"""(g, λ) ↦ about (JᴴJ + λ)⁻¹g, for one unknown."""


class Factors(NamedTuple):
    """A pair of unknowns: h (..., *h_shape) and x (..., *x_shape).

    For a quadratic operator h is tied to x, so that the lifted matrix is still h xᵀ.
    """

    h: Tensor
    x: Tensor


class Operator(TensorModule):
    """A measurement model: a `BilinearOperator`, or one that is quadratic in x alone."""

    #: Why no data can determine the unknowns, if that is known.
    _undetermined = ""

    def __init__(
        self, shapes: dict[str, Shape], real: dict[str, Any], ambiguity: Ambiguity | None
    ) -> None:
        super().__init__()
        self._shapes = shapes
        self.x_shape: Shape = shapes["x"]
        self.h_shape: Shape = shapes.get("h", self.x_shape)
        self.real_h, self.real_x = real.get("h", False), real["x"]
        self.ambiguity = checks.instance(ambiguity or Ambiguity(), "ambiguity", Ambiguity)
        self.ambiguity._require_fit(self.h_shape, self.x_shape)
        self._probed: tuple[list[torch.Size], Shape, Shape] | None = None
        self._adaptations: dict[Any, tuple[str, ...]] = {}

    def curvature(self, like: Tensor) -> Curvature:
        """A cheap function of the unknowns that estimates the diagonal of JᴴJ for each."""
        raise NotImplementedError

    @property
    def y_shape(self) -> Shape:
        """The shape of one sample's measurements."""
        return self._probe()[1]

    @property
    def batch_shape(self) -> Shape:
        """The leading dimensions of the operator's own tensors; () if all samples share them."""
        return self._probe()[0] if self._is_opaque else super().batch_shape

    def extra_repr(self) -> str:
        return ", ".join(f"{name}_shape={shape}" for name, shape in self._shapes.items())

    # What follows is the package's own protocol between operators, initializers and solvers.

    def _split(self, dtype: torch.dtype) -> tuple[dict[str, LinearMap], "Operator"]:
        """A linear map for each unknown, and the core that takes their results, the features.

        Solvers carry the features from step to step, so the costly part belongs in the maps.
        """
        return {name: Identity(shape) for name, shape in self._shapes.items()}, self

    def _measure(self, blocks: Blocks) -> Tensor:
        return self.forward(*(blocks[name] for name in self._shapes))

    def _differential(self, blocks: Blocks, shifts: Blocks) -> Tensor:
        """J·shifts, for the Jacobian J at `blocks` and shifts of some of the unknowns."""
        raise NotImplementedError

    def _transposed(self, blocks: Blocks, r: Tensor, names: Collection[str]) -> Blocks:
        """The named parts of Jᴴr."""
        raise NotImplementedError

    def _gain(self, like: Tensor) -> Tensor:
        """The root mean square of the measurements' norm over unit unknowns, as (..., 1)."""
        raise NotImplementedError

    def _pair(self, blocks: Blocks) -> Factors:
        """The unknowns as the two factors of the lifted matrix."""
        return Factors(blocks["h"], blocks["x"])

    def _balanced(self, blocks: Blocks) -> Blocks:
        """The equivalent unknowns with ‖h‖ = ‖x‖ in each group."""
        return blocks

    def _nominal_h(self, like: Tensor) -> Tensor | None:
        """A typical h, if the model has one."""
        return None

    def _inverses(self, features: Blocks, dtype: torch.dtype) -> dict[str, Inverse]:
        """Preconditioners that beat `curvature`, for the unknowns that have one."""
        return {}

    def _natural_metric(self) -> InnerProduct | None:
        """An inner product for x under which all its entries act equally on y, if they differ."""
        return None

    @property
    def _pointwise(self) -> bool:
        """Whether each measurement is the product of one entry of h and one of x."""
        return False

    def _energies(self, blocks: Blocks) -> tuple[Tensor, Tensor] | None:
        """|h|² and |x|² at each measurement, if the operator is `_pointwise`."""
        return None

    @property
    def _equalises(self) -> bool:
        return False

    def _equalised(self, y: Tensor) -> tuple["Operator", Tensor]:
        """The operator and y with even rows or a flat spectrum, if it `_equalises`."""
        raise NotImplementedError

    def _for_data(self, y: Tensor, dtype: torch.dtype, *, read: bool) -> Self:
        """The operator, or a copy, to solve for y in this dtype. `read` allows looking at y."""
        return adapted(self, dtype)

    @property
    def _measurements(self) -> int:
        return math.prod(self.y_shape)

    @property
    def _quadratic(self) -> bool:
        """Whether x is the only unknown."""
        return "h" not in self._shapes

    @property
    def _intensities(self) -> bool:
        """Whether the measurements are squared magnitudes."""
        return False

    def _ignores_conjugation(self, like: Tensor) -> bool:
        """Whether x and its conjugate give the same measurements."""
        return False

    @property
    def _is_opaque(self) -> bool:
        """Whether only running `forward` reveals the shapes, as with a user's operator."""
        return type(self).y_shape is Operator.y_shape

    def _groups(self) -> dict[str, Groups]:
        shapes = {"h": self.h_shape, "x": self.x_shape}
        return {name: Groups(self.ambiguity.scale, shape) for name, shape in shapes.items()}

    def _dtype_of(self, name: str, dtype: torch.dtype) -> torch.dtype:
        """The dtype of the unknown, or of the measurements "y", in a problem of this dtype."""
        return dtype.to_real() if getattr(self, f"real_{name}", False) else dtype

    def _require_field(self, name: str, z: Tensor, label: str) -> None:
        if z.is_complex() and not self._dtype_of(name, z.dtype).is_complex:
            raise TypeError(f"{label} must be real, as the operator's {name} is, got {z.dtype}")

    def _probe(self) -> tuple[Shape, Shape]:
        key = [tensor.shape for tensor in tensors(self)]
        if self._probed is None or self._probed[0] != key:
            self._probed = (key, *probe_shapes(self))
        return self._probed[1:]

    def _call(self, **arguments: Array) -> Tensor:
        op, unknowns = self._checked(**arguments)
        with full_precision(unknowns[0].device):
            return super(Operator, op).__call__(*unknowns)

    def _checked(self, **arguments: Array) -> tuple[Self, list[Tensor]]:
        """The operator to run, and h, x or r as tensors of one precision on its device."""
        given, batches, device = {}, {}, self.device
        for name, value in arguments.items():
            tensor = as_tensor(value, name, device)
            shape = self.y_shape if name == "r" else self._shapes[name]
            batches[name], device = checks.batch_of(tensor, shape, name), tensor.device
            given["y" if name == "r" else name] = tensor
        checks.broadcast(**batches, op=() if self._is_opaque else self.batch_shape)
        dtype = self._working_dtype(*given.values())
        op = adapted(self, dtype) if runs_user_code(self) else self
        for label, (name, tensor) in zip(arguments, given.items(), strict=True):
            op._require_field(name, tensor, label)
        return op, [tensor.to(op._dtype_of(name, dtype)) for name, tensor in given.items()]

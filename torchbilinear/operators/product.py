"""The form that nearly every model takes: mix(left(h) ⊙ right(x))."""

import numpy as np
import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._checks import Shape
from torchbilinear.linalg.maps import Identity, LinearMap
from torchbilinear.linalg.vectors import abs2
from torchbilinear.operators.ambiguity import Ambiguity
from torchbilinear.operators.base import Blocks
from torchbilinear.operators.bilinear import BilinearOperator, LiftedAdjoint
from torchbilinear.operators.factored import Factored


class ProductOperator(Factored):
    """y = mix(left(h) ⊙ right(x)), for three linear maps.

    The outputs of `left` and `right` broadcast to `mix.in_shape`; without `mix` their product
    is y. A solver's iteration applies `left`, `right` and their adjoints once each. The other
    arguments are those of `BilinearOperator`.

    >>> from torchbilinear.linalg import Fourier
    >>> dft = Fourier(8)
    >>> circular_convolution = ProductOperator(dft, dft, mix=dft.H)
    >>> circular_convolution.y_shape
    (8,)
    """

    def __init__(
        self,
        left: LinearMap,
        right: LinearMap,
        mix: LinearMap | None = None,
        *,
        real_h: bool = False,
        real_x: bool = False,
        ambiguity: Ambiguity | None = None,
    ) -> None:
        u_shape = checks.instance(left, "left", LinearMap).out_shape
        v_shape = checks.instance(right, "right", LinearMap).out_shape
        try:
            shape = np.broadcast_shapes(u_shape, v_shape)
        except ValueError:
            raise ValueError(
                f"left and right must map to shapes that broadcast, got {u_shape} and {v_shape}"
            ) from None
        mix = Identity(shape) if mix is None else checks.instance(mix, "mix", LinearMap)
        if mix.in_shape != shape:
            raise ValueError(f"mix must map from shape {shape}, got {mix.in_shape}")
        checks.broadcast(left=left.batch_shape, right=right.batch_shape, mix=mix.batch_shape)
        core = _Elementwise(u_shape, v_shape, mix)
        super().__init__(left, core, right, real_h=real_h, real_x=real_x, ambiguity=ambiguity)


class _Elementwise(BilinearOperator):
    """mix(h ⊙ x), where h and x broadcast."""

    def __init__(self, h_shape: Shape, x_shape: Shape, mix: LinearMap) -> None:
        super().__init__(h_shape, x_shape)
        self.mix, self._shape = mix, mix.in_shape

    @property
    def y_shape(self) -> Shape:
        return self.mix.out_shape

    def _align(self, z: Tensor, shape: Shape) -> Tensor:
        """Give z as many dimensions a sample as the product has, behind its batch dimensions."""
        for _ in range(len(self._shape) - len(shape) if z.ndim > len(shape) else 0):
            z = z.unsqueeze(-len(shape) - 1)
        return z

    def _reduce(self, z: Tensor, shape: Shape) -> Tensor:
        """The adjoint of broadcasting a factor of this shape."""
        if shape == self._shape:
            return z
        if shape == self._shape[1:]:
            return z.sum(-len(self._shape))
        batch = z.shape[: z.ndim - len(self._shape)]
        padding = (1,) * (len(self._shape) - len(shape))
        return z.sum_to_size(*batch, *padding, *shape).reshape((*batch, *shape))

    def _product(self, h: Tensor, x: Tensor) -> Tensor:
        return self._align(h, self.h_shape) * self._align(x, self.x_shape)

    def forward(self, h: Tensor, x: Tensor) -> Tensor:
        return self.mix.forward(self._product(h, x))

    def _differential(self, blocks: Blocks, shifts: Blocks) -> Tensor:
        if len(shifts) == 1:
            return self.forward(**blocks | shifts)
        h, dx = self._align(blocks["h"], self.h_shape), self._align(shifts["x"], self.x_shape)
        return self.mix.forward(torch.addcmul(self._product(shifts["h"], blocks["x"]), h, dx))

    @property
    def _pointwise(self) -> bool:
        return isinstance(self.mix, Identity)

    def _energies(self, blocks: Blocks) -> tuple[Tensor, Tensor] | None:
        if not self._pointwise:
            return None
        h, x = torch.broadcast_tensors(
            *(self._align(abs2(blocks[n]), self._shapes[n]) for n in "hx")
        )
        return h, x

    def lifted_adjoint(self, r: Tensor) -> LiftedAdjoint:
        q = self.mix.adjoint(r)
        return LiftedAdjoint(
            lambda x: self._reduce(q * self._align(x, self.x_shape).conj(), self.h_shape),
            lambda h: self._reduce(q * self._align(h, self.h_shape).conj(), self.x_shape),
        )

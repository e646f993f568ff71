"""Finding out by probing what an operator computes, when it defines nothing but `forward`.

`solve` can then run the same methods on it as on a model that declares its structure. What is found
holds only until the operator's tensors change, and passes no gradient to them.
"""

import math

import torch
from torch import Tensor

from torchbilinear._checks import Shape
from torchbilinear._tensors import gaussian, seeded
from torchbilinear.linalg.maps import LinearMap
from torchbilinear.linalg.matrices import Matrix, Reshape
from torchbilinear.linalg.vectors import abs2, divide, epsilon, flatten, norm, unflatten
from torchbilinear.operators.ambiguity import Ambiguity
from torchbilinear.operators.base import Curvature, Operator
from torchbilinear.operators.data import opaque_parts
from torchbilinear.operators.models.equations import BilinearEquations
from torchbilinear.operators.product import ProductOperator
from torchbilinear.operators.signature import Blocks, dtype_of, is_quadratic, measure

_MOST_ENTRIES = 2**24
"""The entries of the largest dense matrices that are read off an operator: 64 MB if real."""

_ROUNDING = 16
"""The machine epsilons by which two ways of computing the same measurements may differ."""


def declares_no_structure(op: Operator) -> bool:
    """Whether the operator, or one that it wraps, leaves its preconditioner to the library."""
    own = ("factorize", "column_energies", "curvature", "preconditioner")
    kinds = [type(part) for part in opaque_parts(op)]
    return bool(kinds) and all(getattr(k, n) is getattr(Operator, n) for k in kinds for n in own)


def as_product(op: Operator, like: Tensor) -> ProductOperator | None:
    """An operator (A·h) ⊙ (B·x) that computes the same, if there is one and it is small enough.

    `like` gives the dtype and the device of the data.
    """
    if is_quadratic(op) or op.traits.degree != 2 or op.traits.hermitian or not op.y_shape:
        return None
    generator, ones = seeded(0), (1,) * len(op.batch_shape)
    draws = {
        name: gaussian(
            (*grid, *ones, *shape), generator, dtype_of(op, name, like.dtype), like.device
        )
        for (name, shape), grid in zip(op.unknown_shapes.items(), [(2, 1), (1, 2)], strict=True)
    }
    table = _measured(op, draws)
    # Each measurement is a product of two numbers if its table for two h and two x has rank one.
    if not _agree(table[0, 0] * table[1, 1], table[0, 1] * table[1, 0]):
        return None
    for build in (_selection, _dense_rows):
        if (model := build(op, draws, table)) and _agree(_measured(model, draws), table):
            model.ambiguity = model.ambiguity if op.ambiguity == Ambiguity() else op.ambiguity
            return model
    return None


def _measured(op: Operator, unknowns: Blocks) -> Tensor:
    return flatten(measure(op, unknowns), len(op.y_shape))


def _agree(one: Tensor, other: Tensor) -> bool:
    size = norm(other)
    return bool(((norm(one - other) <= _ROUNDING * epsilon(size) * size) & (size > 0)).all())


class Gather(LinearMap):
    """y = scale ⊙ x.flatten()[index], for an index and an optional scale of the shape of y."""

    index: Tensor
    scale: Tensor | None

    def __init__(self, in_shape: Shape, index: Tensor, scale: Tensor | None = None) -> None:
        super().__init__(in_shape, index.shape)
        self.index, self.scale = index.flatten(), scale

    def picked(self, x: Tensor) -> Tensor:
        """The entries of x (..., *in_shape) that the index names, unscaled."""
        return unflatten(
            flatten(x, len(self.in_shape)).index_select(-1, self.index), self.out_shape
        )

    def summed(self, y: Tensor) -> Tensor:
        """The adjoint of `picked`."""
        flat = flatten(y, len(self.out_shape))
        total = flat.new_zeros((*flat.shape[:-1], math.prod(self.in_shape)))
        return unflatten(total.index_add_(-1, self.index, flat), self.in_shape)

    def forward(self, x: Tensor) -> Tensor:
        return self.picked(x) if self.scale is None else self.scale * self.picked(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.summed(y if self.scale is None else self.scale.conj() * y)


class Selection(ProductOperator):
    """y[m] = c[m]·h[i[m]]·x[j[m]], as for the gains of a camera that takes shifted frames."""

    left: Gather
    right: Gather

    def __init__(self, left: Gather, right: Gather, *, real_h: bool, real_x: bool) -> None:
        super().__init__(left, right, real_h=real_h, real_x=real_x)
        self.traits = self.traits._replace(well_conditioned=False)

    def column_energies(self, like: Tensor) -> tuple[Tensor, Tensor]:
        ones = (like.real.new_ones(shape) for shape in self.unknown_shapes.values())
        of_h, of_x = self.curvature(like)(*ones)
        root = of_h.sum().sqrt()
        return of_h / root, of_x / root

    def curvature(self, like: Tensor) -> Curvature:
        left, right = self.left, self.right
        weights = 1 if left.scale is None else abs2(left.scale)

        def diagonal(own: Gather, other: Gather, z: Tensor) -> Tensor:
            power = flatten(abs2(z), len(other.in_shape))
            # An entry whose partners are all dark gets no endless step.
            power = unflatten(power.add(power.mean(-1, keepdim=True), alpha=0.01), other.in_shape)
            return own.summed(weights * other.picked(power))

        return lambda h, x: (diagonal(left, right, x), diagonal(right, left, h))


def _selection(op: Operator, draws: Blocks, table: Tensor) -> Selection | None:
    """The operator if each measurement takes one entry of h and one of x, read off three probes."""
    if op.batch_shape:
        return None
    probes, sizes = {}, [math.prod(shape) for shape in op.unknown_shapes.values()]
    for k, (name, draw) in enumerate(draws.items()):
        probe = draw.new_ones(3, sizes[k])
        probe[k + 1] = torch.arange(1, sizes[k] + 1, device=draw.device)
        probes[name] = unflatten(probe, op.unknown_shapes[name])
    scale, *numbered = measure(op, probes)
    indices = [(each / scale).real.nan_to_num(1, 1, 1) - 1 for each in numbered]
    if any(((index - index.round()).abs() > 0.25).any() for index in indices):
        return None
    i, j = (z.round().long().clamp(0, size - 1) for z, size in zip(indices, sizes, strict=True))
    left = Gather(op.h_shape, i, None if (scale == 1).all() else scale)
    return Selection(left, Gather(op.x_shape, j), real_h=op.real_h, real_x=op.real_x)


def _dense_rows(op: Operator, draws: Blocks, table: Tensor) -> BilinearEquations | None:
    """The operator with dense A and B, whose rows its Jacobian shows up to one factor each."""
    sizes = {name: math.prod(shape) for name, shape in op.unknown_shapes.items()}
    if table[0, 0].numel() * sum(sizes.values()) > _MOST_ENTRIES:
        return None
    first, rows, product = {name: draw[0, 0] for name, draw in draws.items()}, {}, 1
    for name, draw in draws.items():
        units = torch.eye(sizes[name], dtype=draw.dtype, device=draw.device)
        units = units.view(-1, *first[name].shape)
        matrix = _measured(op, first | {name: units}).movedim(0, -1).contiguous()
        rows[name] = matrix = divide(matrix, norm(matrix) / sizes[name] ** 0.5)
        flat = flatten(draw, len(op.unknown_shapes[name])).to(matrix.dtype)
        product = product * torch.einsum("...mn,ab...n->ab...m", matrix, flat)
    scale = divide((product.conj() * table).sum((0, 1)), abs2(product).sum((0, 1))).unsqueeze(-1)
    root = scale.abs().sqrt()
    a, b = (
        Matrix(matrix.unflatten(-2, op.y_shape), len(op.y_shape))
        for matrix in (rows["h"] * (scale.sgn() * root), rows["x"] * root)
    )
    left, right = (
        each if each.in_shape == shape else each @ Reshape(shape, each.in_shape)
        for each, shape in ((a, op.h_shape), (b, op.x_shape))
    )
    return BilinearEquations(left, right, real_h=op.real_h, real_x=op.real_x)

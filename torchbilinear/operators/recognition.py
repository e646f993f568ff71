"""Finding out by probing what an operator computes, when it defines nothing but `forward`.

`solve` can then run the same methods on it as on a model that declares its structure. What is found
holds only until the operator's tensors change, and passes no gradient to them.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchbilinear._checks import Shape
from torchbilinear._tensors import gaussian, seeded
from torchbilinear.linalg.maps import LinearMap
from torchbilinear.linalg.matrices import Matrix, Reshape
from torchbilinear.linalg.vectors import abs2, divide, epsilon, flatten, norm, sqrt, unflatten
from torchbilinear.operators.ambiguity import Ambiguity
from torchbilinear.operators.base import Operator
from torchbilinear.operators.data import opaque_parts
from torchbilinear.operators.models.calibration import GainCalibration
from torchbilinear.operators.models.equations import BilinearEquations
from torchbilinear.operators.models.phase_retrieval import PhaseRetrieval
from torchbilinear.operators.models.selection import Gather, Selection
from torchbilinear.operators.signature import Blocks, dtype_of, is_quadratic, measure

_MOST_ENTRIES = 2**21
"""The entries of the largest dense matrices that are read off an operator.

A product with a larger one takes longer than the automatic differentiation that it would replace.
"""

_ROUNDING = 16
"""The machine epsilons by which two ways of computing the same measurements may differ."""

Reader = Callable[[Operator, Blocks, Tensor], Operator | None]
"""Maps an operator, two random draws of each unknown and their measurements to a guess at it."""


def declares_no_structure(op: Operator) -> bool:
    """Whether the operator, or one that it wraps, leaves its preconditioner to the library."""
    own = ("factorize", "column_energies", "curvature", "preconditioner")
    kinds = [type(part) for part in opaque_parts(op)]
    return bool(kinds) and all(getattr(k, n) is getattr(Operator, n) for k in kinds for n in own)


def recognised(op: Operator, like: Tensor) -> Operator | None:
    """A shipped model that computes the same as the operator, if there is one that is small enough.

    The models are (A·h) ⊙ (B·x) with its special cases, and |A·x|². `like` gives the dtype and the
    device of the data.
    """
    if op.traits.degree != 2 or not op.y_shape or is_quadratic(op) != op.traits.intensities:
        return None
    generator, ones = seeded(0), (1,) * len(op.batch_shape)
    draws = {
        name: gaussian(
            (*grid, *ones, *shape), generator, dtype_of(op, name, like.dtype), like.device
        )
        for (name, shape), grid in zip(op.unknown_shapes.items(), [(2, 1), (1, 2)], strict=False)
    }
    table = _measured(op, draws)
    for read in _readers(op, draws, table):
        if (model := read(op, draws, table)) and _agree(_measured(model, draws), table):
            model.ambiguity = model.ambiguity if op.ambiguity == Ambiguity() else op.ambiguity
            model.traits = model.traits._replace(undetermined=op.traits.undetermined)
            return model
    return None


def _readers(op: Operator, draws: Blocks, table: Tensor) -> tuple[Reader, ...]:
    """The readers that may succeed, judged by the few measurements of the draws."""
    if is_quadratic(op):
        amplitudes = _amplitudes(op, draws["x"][:, 0])
        summed = _measured(op, {"x": draws["x"].sum((0, 1))})
        return (_intensities,) if _agree(abs2(amplitudes.sum(0)), summed) else ()
    # Each measurement is a product of two numbers if its table for two h and two x has rank one.
    is_product = _agree(table[0, 0] * table[1, 1], table[0, 1] * table[1, 0])
    return (_selection, _calibration, _equations) if is_product else ()


def _measured(op: Operator, unknowns: Blocks) -> Tensor:
    return flatten(measure(op, unknowns), len(op.y_shape))


def _agree(one: Tensor, other: Tensor) -> bool:
    size = norm(other)
    return bool(((norm(one - other) <= _ROUNDING * epsilon(size) * size) & (size > 0)).all())


def _is_small(op: Operator, table: Tensor) -> bool:
    """Whether dense matrices for all the unknowns have at most `_MOST_ENTRIES`."""
    return table[0, 0].numel() * sum(map(math.prod, op.unknown_shapes.values())) <= _MOST_ENTRIES


def _unit_vectors(draw: Tensor) -> Tensor:
    """The n unit vectors (n, *draw.shape[2:]) of the unknown of which these are the draws."""
    units = torch.eye(draw[0, 0].numel(), dtype=draw.dtype, device=draw.device)
    return units.view(-1, *draw.shape[2:])


def _as_map(matrix: Tensor, in_shape: Shape, out_shape: Shape) -> LinearMap:
    """A matrix (..., M, n) as a map between these shapes."""
    linear = Matrix(matrix.contiguous().unflatten(-2, out_shape), len(out_shape))
    return linear if linear.in_shape == in_shape else linear @ Reshape(in_shape, linear.in_shape)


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


def _calibration(op: Operator, draws: Blocks, table: Tensor) -> GainCalibration | None:
    """The operator if h holds gains along the last axes of y, read off at h = 1."""
    if op.y_shape[1:] != op.h_shape or not _is_small(op, table):
        return None
    columns = _measured(
        op, {"h": torch.ones_like(draws["h"][0, 0]), "x": _unit_vectors(draws["x"])}
    )
    sensing = _as_map(columns.movedim(0, -1), op.x_shape, op.y_shape)
    return GainCalibration(sensing, real_h=op.real_h, real_x=op.real_x)


def _equations(op: Operator, draws: Blocks, table: Tensor) -> BilinearEquations | None:
    """The operator with dense A and B, whose rows its Jacobian shows up to one factor each."""
    if not _is_small(op, table):
        return None
    first, rows = {name: draw[0, 0] for name, draw in draws.items()}, {}
    product = torch.ones_like(table)
    for name, draw in draws.items():
        matrix = _measured(op, first | {name: _unit_vectors(draw)}).movedim(0, -1).contiguous()
        rows[name] = matrix = divide(matrix, norm(matrix) / matrix.shape[-1] ** 0.5)
        flat = flatten(draw, len(op.unknown_shapes[name])).to(matrix.dtype)
        product = product * torch.einsum("...mn,ab...n->ab...m", matrix, flat)
    scale = divide((product.conj() * table).sum((0, 1)), abs2(product).sum((0, 1))).unsqueeze(-1)
    root = scale.abs().sqrt()
    left = _as_map(rows["h"] * (scale.sgn() * root), op.h_shape, op.y_shape)
    right = _as_map(rows["x"] * root, op.x_shape, op.y_shape)
    return BilinearEquations(left, right, real_h=op.real_h, real_x=op.real_x)


def _intensities(op: Operator, draws: Blocks, table: Tensor) -> PhaseRetrieval | None:
    """The operator |A·x|² with a dense A, whose rows are found up to one phase each."""
    if not _is_small(op, table):
        return None
    columns = _amplitudes(op, _unit_vectors(draws["x"]))
    return PhaseRetrieval(_as_map(columns.movedim(0, -1), op.x_shape, op.y_shape), real_x=op.real_x)


def _amplitudes(op: Operator, directions: Tensor) -> Tensor:
    """A·d (n, ..., M) for the directions d (n, ...), if the operator is Q(x) = |A·x|².

    The magnitudes are the roots of Q(d). The phases are relative to those of A·r for one random r,
    and come from Q(r + d) − Q(r) − Q(d) = 2·Re(conj(A·r) ⊙ A·d), and the same for i·d.
    """
    size = directions[0].norm() / math.prod(op.x_shape) ** 0.5
    reference = size * gaussian(op.x_shape, seeded(1), directions.dtype, directions.device)
    powers = _measured(op, {"x": directions})
    both = powers + _measured(op, {"x": reference})
    overlaps = _measured(op, {"x": reference + directions}) - both
    if directions.is_complex():
        overlaps = torch.complex(overlaps, both - _measured(op, {"x": reference + 1j * directions}))
    return sqrt(powers) * overlaps.sgn()

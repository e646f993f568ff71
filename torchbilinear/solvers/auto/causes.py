"""Guessing why a fit is poor, by trying the usual mistakes of the model one at a time."""

import torch
from torch import Tensor

from torchbilinear._checks import Shape
from torchbilinear.linalg import LinearMap
from torchbilinear.linalg.module import with_tensors
from torchbilinear.linalg.vectors import divide, flatten, inner, norm, sqrt, unflatten, unit
from torchbilinear.operators import Wrapper
from torchbilinear.operators.probing import accepts, adapted
from torchbilinear.operators.signature import dtype_of, measure
from torchbilinear.operators.wrappers.dispatch import layers
from torchbilinear.operators.wrappers.weighted import weight_roots
from torchbilinear.solvers import thresholds
from torchbilinear.solvers.auto.first_attempt import first_attempt
from torchbilinear.solvers.auto.retrying import retried
from torchbilinear.solvers.auto.runner import Runner
from torchbilinear.solvers.inputs import Inputs, real_counts
from torchbilinear.solvers.objective.data_term import LossName
from torchbilinear.solvers.solution import Finding, Solution


def causes(inputs: Inputs, solution: Solution) -> Tensor:
    """The `Finding`s (...) that would explain each sample's residual."""
    found, trials = torch.zeros_like(solution.status), {Finding.BACKGROUND: _without_background}
    if inputs.op.traits.intensities:
        trials[Finding.AMPLITUDES] = _from_squares
    best = thresholds.MUCH_BETTER * solution.residual
    for finding, trial in trials.items():
        residual = trial(inputs, solution)
        found, best = found.masked_fill(residual < best, finding), residual.fmin(best)
    if (relaxed := with_complex_factors(inputs)) is not None:
        runner = Runner(relaxed, 2 * thresholds.TRIAL_STEPS, thresholds.EXACT_RESIDUAL, None, None)
        enough = best / extra_freedom(inputs, relaxed)
        residual = retried(runner, first_attempt(runner), enough / thresholds.NOISE_MARGIN).residual
        found = found.masked_fill(residual < enough, Finding.COMPLEX)
    return found


def _attempt(inputs: Inputs, loss: LossName = None) -> Solution:
    return first_attempt(
        Runner(inputs, thresholds.TRIAL_STEPS, thresholds.EXACT_RESIDUAL, loss, None)
    )


def _from_squares(inputs: Inputs, solution: Solution) -> Tensor:
    """The residual on y of the root of a fit to y²."""
    op, root = inputs.op, weight_roots(inputs.op, inputs.y)
    y = flatten(inputs.y, len(op.y_shape))
    y = divide(y, y.abs().amax(-1, keepdim=True))
    squares = unflatten(divide(y * y.abs(), root), op.y_shape)
    q = flatten(measure(op, vars(_attempt(inputs._replace(y=squares)))), len(op.y_shape))
    return divide(norm(sqrt(q * root) - y), norm(y)).squeeze(-1)


def _without_background(inputs: Inputs, solution: Solution) -> Tensor:
    """The residual of a fit that leaves a constant free."""
    op, shape = inputs.op, inputs.op.y_shape
    y, root = flatten(inputs.y, len(shape)), weight_roots(op, inputs.y)
    centring = _Centring(unit(root.expand(*root.shape[:-1], y.shape[-1])), shape)
    centred = centring.forward(inputs.y)
    shifted = centred
    if op.traits.intensities:  # The darkest measurement is little more than the background.
        darkest = torch.where(root > 0, divide(y, root), torch.inf).amin(-1, keepdim=True)
        shifted = unflatten(y - darkest * root, shape)
    start = _attempt(inputs._replace(y=shifted))
    blocks = {name: getattr(start, name) for name in op.unknown_shapes}
    free = inputs._replace(op=Wrapper(op, output_map=centring), y=centred, start=blocks)
    share = divide(norm(flatten(centred, len(shape))), norm(y)).squeeze(-1)
    return _attempt(free, "squares").residual * share


class _Centring(LinearMap):
    """Removes the part along a unit vector (..., M)."""

    along: Tensor

    def __init__(self, along: Tensor, shape: Shape) -> None:
        super().__init__(shape, shape)
        self.register_tensor("along", along, 1)

    def forward(self, x: Tensor) -> Tensor:
        flat = flatten(x, len(self.in_shape))
        return unflatten(flat - self.along * inner(self.along, flat), self.in_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y)


def with_complex_factors(inputs: Inputs) -> Inputs | None:
    """The inputs with all factors complex; None unless that is a new problem that y settles."""
    dtype = inputs.y.dtype
    if not (dtype.is_complex or inputs.op.traits.hermitian):
        return None
    op = with_tensors(inputs.op, lambda _, __, tensor: tensor)
    before = [dtype_of(op, name, dtype) for name in op.unknown_shapes]
    for layer in layers(op):
        layer.real_h = layer.real_x = False
    op = adapted(op, dtype)
    if [dtype_of(op, name, dtype) for name in op.unknown_shapes] == before:
        return None
    relaxed = inputs._replace(op=op, start=None)
    measurements, unknowns = real_counts(relaxed)
    return (
        relaxed
        if measurements >= thresholds.REDUNDANCY_TO_KEEP * unknowns and accepts(op, dtype)
        else None
    )


def extra_freedom(inputs: Inputs, relaxed: Inputs) -> float:
    """The factor by which the relaxed problem's residual is smaller on noise alone."""
    (measurements, unknowns), more = real_counts(inputs), real_counts(relaxed)[1]
    return ((measurements - unknowns) / (measurements - more)) ** 0.5

"""The shipped models' own retries. No other file of the solvers names a model."""

from collections.abc import Iterator

from torch import Tensor

from torchbilinear._inheritance import computes_as
from torchbilinear.initializers import CrossRelations, Initializer, SelfCalibration, SquareRoot
from torchbilinear.operators import Factors, GainCalibration, Operator, Quadratic
from torchbilinear.operators.models.circulant import SpectrallyWhitened
from torchbilinear.operators.models.convolution import BlindConvolution, Convolution
from torchbilinear.operators.models.selection import Selection
from torchbilinear.operators.signature import balanced, dtype_of
from torchbilinear.solvers import thresholds
from torchbilinear.solvers.auto.retries import Retry, register_retries
from torchbilinear.solvers.base import run
from torchbilinear.solvers.inputs import read_inputs
from torchbilinear.solvers.methods.conjugate_gradient import ConjugateGradient
from torchbilinear.solvers.schedules import Geometric


@register_retries(GainCalibration)
def _calibration(op: GainCalibration) -> Iterator[Retry]:
    if computes_as(op, GainCalibration):
        yield Retry(SelfCalibration(), escapes_minima=True)


@register_retries(BlindConvolution)
@register_retries(Quadratic)
def _convolution(op: Operator) -> Iterator[Retry]:
    if CrossRelations.suits(op):
        yield Retry(CrossRelations(), escapes_minima=True, first=True)
    if SquareRoot.suits(op):
        yield Retry(SquareRoot(), escapes_minima=True)
    if computes_as(op.op if computes_as(op, Quadratic) else op, BlindConvolution):
        yield Retry(Equalised())


@register_retries(Selection)
def _selection(op: Selection) -> Iterator[Retry]:
    yield Retry(_from_equal_gains, first=True)


def _from_equal_gains(op: Selection, y: Tensor) -> Factors:
    """A few rounds of alternating least squares from h = 1, each of which has a closed form.

    Each unknown meets few measurements, so a spectral start would be concentrated on a few of them.
    """
    h = y.new_ones(op.h_shape, dtype=dtype_of(op, "h", y.dtype))
    h, x = op.alternated(y, h, thresholds.ALTERNATIONS)
    return balanced(op, {"h": h, "x": x})


class Equalised(Initializer):
    """The solution for a convolution's data, filtered to a flat spectrum.

    Otherwise a few low frequencies hold most of the energy, and many wrong pairs fit.
    """

    operator_class = Operator

    def guess(self, op: Operator, y: Tensor) -> Factors:
        model = next(each for each in op.modules() if isinstance(each, Convolution))
        white = SpectrallyWhitened(op, model.spectrum_of_y(not y.is_complex()), y)
        solver = ConjugateGradient(400, penalty=Geometric(0.6, 0.9, cutoff=1e-5))
        solution = run(solver, read_inputs(white, white.mapped(y), None, None, strict=False))
        return Factors(solution.h, solution.x)

"""Reflections between the measured magnitudes and the constraints, for Fourier phase retrieval."""

from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear.linalg.inner_products import laplacian_spectrum
from torchbilinear.linalg.vectors import abs2, divide, flatten, norm, sqrt, unflatten
from torchbilinear.operators.base import require_whole
from torchbilinear.operators.wrappers.weighted import unweighted, weight_roots
from torchbilinear.solvers.base import Objective, Options, Point, Solver, State
from torchbilinear.solvers.driver.state import where
from torchbilinear.solvers.methods.message_passing import measures_intensities
from torchbilinear.solvers.objective.choosing import with_chosen_priors

_PATCHING, _REFLECTING, _SETTLING = 50, 60, 50
"""The iterations of the three parts of a round."""

_PATCHING_BETA = 0.9
"""β while measurements are left out, when there is less to hold the iterate in place."""

_PATCH_SHARES = (0.25, 0.4, 0.15, 0.5)
"""The share of the measurements that each round leaves out, in turn."""

_PATCH_WIDTHS = (2.0, 3.0, 1.5)
"""The deviations, in pixels, over which the rounds average the misfit to find the worst regions."""


class _Memory(NamedTuple):
    """What `Reflections` keeps between iterations.

    Attributes:
        amplitude, seen: The measured magnitudes (..., M), and which of them have a weight.
        inverse: One over the squared norm of each column of A.
        used: The magnitudes (..., M) that the current round enforces at first.
        wave: The iterate w (..., M).
        best: The best result of a round so far.
    """

    amplitude: Tensor
    seen: Tensor
    inverse: Tensor
    used: Tensor
    wave: Tensor
    best: Point


class Reflections(Solver):
    """Phase retrieval from y = |A·x|², for a Fourier transform A and constraints such as a support.

    With M the projection of a wave w onto the measured magnitudes, and C that onto the waves A·x of
    the x that meet the priors, an iteration is w ← β·(w + C(2·M(w) − w) − M(w)) + (1 − β)·M(w).
    These are the relaxed averaged alternating reflections (RAAR) of Luke (2005). For β = 1 and a
    support they are Fienup's hybrid input-output method (1982).

    They run in rounds of 160 iterations, each from the best result so far. A round first leaves
    out the regions of y that fit worst, which removes stripes (Fienup and Wackerman, 1986), and
    ends with accelerated projections w ← C(M(w)), which settle on noisy data.

    Args:
        beta: Above 0 and at most 1.

    The other arguments are those of `Solver`. The columns of A must be orthogonal, as those of
    `MaskedFourier` are. Weights count only as zero or not, and no sample stalls.

    >>> import torch
    >>> import torchbilinear as tb
    >>> x = torch.zeros(16, 16)
    >>> x[:5, :6] = torch.rand(5, 6, generator=torch.Generator().manual_seed(0)).tril(2)
    >>> op = tb.operators.MaskedFourier(torch.ones(1, 16, 16))
    >>> solver = Reflections(prior_x=[tb.priors.Support(x > 0), tb.priors.NonNegative()])
    >>> bool(tb.metrics.relative_error(op, solver(op, op(x)), x) < 0.01)
    True
    """

    handles_priors = True

    def __init__(
        self, max_iter: int = 1280, *, beta: float = 0.98, **options: Unpack[Options]
    ) -> None:
        options.setdefault("patience", None)
        super().__init__(max_iter, **options)
        self.beta = checks.number(beta, "beta", positive=True)
        if beta > 1:
            raise ValueError(f"beta must be at most 1, got {beta}")

    def init_state(self, objective: Objective, point: Point) -> State:
        op, y = objective.op, objective.y
        require_whole(op, "Reflections")
        if not measures_intensities(op, y.dtype):
            name = type(unweighted(op)).__name__
            raise TypeError(f"op must measure the intensities of a linear map, got {name}")
        root = weight_roots(op, y)
        amplitude, seen = sqrt(divide(y, root)), (root > 0).expand_as(y)
        energies = objective.residuals.maps["x"].column_energies(point.z)
        inverse = divide(1, energies).expand_as(objective.unpack(point.z)["x"])
        return State(point, _Memory(amplitude, seen, inverse, seen, _wave(objective, point), point))

    def update(self, objective: Objective, state: State, k: int) -> State:
        # The rounds are counted back from the last iteration, so that the last round is whole.
        memory, length = state.memory, _PATCHING + _REFLECTING + _SETTLING
        left, place = divmod(k - self.max_iter, length)
        if place == 0 and k:
            memory = _patched(objective, memory, -left)
        wave, settled = memory.wave, place - _PATCHING - _REFLECTING
        if place == _PATCHING or settled == 0:
            wave = _wave(objective, state.point)
        fitted = (memory.amplitude * wave.sgn()).where(
            memory.used if place < _PATCHING else memory.seen, wave
        )
        target = unflatten(fitted if settled >= 0 else 2 * fitted - wave, objective.op.y_shape)
        z = objective.pack({"x": memory.inverse * objective.residuals.maps["x"].adjoint(target)})
        regularisation = with_chosen_priors(objective, state.point, k).regularisation
        new = _wave(objective, point := objective.evaluate(regularisation.apply_priors(z, k + 1)))
        if settled >= 0:
            wave = _wave(objective, state.point).lerp(new, 1 + settled / (settled + 3))
        else:
            wave = fitted.lerp(
                wave + new - fitted, _PATCHING_BETA if place < _PATCHING else self.beta
            )
        if place < length - 1:
            return State(point, memory._replace(wave=wave))
        misfits = (norm(_misfit(objective, memory, each)) for each in (point, memory.best))
        point = where(torch.lt(*misfits), point, memory.best)
        return State(point, memory._replace(wave=wave, best=point))


def _wave(objective: Objective, point: Point) -> Tensor:
    return flatten(point.features["x"], len(objective.op.y_shape))


def _misfit(objective: Objective, memory: _Memory, point: Point) -> Tensor:
    return memory.seen * (sqrt(abs2(_wave(objective, point))) - memory.amplitude)


def _patched(objective: Objective, memory: _Memory, turn: int) -> _Memory:
    """The memory for a new round: the best wave, without the regions of y that it fits worst."""
    shape, dims = objective.op.y_shape, list(range(-len(objective.op.x_shape), 0))
    errors = unflatten(abs2(_misfit(objective, memory, memory.best)).detach(), shape)
    share, width = (each[turn % len(each)] for each in (_PATCH_SHARES, _PATCH_WIDTHS))
    response = torch.exp(-(width**2) / 2 * laplacian_spectrum(shape[dims[0] :], errors))
    errors = torch.fft.ifftn(response * torch.fft.fftn(errors, dim=dims), dim=dims).real
    errors = flatten(errors, len(shape))
    good = errors <= errors.sort().values.narrow(-1, int((1 - share) * errors.shape[-1]), 1)
    return memory._replace(used=memory.seen & good, wave=good * _wave(objective, memory.best))

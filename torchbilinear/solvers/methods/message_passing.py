"""Approximate message passing, for intensities and for products of two linear forms."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear.linalg.maps import Identity, LinearMap
from torchbilinear.linalg.matrices import Matrix, multiply
from torchbilinear.linalg.memo import remembered
from torchbilinear.linalg.vectors import abs2, divide, epsilon, flatten, norm, sqrt, unflatten
from torchbilinear.operators.base import Operator, factorized, is_opaque, require_whole, space_of
from torchbilinear.operators.product import Elementwise
from torchbilinear.operators.wrappers.weighted import unweighted, weight_roots
from torchbilinear.priors import Sparse
from torchbilinear.priors.applying import Prior
from torchbilinear.solvers.base import Backward, Objective, Point, Solver, State
from torchbilinear.solvers.methods.channels import given_the_magnitude, given_the_product

_KEPT_WEIGHT = 0.3
"""Under the robust loss, a measurement of this weight or more counts in full."""

_CORRELATION = 0.5
"""The correlation with the truth that the start is taken to have."""

_DAMPING, _SPARSE_DAMPING = 0.7, 0.25
"""The default share of each update, without a sparse factor and with one."""

_LEAST_PRECISION = 0.3
"""No entry's own precision is taken to be under this share of the mean one."""

_MEASUREMENTS_PER_ENTRY = 24
"""A sparse factor is first taken to have one entry that is not zero for this many measurements."""

_LEARNS_FROM = 80
"""The iteration from which the share of those entries is learned. Earlier, it would only drift."""


class _Messages(NamedTuple):
    """What is known of one factor, in units in which its entries and features have the variance 1.

    Attributes:
        unit: The size (..., n) of each entry in the solver's units.
        s: The features' scaled residual (..., M), as in the papers.
        mean: The damped estimate (..., n).
        variance: Of the features, (..., 1) or each its own (..., M).
        precision: The damped precision, (..., 1) or (..., n), with which the data show each entry.
        share: Of the entries (..., 1) that are not zero.
    """

    unit: Tensor
    s: Tensor
    mean: Tensor
    variance: Tensor
    precision: Tensor
    share: Tensor


class MessagePassing(Solver):
    """Recovery from the fewest measurements, for matrices of independent random entries.

    It solves y = |A·x|², and with a sparse factor also y = (A·h) ⊙ (B·x). This is generalised
    approximate message passing (GAMP; Rangan, 2011) in the form of Schniter and Rangan (2015), for
    exact y. It treats matrix·x as normal around an estimate p with a variance V, and steps towards
    its mean given y. A large V smooths the local minima away, and V shrinks as the fit improves.
    With noisy data, pass its result to `ConjugateGradient`. The entries need a mean of zero and one
    variance. For other matrices and for `MaskedFourier` it may diverge where that succeeds.

    Args:
        damping: The share of each update that is taken, above 0 and at most 1. By default it is
            0.7, or 0.25 with a sparse factor.
        prior_h, prior_x: A factor is taken to be normal. With `tb.priors.Sparse` most entries are
            zero, and without a count their share is learned by expectation maximisation (Vila and
            Schniter, 2013). Other constraints are applied to the result only.

    The other arguments are those of `Solver`. Weights count only as zero or not. `backward` is
    "implicit" by default, as the gradient of so long a path is erratic; at fixed depth, "unrolled".

    >>> import torchbilinear as tb
    >>> op, y, h, x = tb.problems.phase_retrieval(32, 128)
    >>> solution = MessagePassing()(op, y)
    >>> bool(tb.metrics.relative_error(op, solution, h, x) < 1e-3)
    True
    """

    handles_priors = True

    def __init__(
        self,
        max_iter: int = 1000,
        *,
        damping: float | None = None,
        tol: float | None = None,
        patience: int | None = 10,
        init: Callable[..., Any] | None = None,
        backward: Backward | None = None,
        loss: Literal["robust"] | None = None,
        prior_h: Prior | None = None,
        prior_x: Prior | None = None,
    ) -> None:
        backward = backward or ("unrolled" if tol == 0 else "implicit")
        patience = None if prior_h or prior_x else patience  # A sparse start lingers near zero.
        options: Any = {"tol": tol, "patience": patience, "init": init, "backward": backward}
        options |= {"prior_h": prior_h, "prior_x": prior_x}
        super().__init__(max_iter, loss=checks.choice(loss, "loss", (None, "robust")), **options)
        self.damping = None if damping is None else checks.number(damping, "damping", positive=True)
        if (damping or 0) > 1:
            raise ValueError(f"damping must be at most 1, got {damping}")

    def init_state(self, objective: Objective, point: Point) -> State:
        op, y, residuals = objective.op, objective.y, objective.residuals
        require_whole(op, "MessagePassing")
        sparse = _sparse_priors(objective)
        if not (measures_intensities(op, y.dtype) or (sparse and measures_products(op, y.dtype))):
            raise TypeError(
                "op must measure the intensities of a linear map, or with a Sparse prior the "
                f"products of two, got {type(unweighted(op)).__name__}"
            )
        root = weight_roots(op, y)
        y, seen = divide(y, root), (root > 0).to(y.real.dtype).expand_as(y)
        count = seen.sum(-1, keepdim=True)
        # In these units the features have the variance 1 if the factors have.
        if op.traits.intensities:
            level = divide(y.relu().sum(-1, keepdim=True), count)
            data = sqrt(divide(residuals.y, root * level))
        else:
            level = divide(norm(y), sqrt(count))
            data = divide(residuals.y, root * level)
        blocks, messages = objective.unpack(point.z), {}
        for name, z in blocks.items():
            ndim = len(op.unknown_shapes[name])
            energies = flatten(residuals.maps[name].column_energies(z).expand_as(z), ndim)
            z, size = flatten(z, ndim), energies.shape[-1]
            unit = sqrt(divide(level * y.shape[-1], energies * size))
            z = _CORRELATION * divide(z, unit)
            if not op.traits.intensities:  # The start's scale of h against x is arbitrary.
                z = _CORRELATION * size**0.5 * divide(z, norm(z))
            s = torch.zeros_like(flatten(point.features[name], len(op.y_shape)))
            variance = (1 - _CORRELATION**2) * torch.ones_like(level)
            share = _first_share(sparse.get(name), count, size)
            messages[name] = _Messages(unit, s, z, variance, 0 * level, share)
        point = self._point(objective, messages, {n: each.mean for n, each in messages.items()})
        return State(point, ((data, seen, sqrt(level)), messages))

    def update(self, objective: Objective, state: State, k: int) -> State:
        point, ((data, seen, feature_unit), messages) = state
        op, sparse = objective.op, _sparse_priors(objective)
        damping = self.damping or (_SPARSE_DAMPING if sparse else _DAMPING)
        if (weights := objective.data_term.weights) is not None:
            seen = seen * (weights / _KEPT_WEIGHT).clamp_max(1) ** 2
        beliefs = []
        for name, old in messages.items():
            features = divide(flatten(point.features[name], len(op.y_shape)), feature_unit)
            beliefs.append((features - old.variance * old.s, old.variance))  # Onsager's correction.
        channel: Any = given_the_magnitude if op.traits.intensities else given_the_product
        new, estimates, posteriors = {}, {}, channel(data, *beliefs)
        for (name, old), (p, variance), (mean, spread) in zip(
            messages.items(), beliefs, posteriors, strict=True
        ):
            linear, ndim = objective.residuals.maps[name], len(op.unknown_shapes[name])
            powers = _squared_entries(linear) if name in sparse else None
            gain = divide(old.unit, feature_unit)
            s = old.s.lerp(seen * (mean - p) / variance, damping)
            precision = _precision(seen * (1 - spread / variance) / variance, seen, gain, powers)
            precision = old.precision.lerp(precision, damping) if sparse and k else precision
            z = divide(flatten(objective.unpack(point.z)[name], ndim), old.unit)
            back = flatten(linear.adjoint(unflatten(s, op.y_shape)), ndim)
            damped = old.mean.lerp(z, damping)
            # A real factor is seen by both parts of a complex measurement.
            parts = 2 if p.is_complex() and not z.is_complex() else 1
            pull = parts * (gain * (back if z.is_complex() else back.real) + precision * damped)
            estimates[name], of_entries, share = _posterior(
                pull, parts * precision, old.share, name in sparse
            )
            of_features = (
                of_entries.mean(-1, keepdim=True)
                if powers is None
                else multiply(gain**2 * of_entries, powers.mT)
            )
            variance = variance.lerp(of_features, damping).clamp_min(epsilon(p) ** 2)
            learns = name in sparse and sparse[name].count is None and k >= _LEARNS_FROM
            new[name] = _Messages(
                old.unit, s, damped, variance, precision, share if learns else old.share
            )
        return State(self._point(objective, new, estimates), (state.memory[0], new))

    @staticmethod
    def _point(
        objective: Objective, messages: dict[str, _Messages], estimates: dict[str, Tensor]
    ) -> Point:
        shapes = objective.op.unknown_shapes
        blocks = {n: unflatten(messages[n].unit * z, shapes[n]) for n, z in estimates.items()}
        return objective.evaluate(objective.pack(blocks))


def _squared_entries(linear: LinearMap) -> Tensor | None:
    """|A|² (..., M, n) if the map is a dense matrix A.

    With it each entry gets a precision of its own, which shows the large entries of a sparse factor
    from the first step on. That doubles the share of starts that succeed.
    """
    if type(linear) is not Matrix:
        return None
    rows = linear.matrix.flatten(-len(linear.out_shape) - 1, -2)
    return remembered(linear, _squared_entries, lambda: abs2(rows))


def _precision(information: Tensor, seen: Tensor, gain: Tensor, powers: Tensor | None) -> Tensor:
    """The precision of a factor's entries, given the information (..., M) in each measurement."""
    mean = (
        information.sum(-1, keepdim=True).maximum(0.01 * seen.sum(-1, keepdim=True))
        / gain.shape[-1]
    )
    if powers is None:
        return mean
    return (gain**2 * multiply(information, powers)).maximum(_LEAST_PRECISION * mean)


def _sparse_priors(objective: Objective) -> dict[str, Sparse]:
    priors = objective.regularisation.priors
    return {n: term for n in priors for term in priors[n].members if isinstance(term, Sparse)}


def _first_share(prior: Sparse | None, count: Tensor, size: int) -> Tensor:
    """The share (..., 1) of a factor's entries that are not zero, before any is learned."""
    if prior is None:
        return torch.ones_like(count)
    if prior.count is None:
        return (count / (_MEASUREMENTS_PER_ENTRY * size)).clamp(1 / size, 0.3)
    known = prior.count.view_as(count) if isinstance(prior.count, Tensor) else prior.count
    return (torch.ones_like(count) * known / size).clamp_max(0.99)


def _posterior(
    pull: Tensor, precision: Tensor, share: Tensor, sparse: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The entries' means and variances, and the share that is not zero.

    Each is measured as pull/precision with the variance 1/precision. Beforehand it is zero, or with
    the chance `share` normal with the variance 1/share.
    """
    variance = 1 / (share + precision)
    mean = variance * pull
    if not sparse:
        return mean, variance, share
    evidence = (1 + pull.is_complex()) / 2 * (abs2(pull) * variance + (share * variance).log())
    active = torch.sigmoid(share.logit() + evidence)
    total = active * (variance + (1 - active) * abs2(mean))
    return active * mean, total, active.mean(-1, keepdim=True).clamp(1 / pull.shape[-1], 0.5)


def measures_intensities(op: Operator, dtype: torch.dtype) -> bool:
    """Whether each measurement is the squared magnitude of one feature, up to a weight."""
    if op.traits.degree > 2 or space_of(op).is_shared:
        return False
    core = unweighted(op).factorize(dtype)[1]
    return op.traits.intensities and core.x_shape == op.y_shape and not is_opaque(core)


def measures_products(op: Operator, dtype: torch.dtype) -> bool:
    """Whether each measurement is the product of one feature of h and one of x, up to a weight."""
    if space_of(op).is_shared:
        return False
    core = factorized(unweighted(op), dtype)[1]
    return type(core) is Elementwise and type(core.mix) is Identity and core.h_shape == core.x_shape

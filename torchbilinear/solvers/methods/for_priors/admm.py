"""The alternating direction method of multipliers, for priors that act through linear maps."""

import math
from collections.abc import Callable
from typing import NamedTuple, Unpack

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from torchbilinear import _checks as checks
from torchbilinear.linalg.krylov import conjugate_gradient
from torchbilinear.linalg.vectors import divide, dot, epsilon, norm, spread
from torchbilinear.operators.signature import dtype_of
from torchbilinear.priors import Proximal
from torchbilinear.priors.applying import all_proximal
from torchbilinear.solvers.base import Objective, Options, Point, Solver, State
from torchbilinear.solvers.objective.choosing import with_chosen_priors
from torchbilinear.solvers.objective.objective import misfit

_FIRST_COUPLING = 0.2
"""ρ at first, relative to the factor's mean curvature. It suits half as many rows as unknowns."""

_COUPLINGS = (1e-3, 30)
"""The limits of ρ in those units, which an idle prior or a zero copy would otherwise push apart."""

_CURVATURE_MEMORY = 0.95
"""The least ratio of that unit to its value an iteration earlier.

A large weight shrinks x towards 0, and with it the curvature of h. If ρ fell as fast, the
multiplier of h would throw the iterate far away.
"""

_RELAXATION = 1.6
"""The over-relaxation, for which Boyd and others (2011) recommend 1.5 to 1.8."""

_REBALANCE_EVERY = 4
"""The iterations between two changes of ρ, each by at most a factor of 2."""

_IMBALANCE = 3
"""The ratio of the two residuals that is left alone. Each change of ρ disturbs the iterate."""

_DAMPING = 0.01
"""The Levenberg–Marquardt damping, in units of the relative residual."""


class _Term(NamedTuple):
    """One prior φ(T·z) of the factor `name`, on flat vectors in the solver's units.

    Attributes:
        forward, adjoint: T of the factor, from and to the solver's whole vector.
        proximal: φ's proximal map of a vector, for the coupling ρ (..., 1).
    """

    name: str
    forward: Callable[[Tensor], Tensor]
    adjoint: Callable[[Tensor], Tensor]
    proximal: Callable[[Tensor, Tensor], Tensor]


class _Copy(NamedTuple):
    """What ADMM keeps for one prior: w, ρ·u, and ρ (..., 1) as `coupling` times `unit`."""

    w: Tensor
    multiplier: Tensor
    coupling: Tensor
    unit: Tensor


class ADMM(Solver):
    """The first choice for total variation, other priors behind a linear map, and sums of priors.

    Each prior φ(T·z) gets a copy w of T·z and a multiplier u. An iteration is a Gauss–Newton step
    on ½‖op(h, x) − y‖² + ½ρ·Σ‖T·z − w + u‖², and then sets w ← prox(T·z + u) and u ← u + T·z − w
    (Boyd, Parikh, Chu, Peleato and Eckstein, 2011). So no proximal map needs iterations of its own.
    ρ balances the relative primal and dual residuals, after Wohlberg (2017).

    Args:
        inner_iter: The conjugate-gradient steps of each Gauss–Newton step.

    The other arguments are those of `Solver`. The priors must have proximal maps.

    >>> import torch
    >>> import torchbilinear as tb
    >>> op, _, h, _ = tb.problems.gain_calibration(60, 12, 4)
    >>> x = torch.tensor([1.0, 3.0, 0.0]).repeat_interleave(20)
    >>> solution = ADMM(prior_x=tb.priors.TotalVariation(0.1))(op, op(h, x))
    >>> bool(tb.metrics.relative_error(op, solution, h, x) < 0.01)
    True
    """

    handles_priors = True

    def __init__(
        self, max_iter: int = 500, *, inner_iter: int = 3, **options: Unpack[Options]
    ) -> None:
        super().__init__(max_iter, **options)
        self.inner_iter = checks.count(inner_iter, "inner_iter")

    def init_state(self, objective: Objective, point: Point) -> State:
        if not all_proximal(objective.regularisation.priors):
            raise TypeError(
                "ADMM needs priors with proximal maps. Wrap a projection in tb.priors.Projection, "
                "and give a network or a denoiser to ConjugateGradient"
            )
        copies = [term.forward(point.z) for term in _terms(objective)]
        zero = torch.zeros_like(objective.residuals.y_norm)
        return State(point, [_Copy(w, 0 * w, zero + _FIRST_COUPLING, zero) for w in copies])

    def update(self, objective: Objective, state: State, k: int) -> State:
        objective = with_chosen_priors(objective, point := state.point, k)
        terms, curvature = _terms(objective), objective.curvature(point)
        rhos, pulls, memory = [], [], []
        for term, (old, multiplier, coupling, unit) in zip(terms, state.memory, strict=True):
            mean = objective.regularisation.mean(curvature[term.name], term.name)
            unit = mean.reshape(unit.shape).maximum(_CURVATURE_MEMORY * unit)
            rhos.append(rho := coupling * unit)
            image = term.forward(point.z)
            relaxed = old.lerp(image, _RELAXATION) + divide(multiplier, rho)
            w = term.proximal(relaxed, rho)
            pulls.append(rho * term.adjoint(image + relaxed - 2 * w))
            if k % _REBALANCE_EVERY == _REBALANCE_EVERY - 1:
                coupling = _rebalanced(coupling, image, old, w, relaxed - w)
            memory.append(_Copy(w, rho * (relaxed - w), coupling, unit))
        gradient = sum(pulls, objective.gradient(point, proximal=False))
        return State(self._stepped(objective, point, gradient, terms, rhos), memory)

    def _stepped(
        self,
        objective: Objective,
        point: Point,
        gradient: Tensor,
        terms: list[_Term],
        rhos: list[Tensor],
    ) -> Point:
        """The point after a Gauss–Newton step on the augmented Lagrangian with this gradient."""
        blocks = objective.curvature(point)
        ridge = (_DAMPING * misfit(objective, point) + 100 * epsilon(gradient)) * objective.pack(
            blocks
        )
        for term, rho in zip(terms, rhos, strict=True):
            shape = objective.op.unknown_shapes[term.name]
            blocks = blocks | {term.name: blocks[term.name] + spread(rho, len(shape))}

        def coupled(d: Tensor) -> Tensor:
            parts = (rho * t.adjoint(t.forward(d)) for t, rho in zip(terms, rhos, strict=True))
            return sum(parts, torch.zeros_like(d))

        direction, _ = conjugate_gradient(
            lambda d: objective.gauss_newton(point, d).addcmul(ridge, d) + coupled(d),
            -gradient,
            steps=self.inner_iter,
            tol=0,
            precondition=objective.preconditioner(point, blocks),
        )
        line = objective.line(point, direction, dot(direction, coupled(direction)))
        return line.at(line.minimum(dot(gradient, direction)))


def _rebalanced(coupling: Tensor, image: Tensor, old: Tensor, w: Tensor, u: Tensor) -> Tensor:
    """ρ, raised if T·z is further from its copy w than w has moved, each relative to its scale."""
    primal, dual = norm(image - w) * norm(u), norm(w - old) * norm(image).maximum(norm(w))
    tiny = torch.finfo(primal.dtype).tiny
    excess = softshrink((primal + tiny).log2() - (dual + tiny).log2(), math.log2(_IMBALANCE))
    factor = 2 ** (excess / 2).clamp(-1, 1)
    return (coupling * factor).clamp(*_COUPLINGS)


def _terms(objective: Objective) -> list[_Term]:
    priors = objective.regularisation.priors
    return [_term(objective, name, term) for name in priors for term in priors[name].steering]


def _term(objective: Objective, name: str, prior: Proximal) -> _Term:
    regularisation, shape = objective.regularisation, objective.op.unknown_shapes[name]
    (transform, proximal), batch = prior.split(shape), regularisation.unit.shape[:-1]
    out_shape = shape if transform is None else transform.out_shape
    unit = spread(regularisation.unit.reshape(-1, 1), len(out_shape))

    def forward(z: Tensor) -> Tensor:
        factor = objective.unpack(z)[name].reshape(-1, *shape)
        image = factor if transform is None else transform.forward(factor)
        return image.reshape(*batch, -1)

    def adjoint(w: Tensor) -> Tensor:
        factor = w if transform is None else transform.adjoint(w.reshape(-1, *out_shape))
        factor = factor.reshape(*batch, *shape)
        return objective.pack({name: factor if is_complex else factor.real})

    def shrink(w: Tensor, rho: Tensor) -> Tensor:
        step = regularisation.step_for_user(spread(rho, len(shape)), name).reshape(unit.shape)
        return (proximal(unit * w.reshape(-1, *out_shape), step) / unit).reshape(w.shape)

    is_complex = dtype_of(objective.op, name, objective.y.dtype).is_complex
    return _Term(name, forward, adjoint, shrink)

"""Detection of symbols from an alphabet, while the other factor is fitted."""

from typing import Unpack

from torchbilinear.linalg.vectors import divide, dot, spread
from torchbilinear.priors import Alphabet
from torchbilinear.solvers.base import Objective, Options, Point, Solver, State
from torchbilinear.solvers.objective.choosing import noise_variance

_DAMPING = 0.6
"""The share of each update of the symbols that is taken."""

_INFLATION = 4
"""The variance of the noise over that of the residual, from which the fit has taken most of it."""


class SoftDecisions(Solver):
    """Turns a least-squares estimate of a factor into the symbols of its `tb.priors.Alphabet`.

    An iteration replaces each entry z by its mean over the symbols, given z − gradient/curvature
    and normal noise of the variance that the residual shows, and then takes a step in the other
    factor. This is soft interference cancellation (Wang and Poor, 1999). The result holds the
    nearest symbols.

    The start must be near the symbols in scale and phase. `tb.solve` sees to that. The arguments
    are those of `Solver`.

    >>> import torchbilinear as tb
    >>> op, _, h, x = tb.problems.bilinear_equations(4, 32, 48)
    >>> solver = SoftDecisions(prior_x=tb.priors.Alphabet([-1, 1]))
    >>> solver(op, op(h, x.sign()), init=(h, x)).x.equal(x.sign())
    True
    """

    handles_priors = True

    def __init__(self, max_iter: int = 40, **options: Unpack[Options]) -> None:
        super().__init__(max_iter, **options)

    def init_state(self, objective: Objective, point: Point) -> State:
        if not _alphabets(objective):
            raise TypeError("SoftDecisions needs a tb.priors.Alphabet as prior_h or prior_x")
        return State(point)

    def update(self, objective: Objective, state: State, k: int) -> State:
        point, alphabets, shapes = state.point, _alphabets(objective), objective.op.unknown_shapes
        variance, curvature = noise_variance(objective, point), objective.curvature(point)
        blocks, gradients = map(
            objective.unpack, (point.z, objective.gradient(point, proximal=False))
        )
        for name, alphabet in alphabets.items():
            ndim, z = len(shapes[name]), blocks[name]
            unit, inverse = spread(objective.regularisation.unit, ndim), divide(1, curvature[name])
            noise = _INFLATION * unit**2 * spread(variance, ndim) * inverse
            mean = alphabet.mean(unit * (z - gradients[name] * inverse), noise)
            blocks[name] = z.lerp(mean / unit, _DAMPING)
        point = objective.evaluate(objective.pack(blocks))
        if others := [name for name in blocks if name not in alphabets]:
            rest = objective.adjusted(moving=others)
            gradient = rest.gradient(point)
            direction = -rest.preconditioner(point)(gradient)
            point = rest.line_search(point, direction, dot(gradient, direction))
        return State(point)


def _alphabets(objective: Objective) -> dict[str, Alphabet]:
    priors = objective.regularisation.priors
    return {n: term for n in priors for term in priors[n].members if isinstance(term, Alphabet)}

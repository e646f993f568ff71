"""What a lifted solver returns."""

from dataclasses import dataclass

from torch import Tensor

from torchbilinear.solvers.solution import Solution, Status


@dataclass(frozen=True, eq=False, repr=False)
class LiftedSolution(Solution):
    """A `Solution` whose h and x are the leading factors of the low-rank iterate W.

    Attributes:
        terms_h, terms_x: (..., r, *h_shape) and (..., r, *x_shape), with
            W = Σₖ terms_h[k]·terms_x[k]ᵀ. Samples of a lower rank end in zeros.
        singular_values: W's under the metrics (..., r),
            or (..., groups, r) for an operator with several scales.
        rank_history: W's rank at the start and after each step (..., steps + 1).
        fidelity_history: ‖B̆(W) − y‖/‖y‖ likewise. `history` is that of the leading factors.
    """

    terms_h: Tensor
    terms_x: Tensor
    singular_values: Tensor
    rank_history: Tensor
    fidelity_history: Tensor

    def _advice(self, status: Status) -> str:
        return _ADVICE.get(status) or super()._advice(status)


_ADVICE = {
    Status.STALLED: "the convex optimum, unless the last fidelity exceeds `noise`, which is then "
    "too low; a rank of 0 means too large a penalty, and one above 1 on exact data means that the "
    "relaxation is not tight",
    Status.MAX_ITER: "the iterations ran out; raise max_iter",
    Status.DIVERGED: "h and x are the best finite factors, and W is zero; check tau and sigma",
}

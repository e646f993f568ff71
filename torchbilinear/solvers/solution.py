"""What a solver returns, and what it shows a callback on the way."""

import enum
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchbilinear._checks import has_values

_UNSET: Any = None


class Status(enum.IntEnum):
    """Why a sample stopped. Compare with `solution.status`, which holds one for each sample."""

    CONVERGED = 0
    """The residual is under the tolerance."""
    STALLED = 1
    """The residual no longer changes: the noise floor, or a local minimum."""
    MAX_ITER = 2
    """The iterations ran out."""
    DIVERGED = 3
    """The iterates blew up, or the sample's input was not finite."""


_ADVICE = {
    Status.CONVERGED: "the residual is under the tolerance",
    Status.STALLED: "no further progress; that is the noise floor if the residual is near the "
    "noise level, and the optimum if a penalty or prior holds it up; otherwise it is a local "
    "minimum, which more measurements or another init may avoid",
    Status.MAX_ITER: "the iterations ran out; raise max_iter, or pass this solution as init",
    Status.DIVERGED: "the best finite iterate is returned; check the input and the start's scale, "
    "any step that you set, and an operator of your own with tb.testing.check_operator",
}


class Finding(enum.IntFlag):
    """What the checks found about an answer. Test with `solution.findings & Finding.NAME`."""

    NOT_UNIQUE = 1
    """Other factors, beyond the declared ambiguity, fit as well or nearly as well."""
    OUTLIERS = 2
    """Some measurements were set aside."""
    STRUCTURE = 4
    """The residual follows the fit or its neighbours, or has a heavy tail, so it is not noise."""
    TOO_NOISY = 8
    """The residual may be noise, but is too large for the answer to mean much."""
    AMPLITUDES = 16
    """The squares of y fit much better, so y seems to hold amplitudes."""
    BACKGROUND = 32
    """y fits much better with a constant background."""
    EMPTY_FRAME = 64
    """A whole slice of y is empty where the fit is not."""
    COMPLEX = 128
    """A factor that is declared real fits much better as a complex one."""
    UNCHECKED = 256
    """Uniqueness could not be judged, as under a network prior or a forward that is not linear."""
    UNSUITED_PRIOR = 512
    """y fits much better without the priors, and has enough measurements to do without them."""


FINDINGS = {
    Finding.NOT_UNIQUE: "the answer is not unique, or is ill-conditioned: y hardly changes along "
    "some direction beyond the declared ambiguity. Look for dead or repeated measurements, too "
    "many unknowns, nearly dependent columns (try double precision), or an undeclared ambiguity",
    Finding.OUTLIERS: "{count} measurement(s) were set aside as outliers; see `outliers`",
    Finding.STRUCTURE: "the residual has structure or a heavy tail, so it is not noise: the model "
    "is incomplete, or this is a local minimum",
    Finding.TOO_NOISY: "the residual is too large for the answer to mean much, even if it is noise",
    Finding.AMPLITUDES: "y seems to hold amplitudes, not intensities: pass its square",
    Finding.BACKGROUND: "y seems to have a constant background: subtract it",
    Finding.EMPTY_FRAME: "y has an empty frame: drop it, or give it the weight 0",
    Finding.COMPLEX: "a factor that is declared real seems to be complex: pass real_x=False, or "
    "real_h=False",
    Finding.UNCHECKED: "whether the answer is unique could not be judged, so a small residual does "
    "not mean recovery",
    Finding.UNSUITED_PRIOR: "y fits much better without the priors, so they do not hold or their "
    "weights are too large",
}


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The result for a batch. Every field starts with the batch's dimensions.

    Attributes:
        h, x: The factors, (..., *h_shape) and (..., *x_shape).
        status: A `Status` for each sample, as integers (...).
        residual: ‖op(h, x) − y‖/‖y‖ (...), in the weighted norm if there are weights.
        iterations: How many steps each sample took (...).
        history: The residual at the start and after each step (..., steps + 1). A sample that
            stopped early repeats its last value.
        at_noise_floor: Whether each sample (...) has stalled at what looks like noise: the
            residual is too small for a false minimum or several attempts agree on the answer, and
            it has no structure, no heavy tail, and a size that leaves the answer meaningful.
        outliers: The measurements that were set aside, as booleans of y's shape. `residual` and
            `status` are those of the rest.
        findings: The `Finding`s of each sample, as the bits of an integer (...).
        verified: Whether the checks of `solve` ran on each sample (...).

    Filter on `trusted`. Only `solve` judges the last four. A solver's own call reports no more than
    the count of measurements and the model's traits show.
    """

    h: Tensor
    x: Tensor
    status: Tensor
    residual: Tensor
    iterations: Tensor
    history: Tensor
    at_noise_floor: Tensor
    outliers: Tensor = field(default=_UNSET, kw_only=True)
    findings: Tensor = field(default=_UNSET, kw_only=True)
    verified: Tensor = field(default=_UNSET, kw_only=True)

    def __post_init__(self) -> None:
        # For a Solution built from the first seven fields alone.
        flags = self.at_noise_floor
        for name, like in (("outliers", flags), ("findings", self.status), ("verified", flags)):
            if getattr(self, name) is _UNSET:
                object.__setattr__(self, name, torch.zeros_like(like))

    @property
    def trusted(self) -> Tensor:
        """Whether each sample (...) passed the checks of `solve`; False where they did not run.

        A trusted sample has converged or is at the noise floor, and has no finding but `OUTLIERS`.
        """
        doubts = self.findings & ~Finding.OUTLIERS
        return self.verified & (self.converged | self.at_noise_floor) & (doubts == 0)

    @property
    def unique(self) -> Tensor:
        """False (...) where the answer is not or barely determined, or that could not be judged."""
        return self.findings & (Finding.NOT_UNIQUE | Finding.UNCHECKED) == 0

    @property
    def converged(self) -> Tensor:
        """Whether each sample's status is `CONVERGED` (...)."""
        return self.status == Status.CONVERGED

    @property
    def message(self) -> str:
        """Why the samples stopped and what to try, a line for each status and each finding."""
        total, counts, noisy = self.status.numel(), self._counts(), int(self.at_noise_floor.sum())
        lines = [(Status.STALLED, noisy, "at the noise floor; no better fit was found")]
        for status, n in counts.items():
            lines.append((status, n - noisy * (status == Status.STALLED), self._advice(status)))
        share = f" ({{}} of {total})" if total > 1 else ""
        stops = [f"{s.name}{share.format(n)}: {advice}" for s, n, advice in lines if n]
        return "\n".join([*stops, *described_findings(self).values()])

    def _advice(self, status: Status) -> str:
        return _ADVICE[status]

    def _counts(self) -> dict[Status, int]:
        return {status: n for status in Status if (n := int((self.status == status).sum()))}

    def __repr__(self) -> str:
        shapes = f"h={tuple(self.h.shape)}, x={tuple(self.x.shape)}"
        if not has_values(self.status):
            return f"Solution({shapes})"
        single = self.status.numel() == 1
        names = [s.name if single else f"{n} {s.name}" for s, n in self._counts().items()]
        relation = "=" if single else "≤"
        return (
            f"Solution({shapes}, {', '.join(names)}, "
            f"residual{relation}{float(self.residual.detach().max()):.2e}, "
            f"iterations{relation}{int(self.iterations.max())})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class RegularisedSolution(Solution):
    """The result of `solve` under priors.

    Attributes:
        chosen: The value (...) of each weight, count or sigma that was None, by names such as
            "x.weight" and "h.count". A second one of a name gets the number 2, and so on.
            "x.reweighted" says where the large coefficients were then given smaller weights.
    """

    chosen: dict[str, Tensor] = field(default_factory=dict, kw_only=True)

    @property
    def message(self) -> str:
        """Why the samples stopped, what was found, and what was chosen."""
        lines = [super().message]
        for name, values in self.chosen.items():
            low, high = (f"{float(each):.3g}" for each in values.float().aminmax())
            lines.append(f"Chosen: {name} = {low if low == high else f'{low} to {high}'}")
        return "\n".join(lines)


def with_findings(solution: Solution, findings: Tensor | int) -> Solution:
    if isinstance(findings, int) and not findings:
        return solution
    return replace(solution, findings=solution.findings | findings)


def described_findings(solution: Solution) -> dict[Finding, str]:
    """A line for each finding that any sample has."""
    total, lines = solution.findings.numel(), {}
    for finding in Finding if solution.findings.any() else ():
        if count := int((solution.findings & finding).count_nonzero()):
            share = f" ({count} of {total})" if total > 1 else ""
            text = FINDINGS[finding].format(count=int(solution.outliers.sum()))
            lines[finding] = f"{finding.name}{share}: {text}"
    return lines


@dataclass(frozen=True, eq=False)
class Iterate:
    """The batch after `iteration` steps; 0 is the start. The tensors are as in `Solution`."""

    iteration: int
    h: Tensor
    x: Tensor
    residual: Tensor


Callback = Callable[[Iterate], object]

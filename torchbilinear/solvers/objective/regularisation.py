"""What a solver adds to the data term: the quadratic penalty, metrics and priors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbilinear.linalg.inner_products import InnerProduct
from torchbilinear.linalg.vectors import abs2, divide, flatten, norm, spread, sqrt
from torchbilinear.operators.base import Inverse
from torchbilinear.operators.signature import Blocks
from torchbilinear.priors.applying import FactorPrior
from torchbilinear.priors.base import Estimate
from torchbilinear.solvers.objective.layout import Layout

_SMALL = 0.01
"""An entry is small under this share of its factor's largest."""


@dataclass(frozen=True, eq=False)
class Regularisation:
    """½·weight·Σ ⟨z, H z⟩ over the free factors, and a prior for each.

    The solver's factors are the user's divided by `unit` (..., 1); priors see the user's.
    `degree` is the operator's. `weight` (..., 1) is None where there is no penalty.
    """

    layout: Layout
    metrics: dict[str, InnerProduct]
    priors: Mapping[str, FactorPrior]
    unit: Tensor
    degree: int
    weight: Tensor | None = None

    @property
    def proximal(self) -> dict[str, FactorPrior]:
        """The priors that have proximal terms."""
        return {name: prior for name, prior in self.priors.items() if prior.steering}

    @property
    def smooth(self) -> list[str]:
        """The free factors whose steps no metric and no proximal map shapes."""
        return [n for n in self.layout.names if n not in self.metrics and n not in self.proximal]

    def penalty_gradient(self, z: Tensor) -> Tensor:
        """weight·H z."""
        assert self.weight is not None
        if self.metrics:
            blocks = self.layout.unpack(z)
            blocks |= {name: metric.forward(blocks[name]) for name, metric in self.metrics.items()}
            z = self.layout.pack(blocks)
        return self.weight * z

    def preconditioner(
        self, curvature: Blocks, inverses: dict[str, Inverse]
    ) -> Callable[[Tensor], Tensor]:
        """About (C + weight·H)⁻¹, for the curvature C. Without a penalty it is (C·H)⁻¹.

        The operator's own `inverses` take its place for their factors.
        """
        if not (self.metrics or inverses):
            diagonal = self.layout.pack(curvature)
            diagonal = diagonal if self.weight is None else diagonal + self.weight
            return lambda gradient: divide(gradient, diagonal)

        def block(name: str, g: Tensor) -> Tensor:
            c, metric = curvature[name], self.metrics.get(name)
            weight = None if self.weight is None else self._spread(self.weight, name)
            if name in inverses:
                return inverses[name](g, 0.0 if weight is None else weight)
            if weight is not None:
                return metric.precondition(g, c, weight) if metric else g * divide(1, c + weight)
            root = divide(1, sqrt(c))
            return root * (root * g if metric is None else metric.solve(root * g))

        return lambda gradient: self.layout.pack(
            {name: block(name, g) for name, g in self.layout.unpack(gradient).items()}
        ).to(gradient.dtype)

    def stiffness(self, curvature: Blocks) -> Tensor:
        """The curvature c of a proximal step (..., n). A proximal map takes one step a sample."""
        blocks = dict(curvature)
        for name in self.proximal:
            blocks[name] = self.mean(blocks[name], name).expand_as(blocks[name])
        c = self.layout.pack(blocks)
        return c if self.weight is None else c + self.weight

    def gradient_mapping(self, z: Tensor, gradient: Tensor, stiffness: Tensor) -> Tensor:
        """c·(z − prox(z − gradient/c)): it vanishes exactly at the regularised optimum."""
        factors, blocks, curvature = map(self.layout.unpack, (z, gradient, stiffness))
        for name, (target, c) in self._targets(factors, blocks, curvature).items():
            blocks[name] = c * (factors[name] - target)
        return self.layout.pack(blocks)

    def with_exact_zeros(self, z: Tensor, gradient: Tensor, stiffness: Tensor) -> Tensor:
        """z without the small entries that a proximal step would set to zero.

        Steps of other lengths only shrink those.
        """
        factors, blocks, curvature = map(self.layout.unpack, (z, gradient.detach(), stiffness))
        for name, (target, _) in self._targets(factors, blocks, curvature).items():
            power = abs2(factors[name].detach())
            is_small = power < _SMALL**2 * self._spread(
                self._flat(power, name).amax(-1, True), name
            )
            factors[name] = factors[name].masked_fill(is_small & (target == 0), 0)
        return self.layout.pack(factors)

    def _targets(
        self, factors: Blocks, gradients: Blocks, curvature: Blocks
    ) -> dict[str, tuple[Tensor, Tensor]]:
        """prox(z − gradient/c) and c (..., 1, …) for each factor with proximal terms."""
        targets = {}
        for name, prior in self.proximal.items():
            c = self._spread(self._flat(curvature[name], name).narrow(-1, 0, 1), name)
            unit = self._spread(self.unit, name)
            stepped = unit * (factors[name] - divide(gradients[name], c))
            targets[name] = prior.proximal_map(stepped, self.step_for_user(c, name)) / unit, c
        return targets

    def step_for_user(self, curvature: Tensor, name: str) -> Tensor:
        """One over a curvature (..., 1, …), in the units in which the priors see the factor."""
        return divide(1, curvature) / self._spread(self.unit, name) ** (2 * self.degree - 2)

    @property
    def is_open(self) -> bool:
        """Whether any prior has a weight, a count or a sigma of None."""
        return any(prior.open for prior in self.priors.values())

    def estimates(
        self, z: Tensor, gradient: Tensor, curvature: Blocks, variance: Tensor
    ) -> dict[str, Estimate]:
        """Each factor with a prior after a gradient step, for this variance (..., 1) of y."""
        factors, gradients, estimates = self.layout.unpack(z), self.layout.unpack(gradient), {}
        for name in self.priors:
            c, unit = self.mean(curvature[name], name), self._spread(self.unit, name)
            stepped = unit * (factors[name] - divide(gradients[name], c))
            deviation = unit * sqrt(divide(self._spread(variance, name), c))
            estimates[name] = Estimate(stepped, self.step_for_user(c, name), deviation)
        return estimates

    def apply_priors(self, z: Tensor, layer: int = 0) -> Tensor:
        """Each factor through its networks, and projected onto the domain of its other priors."""
        blocks = self.layout.unpack(z)
        for name, prior in self.priors.items():
            unit = self._spread(self.unit, name)
            blocks[name] = prior.projected(blocks[name] * unit, layer) / unit
        return self.layout.pack(blocks)

    def admissible(self, z: Tensor, may_flip: bool) -> Tensor:
        """z through the priors. If −z fits the data as well, it is taken if it suits them more."""
        kept = self.apply_priors(z)
        if not may_flip or any(prior.after for prior in self.priors.values()):
            return kept
        flipped = self.apply_priors(-z)
        return torch.where(norm(flipped + z) < norm(kept - z), flipped, kept)

    def mean(self, z: Tensor, name: str) -> Tensor:
        """The mean (..., 1, …) of a tensor with the named factor's shape."""
        return self._spread(self._flat(z, name).mean(-1, keepdim=True), name)

    def _flat(self, z: Tensor, name: str) -> Tensor:
        return flatten(z, len(self.layout.shapes[name]))

    def _spread(self, scalar: Tensor, name: str) -> Tensor:
        return spread(scalar, len(self.layout.shapes[name]))

"""The protocol of regularisers, with their sums and multiples."""

import math
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import torch
from torch import Tensor, nn

from torchbilinear import _checks as checks
from torchbilinear._checks import Shape
from torchbilinear._tensors import Array, as_data, gaussian, in_precision, seeded
from torchbilinear.linalg.maps import LinearMap
from torchbilinear.linalg.module import Recorded, replaced
from torchbilinear.linalg.vectors import abs2, divide, dot, epsilon, spread, sqrt

Weight: TypeAlias = float | Array | None

_THRESHOLD = 1.8
"""A weight of None shrinks a factor by this many deviations of the noise in a gradient step.

That is near the best soft threshold for signals of which a few percent are not zero (Donoho, Maleki
and Montanari, 2009).
"""

_ROUNDS, _ROUNDS_IF_COSTLY = 100, 6
"""The most rounds over a sum's terms, and the most if a term's own proximal map iterates."""


class Estimate(NamedTuple):
    """A factor after a gradient step, from which a prior chooses what its caller left open.

    Attributes:
        z: The factor (batch, *shape).
        step: The step's length (batch, 1, …), which is one over the curvature of the data term.
        deviation: The deviation (batch, 1, …) of z's entries that the residual implies.
        scarce: Whether the measurements are too few to determine the factors without a prior. A
            fit can then explain much of the noise, and the residual understates it.
        iteration: The solver's iteration, from 0.
    """

    z: Tensor
    step: Tensor
    deviation: Tensor
    scarce: bool = False
    iteration: int = 0


class Freedom(NamedTuple):
    """What a constraint leaves open at one of its members z (batch, *shape).

    Attributes:
        real, imaginary: Whether that part of each entry can move, as booleans that broadcast to z.
        log_count: The logarithm (batch,) of the number of such pieces of the set.
    """

    real: Tensor
    imaginary: Tensor
    log_count: Tensor | float = 0.0


class Split(NamedTuple):
    """R(z) = φ(T·z), with the linear map T or None for the identity, and φ's proximal map."""

    transform: LinearMap | None
    proximal: Callable[[Tensor, Tensor], Tensor]


class Proximal(Recorded):
    """A term R(z) added to ½‖op(h, x) − y‖², given by its proximal map.

    A subclass defines `forward`, and optionally `value`. Both get a whole factor with one batch
    axis, z (batch, *shape), in the user's units. `tb.testing.check_prior` checks them.

    >>> class Ridge(Proximal):
    ...     def forward(self, z, step):
    ...         return z / (1 + step)
    ...     def value(self, z):
    ...         return z.abs().square().flatten(1).sum(1) / 2
    >>> (3 * Ridge())(torch.tensor([[4.0, 8.0]]), torch.ones(1, 1))
    tensor([[1., 2.]])
    """

    #: For a prior that acts on the last axis. A solver then passes it the factor as (batch, n).
    on_vectors: ClassVar[bool] = False

    def forward(self, z: Tensor, step: Tensor) -> Tensor:
        """argmin_u step·R(u) + ½‖u − z‖², for a step ≥ 0 (batch, 1, …) that broadcasts to z."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(z, step)")

    def value(self, z: Tensor) -> Tensor:
        """R(z) (batch,). It lets `tb.solve` compare starts, and choose a weight of None."""
        raise NotImplementedError(f"{type(self).__name__} defines no value(z)")

    @property
    def has_value(self) -> bool:
        """Whether `value` is defined."""
        return type(self).value is not Proximal.value

    @property
    def open_setting(self) -> str | None:
        """The name of the attribute that is None, such as "weight", for a solver to choose."""
        return None

    def choose(self, estimate: Estimate) -> Tensor:
        """The value (batch,) of the open setting that suits this estimate of the factor."""
        raise NotImplementedError(f"{type(self).__name__} must define choose(estimate)")

    def reweighted(self, guide: Tensor) -> "Proximal":
        """The prior that spares what is large in an earlier estimate (batch, *shape), if it can.

        `tb.solve` tries that for a weight of None. For a guide of zero it is the prior itself.
        """
        return self

    def for_factor(self, shape: Shape) -> Self:
        """The prior for a factor of this shape. It raises a `ValueError` if it cannot serve one."""
        return self

    def split(self, shape: Shape) -> Split:
        """The prior as a simpler one behind a linear map, for `ADMM`; by default itself."""
        return Split(None, lambda z, step: proximal_map(self, z, step))

    @property
    def terms(self) -> list["Proximal"]:
        """The priors of which this one is the sum."""
        return [self]

    def __add__(self, other: Any) -> "Sum":
        return Sum([self, other]) if isinstance(other, Proximal) else NotImplemented

    def __radd__(self, other: Any) -> "Proximal":
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, weight: Weight) -> "Weighted":
        return Weighted(self, weight)

    __rmul__ = __mul__
    __array_ufunc__ = None  # So that an array times a prior is left to `__rmul__`.


class Constraint(Proximal):
    """The prior that z lies in a set: R is 0 there, and infinite elsewhere.

    A subclass defines `forward(z, step=None)` as the projection onto the set.

    Attributes:
        is_cone: Whether the set holds every positive multiple of its members. Otherwise the
            constraint settles the scale of h against x.
    """

    is_cone: ClassVar[bool] = False

    #: Projections with an order give that onto their intersection, if applied lowest first.
    order: ClassVar[int | None] = None

    def forward(self, z: Tensor, step: Tensor | None = None) -> Tensor:
        """The member of the set that is nearest to z (batch, *shape)."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(z, step=None)")

    def freedom(self, z: Tensor) -> Freedom | None:
        """What the set leaves open at its member z (batch, *shape); None if that is not known.

        With it `tb.solve` can count the unknowns. Otherwise it checks on held-out measurements.
        """
        return None

    def value(self, z: Tensor) -> Tensor:
        gap, size = (proximal_map(self, z, no_step(z)) - z).flatten(1), z.flatten(1)
        squared_gap = dot(gap, gap)
        outside = squared_gap > (100 * epsilon(z)) ** 2 * dot(size, size)
        return torch.zeros_like(squared_gap).masked_fill(outside, math.inf).squeeze(-1)


class Penalty(Proximal):
    """weight·R₁(z). A subclass defines R₁ by `unit_proximal` and `unit_value`.

    Args:
        weight: A number, one for each sample (...), an `nn.Parameter` of either shape whose
            magnitude counts, or None to choose it from the data.
    """

    weight: Any

    def __init__(self, weight: Weight) -> None:
        super().__init__()
        keep_nonnegative(self, "weight", weight)

    def unit_proximal(self, z: Tensor, step: Tensor) -> Tensor:
        raise NotImplementedError

    def unit_value(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, z: Tensor, step: Tensor) -> Tensor:
        return self.unit_proximal(z, self.weighted(step, z))

    def value(self, z: Tensor) -> Tensor:
        return self.weighted(1, values := self.unit_value(z)) * values

    def weighted(self, step: Tensor | float, like: Tensor) -> Any:
        """The step times the weight, to broadcast against a tensor (batch, …)."""
        if self.weight is None:
            raise ValueError(
                f"{type(self).__name__}'s weight is None, which only tb.solve and the solvers can "
                "choose: give it a number to call it yourself"
            )
        return step * per_sample(self.weight, like)

    @property
    def open_setting(self) -> str | None:
        return "weight" if self.weight is None else None

    def choose(self, estimate: Estimate) -> Tensor:
        z, step, deviation = estimate[:3]
        # The usual slope of R₁ along one entry, at random entries of the factor's size.
        size = sqrt(abs2(z).flatten(1).mean(1))
        probe = spread(size.unsqueeze(1), z.ndim - 1) * gaussian(
            z.shape[1:], seeded(0), z.dtype, z.device
        )
        slope = divide(self.unit_value(probe), size * math.prod(z.shape[1:]))
        return divide(_THRESHOLD * divide(deviation, step).flatten(), slope)

    def extra_repr(self) -> str:
        return f"weight={'tensor' if isinstance(self.weight, Tensor) else self.weight}"


class Weighted(Penalty):
    """R(z) = weight·prior(z), which is also written `weight * prior`.

    Args:
        weight: A number, one for each sample (...), an `nn.Parameter` of either shape whose
            magnitude counts, or None to choose it from the data. That needs the prior's `value`.
    """

    def __init__(self, prior: Proximal, weight: Weight = None) -> None:
        super().__init__(weight)
        self.prior = checks.instance(prior, "prior", Proximal)
        if any(each.open_setting == "weight" for each in prior.terms):
            raise ValueError("a prior whose own weight is None cannot be scaled: give it a weight")
        if weight is None and not prior.has_value:
            raise ValueError(f"a weight of None needs {type(prior).__name__} to define value(z)")

    def unit_proximal(self, z: Tensor, step: Tensor) -> Tensor:
        return proximal_map(self.prior, z, step)

    def unit_value(self, z: Tensor) -> Tensor:
        return value_of(self.prior, z)

    @property
    def has_value(self) -> bool:
        return self.prior.has_value

    def for_factor(self, shape: Shape) -> Self:
        return replaced(self, "prior", self.prior.for_factor(shape))

    def split(self, shape: Shape) -> Split:
        transform, proximal = self.prior.split(shape)
        return Split(transform, lambda w, step: proximal(w, self.weighted(step, w)))

    @property
    def terms(self) -> list[Proximal]:
        inner = self.prior.terms
        penalties = [each for each in inner if not isinstance(each, Constraint)]
        if self.weight is None and len(penalties) > 1:  # They share one weight.
            penalties = [Sum(penalties)]
        constraints = [each for each in inner if isinstance(each, Constraint)]
        return [*(replaced(self, "prior", each) for each in penalties), *constraints]


class Sum(Proximal):
    """R(z) = Σᵢ Rᵢ(z), which is also written `a + b` or as a list.

    Its proximal map takes those of the terms in turn, by Dykstra's method (Bauschke and Combettes,
    2008), and ends with the constraints.
    """

    def __init__(self, priors: Sequence[Proximal]) -> None:
        super().__init__()
        if not priors:
            raise ValueError("priors must not be empty")
        self.parts: Any = nn.ModuleList(
            checks.instance(prior, "each prior of a sum", Proximal) for prior in priors
        )

    @property
    def terms(self) -> list[Proximal]:
        return [term for each in self.parts for term in each.terms]

    def forward(self, z: Tensor, step: Tensor) -> Tensor:
        terms = self.terms
        if all(getattr(each, "order", None) is not None for each in terms):
            for term in sorted(terms, key=attrgetter("order")):
                z = proximal_map(term, z, step)
            return z
        terms.sort(key=lambda each: isinstance(each, Constraint))
        costly = any(each.split(z.shape[1:]).transform is not None for each in terms)
        removed = [torch.zeros_like(z)] * len(terms)
        for _ in range(_ROUNDS_IF_COSTLY if costly else _ROUNDS):
            before = list(removed)
            for index, term in enumerate(terms):
                shifted = z + removed[index]
                z = proximal_map(term, shifted, step)
                removed[index] = shifted - z
            if checks.is_in_memory(z) and _are_close(removed, before, z):
                break
        return z

    def value(self, z: Tensor) -> Tensor:
        return torch.stack([value_of(each, z) for each in self.terms]).sum(0)

    @property
    def has_value(self) -> bool:
        return all(each.has_value for each in self.terms)

    def for_factor(self, shape: Shape) -> Self:
        return type(self)([each.for_factor(shape) for each in self.terms])


def _are_close(new: list[Tensor], old: list[Tensor], like: Tensor) -> bool:
    bound = 4 * epsilon(like) * like.abs().flatten(1).amax(1)
    return all(
        ((a - b).abs().flatten(1).amax(1) <= bound).all() for a, b in zip(new, old, strict=True)
    )


def proximal_map(prior: Proximal, z: Tensor, step: Tensor) -> Tensor:
    """The prior's `forward` of z (batch, *shape), with its result's shape and dtype checked."""
    given = z.flatten(1) if prior.on_vectors else z
    result = shaped_like(prior(given, step.flatten(1) if prior.on_vectors else step), given, prior)
    return (result if z.is_complex() else result.real).to(z.dtype).reshape(z.shape)


def value_of(prior: Proximal, z: Tensor) -> Tensor:
    """The prior's `value` (batch,) of z (batch, *shape), with its shape checked."""
    value = prior.value(z.flatten(1) if prior.on_vectors else z)
    if not isinstance(value, Tensor) or value.numel() != len(z):
        got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
        raise ValueError(f"{type(prior).__name__}.value must return shape ({len(z)},), got {got}")
    return value.reshape(len(z))


def shaped_like(result: Any, z: Tensor, source: Any) -> Tensor:
    if not isinstance(result, Tensor) or result.shape != z.shape:
        name = source if isinstance(source, str) else type(source).__name__
        got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(f"{name} must return shape {tuple(z.shape)}, got {got}")
    return result


def no_step(z: Tensor) -> Tensor:
    """The step 0 for z (batch, *shape), with which a proximal map projects onto R's domain."""
    return z.real.new_zeros((z.shape[0], *[1] * (z.ndim - 1)))


def keep_nonnegative(module: Recorded, name: str, value: Weight) -> None:
    """Set an attribute to None, a number, or a tensor whose axes are all those of a batch."""
    is_array = isinstance(value, Tensor | Sequence) or getattr(value, "ndim", 0) > 0
    if not is_array or isinstance(value, str):
        setattr(module, name, None if value is None else checks.number(value, name))
        return
    tensor = value if isinstance(value, nn.Parameter) else as_data(value, name)
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, got {tensor.dtype}")
    sound = tensor.isfinite() & ((tensor >= 0) | isinstance(value, nn.Parameter))
    checks.require(sound, f"{name} must be finite and at least 0")
    module.register_tensor(name, tensor, 0)


def per_sample(value: Tensor | float, like: Tensor) -> Any:
    """A number as it is, and a tensor's magnitudes in a shape for a tensor (batch, …)."""
    if not isinstance(value, Tensor):
        return value
    value = in_precision(value.abs(), like.dtype).to(like.device)
    return value.reshape(-1, *[1] * (like.ndim - 1)) if value.ndim else value

"""One factor's prior as a solver uses it, whatever kind the user gave."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from torch import Tensor, nn

from torchbilinear import _checks as checks
from torchbilinear._checks import Shape
from torchbilinear._inheritance import is_ours
from torchbilinear.linalg.module import (
    TensorModule,
    parts_of,
    replaced,
    select_samples,
    tensors,
    with_flat_batch,
)
from torchbilinear.priors.base import (
    Constraint,
    Estimate,
    Penalty,
    Proximal,
    Sum,
    Weighted,
    no_step,
    proximal_map,
    shaped_like,
)
from torchbilinear.priors.constraints import Projection
from torchbilinear.priors.denoisers import Layered, PlugAndPlay

Single: TypeAlias = nn.Module | Callable[..., Any]
Prior: TypeAlias = Single | Sequence[Single]
"""A `Proximal`, any other module or function, or a list of those."""


def checked_prior(prior: Any, name: str) -> Any:
    """The prior as one callable, which as a module holds the parameters of a list's members."""
    if not isinstance(prior, list | tuple):
        return None if prior is None else checks.function(prior, name)
    members: list[Any] = [
        checked_prior(checks.function(each, f"each of {name}"), name) for each in prior
    ]
    if all(isinstance(each, Proximal) for each in members):
        return Sum(members) if members else None
    return _Mixed(*(each if isinstance(each, nn.Module) else _Function(each) for each in members))


class _Mixed(nn.Sequential):
    """A list with members that have no proximal map. Its constraints also steer the steps."""


class _Function(nn.Module):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self.function = function


def _members(prior: Any) -> list[Any]:
    if isinstance(prior, _Function):
        return [_with_sigma(prior.function)]
    if type(prior) in (nn.Sequential, _Mixed):
        members = [member for each in prior for member in _members(each)]
        is_plain = not any(isinstance(each, Proximal | Layered) for each in members)
        return [prior] if is_plain and type(prior) is nn.Sequential else members
    return prior.terms if isinstance(prior, Proximal) else [_with_sigma(prior)]


def _with_sigma(prior: Any) -> Any:
    """The prior as it is, or as a `PlugAndPlay` if it needs a second argument."""
    if isinstance(prior, Layered):
        return prior
    try:
        signature = inspect.signature(prior.forward if isinstance(prior, nn.Module) else prior)
    except ValueError:  # A built-in function.
        return prior
    defaults = [
        p.default for p in signature.parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD
    ]
    needed = sum(default is inspect.Parameter.empty for default in defaults)
    # deepinv's have None as the default, whether they need sigma or not.
    of_deepinv = type(prior).__module__.startswith("deepinv.") and defaults[1:2] == [None]
    return PlugAndPlay(prior) if needed == 2 or of_deepinv else prior


class FactorPrior:
    """A prior for the factor `name` of this shape. Its methods take the factor as (..., *shape).

    Attributes:
        steering: The proximal terms, which shape a solver's steps.
        after: What the factor passes through after each step, in this order.
    """

    def __init__(self, name: str, shape: Shape, steering: list[Proximal], after: list[Any]) -> None:
        self.name, self.shape, self.steering, self.after = name, shape, steering, after
        self.proximal = steering[0] if len(steering) == 1 else Sum(steering) if steering else None

    @staticmethod
    def of(prior: Single, name: str, shape: Shape, batch: Shape) -> "FactorPrior":
        """A user's prior for this batch. Its tensors for each sample get one batch axis."""
        members = [
            _for_batch(each.for_factor(shape) if isinstance(each, Proximal) else each, name, batch)
            for each in _members(prior)
        ]
        if isinstance(prior, Proximal):
            return FactorPrior(name, shape, members, [])
        # A sequence is applied after the step, where only a penalty could do nothing.
        steering = [
            each
            for each in members
            if isinstance(each, Proximal)
            and (isinstance(prior, _Mixed) or not isinstance(each, Constraint))
        ]
        return FactorPrior(name, shape, steering, members)

    @property
    def members(self) -> list[Any]:
        return self.after or self.steering

    @property
    def is_proximal(self) -> bool:
        """Whether the prior is a term of the objective, with no network or other function."""
        return len(self.members) == len(self.steering)

    def mapped(self, change: Callable[[Any], Any]) -> "FactorPrior":
        """The prior with each member changed."""
        new = {id(each): change(each) for each in self.members}
        steering, after = ([new[id(each)] for each in part] for part in (self.steering, self.after))
        return FactorPrior(self.name, self.shape, steering, after)

    def selected(self, chosen: Tensor, like: Tensor) -> "FactorPrior | None":
        """The prior for the chosen samples (...); None if a user's holds a whole batch's tensors.

        `like` gives the factor's dtype and device.
        """
        flat = chosen.flatten()
        part = self.mapped(lambda p: select_samples(p, flat) if _is_per_sample(p) else p)
        if self.is_shipped:
            return part
        try:
            part._probed(like, int(flat.sum()))
        except (RuntimeError, ValueError, IndexError):
            return None
        return part

    @property
    def is_shipped(self) -> bool:
        """Whether the prior runs no code of a user's, which may hold tensors that nothing shows."""
        return all(map(_is_shipped, self.members))

    def requires_grad(self, like: Tensor, count: int) -> bool:
        """Whether the prior uses a tensor that requires a gradient, for a batch of this size."""
        if self.is_shipped:
            return any(z.requires_grad for each in self.members for z in tensors(each))
        return self._probed(like, count).requires_grad

    def _probed(self, like: Tensor, count: int) -> Tensor:
        """A batch of ones after the proximal map and all that follows a step."""
        z = like.new_ones((count, *self.shape))
        one = no_step(z) + 1
        closed = self.with_choices(self.choices(Estimate(z, one, one)))
        return closed.projected(closed.proximal_map(z, one) if closed.steering else z)

    def joined(self, term: Proximal) -> "FactorPrior":
        """The prior with one more proximal term."""
        return FactorPrior(
            self.name, self.shape, [*self.steering, term], self.after and [*self.after, term]
        )

    @property
    def open(self) -> list[Any]:
        """The members that have a weight, a count or a sigma of None."""
        return [each for each in self.members if open_setting(each)]

    def choices(self, estimate: Estimate) -> list[Tensor]:
        """The value (batch,) of each open setting that suits an estimate (..., *shape)."""
        z, step, deviation = map(self.flat, estimate[:3])
        flat = estimate._replace(z=z, step=step, deviation=deviation)
        return [each.choose(flat) for each in self.open]

    def with_choices(self, values: Sequence[Tensor], guide: Tensor | None = None) -> "FactorPrior":
        """The prior with these values (...) for its open settings, reweighted by any guide."""
        closed = {}
        for each, value in zip(self.open, values, strict=True):
            new = replaced(each, each.open_setting, value.flatten())
            is_guided = guide is not None and isinstance(new, Proximal)
            closed[id(each)] = new.reweighted(self.flat(guide)) if is_guided else new  # type: ignore[arg-type]
        return self.mapped(lambda each: closed.get(id(each), each))

    def flat(self, z: Tensor) -> Tensor:
        """The factor, or a number for each sample in its dimensions, with one batch axis."""
        return z.reshape(-1, *z.shape[z.ndim - len(self.shape) :])

    def proximal_map(self, z: Tensor, step: Tensor) -> Tensor:
        """The proximal map of the steering terms, for a step (..., 1, …)."""
        assert self.proximal is not None
        return self._through(self.proximal, z, step)

    def projected(self, z: Tensor, layer: int = 0) -> Tensor:
        """The factor after a step: through the networks, and onto the other priors' domain."""
        bounding = [each for each in self.steering if may_constrain(each)]
        if not self.after and len(bounding) > 1:
            bounding = [Sum(bounding)]
        for each in self.after or bounding:
            if isinstance(each, Proximal):
                z = self._through(each, z, None) if may_constrain(each) else z
            elif isinstance(each, PlugAndPlay):
                z = each(self.flat(z), layer).reshape(z.shape).to(z.dtype)
            else:
                z = self._checked(each(z, layer) if isinstance(each, Layered) else each(z), z)
        return z

    def _through(self, prior: Proximal, z: Tensor, step: Tensor | None) -> Tensor:
        if isinstance(prior, Projection):  # Its function is promised the batch as it is.
            return self._checked(prior(z), z)
        flat = self.flat(z)
        return proximal_map(
            prior, flat, no_step(flat) if step is None else self.flat(step)
        ).reshape(z.shape)

    def _checked(self, result: Any, z: Tensor) -> Tensor:
        result = shaped_like(result, z, f"prior_{self.name}")
        return (result if z.is_complex() else result.real).to(z.dtype)


def all_proximal(priors: Mapping[str, FactorPrior]) -> bool:
    """Whether every factor's prior is a term of the objective, with no network among them."""
    return all(prior.is_proximal for prior in priors.values())


def open_setting(prior: Any) -> str | None:
    return prior.open_setting if isinstance(prior, Proximal | PlugAndPlay) else None


def may_constrain(prior: Proximal) -> bool:
    """Whether R may be infinite somewhere, so that a step can leave its domain."""
    if prior.open_setting:
        return False
    if isinstance(prior, Weighted):
        return any(map(may_constrain, prior.prior.terms))
    return not isinstance(prior, Penalty)


def _is_shipped(prior: Any) -> bool:
    if not isinstance(prior, nn.Module) or isinstance(prior, Projection | PlugAndPlay):
        return False
    return all(map(is_ours, parts_of(prior)))


def _is_per_sample(prior: Any) -> bool:
    return isinstance(prior, TensorModule) and bool(prior.batch_shape)


def _for_batch(prior: Any, name: str, batch: Shape) -> Any:
    if not _is_per_sample(prior):
        return prior
    if checks.broadcast(**{f"prior_{name}": prior.batch_shape, "y": batch}) != batch:
        raise ValueError(
            f"prior_{name} must have one weight or mask, or one for each sample of the batch "
            f"{batch}, got the leading dimensions {prior.batch_shape}"
        )
    return with_flat_batch(prior, batch)

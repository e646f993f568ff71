"""Checking a prior against the definition of a proximal map."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchbilinear import _checks as checks
from torchbilinear._checks import Shape
from torchbilinear._tensors import gaussian, seeded
from torchbilinear.linalg.vectors import dot
from torchbilinear.priors import Constraint, Estimate, Proximal
from torchbilinear.priors.applying import FactorPrior, checked_prior
from torchbilinear.priors.base import value_of
from torchbilinear.testing.rules import Rules

_SIZES = (0.03, 0.3, 1.0, 1.0, 3.0, 30.0)
_STEPS = (0.01, 1.0, 0.1, 2.0, 0.5, 5.0)
"""The size of each sample's entries, and its step."""


def check_prior(
    prior: Proximal | Sequence[Proximal],
    shape: int | Sequence[int] | None = None,
    *,
    dtype: torch.dtype | None = None,
    tol: float = 1e-3,
    seed: int = 0,
) -> None:
    """Raise an `AssertionError` that names the first rule that the prior breaks.

    On a seeded batch of factors z, each with its own step, it checks that u = prior(z, step)

    - has z's shape, is finite, and leaves z as it was,
    - is for each sample what that sample gives alone,
    - is a projection for the step 0,
    - is monotone in z, as every proximal map is,
    - minimises step·value(u) + ½‖u − z‖² among points near it, if the prior has a `value`, and
    - passes finite gradients.

    Args:
        shape: That of one sample's factor; by default the one that the prior names, or (6, 8).
        dtype: The factor's; by default the prior's own, or else single precision and real.
        tol: The relative error allowed.

    >>> import torchbilinear as tb
    >>> check_prior(tb.priors.L1(0.5) + tb.priors.NonNegative())
    """
    prior = checks.instance(checked_prior(prior, "prior"), "prior", Proximal)
    shape = _own_shape(prior) if shape is None else checks.shape(shape, "shape")
    dtype, generator = dtype or prior.dtype or torch.float32, seeded(checks.count(seed, "seed", 0))
    rules, count = (
        Rules(type(prior).__name__, checks.number(tol, "tol", positive=True)),
        len(_SIZES),
    )

    def each(values: Sequence[float]) -> Tensor:
        return torch.tensor(values, dtype=dtype.to_real(), device=prior.device).view(
            -1, *[1] * len(shape)
        )

    def draw() -> Tensor:
        return each(_SIZES) * gaussian((count, *shape), generator, dtype, prior.device)

    z, step = draw(), each(_STEPS)
    bound = FactorPrior.of(prior, "x", shape, (count,))
    bound = bound.with_choices(bound.choices(Estimate(z, step, each(_SIZES) / 3)))
    with torch.no_grad():
        u = _checked_map(rules, bound, z, step)
        _check_samples(rules, bound, z, step, u)
        inside = bound.proximal_map(z.clone(), 0 * step)
        rules.close(
            bound.proximal_map(inside.clone(), 0 * step),
            inside,
            "the step 0 must give a projection",
        )
        other = z + draw() / 3
        moved, shift = (
            (bound.proximal_map(other.clone(), step) - u).flatten(1),
            (other - z).flatten(1),
        )
        rules.require(
            (dot(moved, shift) >= -tol * dot(shift, shift)).all(),
            "⟨prox(a) − prox(b), a − b⟩ must not be negative",
        )
        if prior.has_value:
            _check_minimum(rules, bound, z, step, u, draw())
    leaf = torch.cat([z[:-1], 0 * z[-1:]]).requires_grad_()
    if (result := bound.proximal_map(leaf.clone(), step)).requires_grad:
        (gradient,) = torch.autograd.grad(result, leaf, draw(), materialize_grads=True)
        rules.require(gradient.isfinite().all(), "the gradient must be finite, also at z = 0")


def _own_shape(prior: Proximal) -> Shape:
    for part in prior.modules():
        named = (getattr(part, name, None) for name in ("shape", "in_shape", "mask"))
        if (found := next((each for each in named if each is not None), None)) is not None:
            return tuple(found.shape) if isinstance(found, Tensor) else checks.shape(found, "shape")
    return 6, 8


def _checked_map(rules: Rules, prior: FactorPrior, z: Tensor, step: Tensor) -> Tensor:
    try:
        u = prior.proximal_map(given := z.clone(), step)
    except (RuntimeError, ValueError, TypeError) as error:
        raise AssertionError(
            f"{rules.subject}: forward must map z {tuple(z.shape)} and a step for each sample "
            f"{tuple(step.shape)} to z's shape, but: {error}"
        ) from error
    rules.require(given.equal(z), "forward must not change z in place")
    rules.require(u.isfinite().all(), "forward must give finite values")
    return u


def _check_samples(rules: Rules, prior: FactorPrior, z: Tensor, step: Tensor, u: Tensor) -> None:
    for k in range(len(z)):
        if (one := prior.selected(torch.arange(len(z), device=z.device) == k, z)) is not None:
            alone = one.proximal_map(z[k : k + 1].clone(), step[k : k + 1])
            rules.close(
                alone[0] - z[k].abs().max(),
                u[k] - z[k].abs().max(),
                "a sample must give alone what it gives in a batch",
            )


def _check_minimum(
    rules: Rules, prior: FactorPrior, z: Tensor, step: Tensor, u: Tensor, noise: Tensor
) -> None:
    def cost(v: Tensor) -> Tensor:
        assert prior.proximal is not None
        gap = (v - z).flatten(1)
        try:
            value = value_of(prior.proximal, v)
        except ValueError as error:
            raise AssertionError(str(error)) from error
        return step.flatten() * value + dot(gap, gap).squeeze(-1) / 2

    least = cost(u)
    rules.require(least.isfinite().all(), "value must be finite at the result of forward")
    rivals = [prior.proximal_map(z.clone(), factor * step) for factor in (0, 0.5, 0.8, 1.25, 2)]
    rivals += [u.lerp(end, share) for end in (z, 0 * z, u + noise) for share in (-0.1, 0.1)]
    rivals += [u.lerp(z.where(sign * noise.real > 0, u), 0.02) for sign in (-1, 1)]
    if all(isinstance(each, Constraint) for each in prior.steering):
        rivals = [prior.proximal_map(each, step) for each in rivals]
    slack = rules.tol * least.abs() + rules.tol**2 * dot(z.flatten(1), z.flatten(1)).squeeze(-1)
    rules.require(
        all((cost(rival) >= least - slack).all() for rival in rivals),
        "forward must minimise step·value(u) + ½‖u − z‖², so one of the two is wrong",
    )

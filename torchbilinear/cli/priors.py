"""The priors of `torchbilinear solve`, from their names on the command line."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import torchbilinear as tb
from torchbilinear import priors
from torchbilinear.priors import Proximal


def _penalty(kind: Callable[..., Proximal], *settings: str) -> Proximal:
    """A penalty on differences, from a weight and a grid such as 32x32 in any order."""
    grids = [each for each in settings if re.fullmatch(r"\d+(x\d+)+", each)]
    weights = [float(each) for each in settings if each not in grids]
    if len(grids) > 1 or len(weights) > 1:
        raise ValueError("it takes at most one weight and one grid")
    return kind(*weights, shape=[int(size) for size in grids[0].split("x")] if grids else None)


def _array(*location: str) -> Any:
    if not location:
        raise ValueError("it needs a file")
    return tb.io.load(":".join(location)).squeeze()


_BUILDERS: dict[str, Callable[..., Proximal]] = {
    "sparse": lambda count=None: priors.Sparse(None if count is None else int(count)),
    "l1": lambda weight=None: priors.L1(None if weight is None else float(weight)),
    "tv": lambda *settings: _penalty(priors.TotalVariation, *settings),
    "smooth": lambda *settings: _penalty(priors.Smooth, *settings),
    "nonnegative": lambda: priors.NonNegative(),
    "simplex": lambda: priors.Simplex(),
    "unit-norm": lambda: priors.UnitNorm(),
    "support": lambda *location: priors.Support(_array(*location)),
    "alphabet": lambda *location: priors.Alphabet(_array(*location)),
}


def parsed(words: Sequence[str] | None, flag: str) -> list[Proximal] | None:
    """The priors that words such as "sparse:8" or "support:mask.npy" name; None for no words."""
    return [_one(word, flag) for word in words] if words else None


def _one(word: str, flag: str) -> Proximal:
    name, *settings = word.split(":")
    if name not in _BUILDERS:
        raise ValueError(f"{flag} must be one of {', '.join(_BUILDERS)}, got {name!r}")
    try:
        return _BUILDERS[name](*settings)
    except (TypeError, ValueError) as error:
        reason = "it has too many settings" if "<lambda>" in str(error) else error
        raise ValueError(f"{flag} {word} is not understood: {reason}") from None

"""Files that hold a solver: its class and settings as plain data, and its tensors."""

import dataclasses
import importlib
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchbilinear._files import replacing
from torchbilinear.linalg.module import Recorded
from torchbilinear.solvers import Solver

KEY, FORMAT = "torchbilinear", 1
"""The checkpoint's entry for this library, and the version of its layout."""

_PACKAGES = ("learned", "solvers", "initializers", "priors", "losses", "linalg")


def save_solver(solver: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a solver for `load_solver`. An old file is replaced only once the new one is whole."""
    state = {f"solver.{name}": tensor for name, tensor in solver.state_dict().items()}
    with replacing(Path(path)) as file:
        torch.save({KEY: entry(solver), "state_dict": state}, file)


def load_solver(path: str | os.PathLike[str], into: nn.Module | None = None) -> Any:
    """The solver in a checkpoint from training or from `save_solver`, on the CPU and in eval mode.

    The file is read with `weights_only=True`, and only this library's classes are built from it.
    If the solver holds a module or a function of your own, build one like it and pass it as `into`.
    """
    checkpoint = read(path)
    solver = _built(checkpoint[KEY]["solver"], path) if into is None else into
    if into is not None:
        require_same(into, checkpoint, str(path))
    state = {
        name.removeprefix("solver."): tensor
        for name, tensor in checkpoint["state_dict"].items()
        if name.startswith("solver.")
    }
    if any(
        state[name].dtype == torch.float64 for name, _ in solver.named_parameters() if name in state
    ):
        solver.double()
    try:
        solver.load_state_dict(state)
    except RuntimeError as error:
        raise ValueError(f"{path} holds the tensors of another solver: {error}") from None
    return solver.eval()


def require_same(solver: nn.Module, checkpoint: dict[str, Any], name: str) -> None:
    """Raise if the solver is not built as the checkpoint's was, as its tensors might still fit."""
    difference = _difference(checkpoint.get(KEY, {}).get("solver"), _described(solver), "solver")
    if difference:
        raise ValueError(f"{name} holds another solver: {difference}")


def _difference(saved: Any, given: Any, place: str) -> str:
    """The first setting that both give, and in which they differ."""
    if isinstance(saved, dict) and isinstance(given, dict):
        found = (
            _difference(saved[key], given[key], place if key == "settings" else f"{place}.{key}")
            for key in saved
            if key in given
        )
        return next(filter(None, found), "")
    if isinstance(saved, Tensor | list) or isinstance(given, Tensor | list) or saved == given:
        return ""
    saved, given = (
        z.get("class", z.get("foreign")) if isinstance(z, dict) else z for z in (saved, given)
    )
    return f"its {place} is {saved}, not {given}"


def entry(solver: nn.Module) -> dict[str, Any]:
    return {"format": FORMAT, "solver": _described(solver)}


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The checkpoint, once it is known to be whole and of a format that this version reads."""
    with Path(path).open("rb") as file:
        try:
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
        except Exception:  # A damaged file raises whatever the unpickler trips over.
            raise ValueError(f"{path} is truncated, or is not a checkpoint") from None
    if not (isinstance(checkpoint, dict) and isinstance(checkpoint.get(KEY), dict)):
        raise ValueError(f"{path} is not a torchbilinear checkpoint")
    if checkpoint[KEY].get("format") != FORMAT:
        raise ValueError(
            f"{path} has format {checkpoint[KEY].get('format')}, and this version reads {FORMAT}: "
            "upgrade torchbilinear"
        )
    return checkpoint


def _public_classes() -> dict[str, type]:
    packages = {name: importlib.import_module(f"torchbilinear.{name}") for name in _PACKAGES}
    members = {
        f"{p}.{n}": getattr(module, n) for p, module in packages.items() for n in module.__all__
    }
    return {name: member for name, member in members.items() if isinstance(member, type)}


def _described(value: Any) -> Any:
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, nn.Parameter):
        return {"parameter": value.detach().cpu()}
    if isinstance(value, Tensor | np.ndarray):
        return torch.as_tensor(value).detach().cpu()
    if isinstance(value, list | tuple):
        return [_described(each) for each in value]
    name = next((name for name, kind in _public_classes().items() if kind is type(value)), None)
    if name and isinstance(value, Recorded):
        settings = ({"init": None} if isinstance(value, Solver) else {}) | value._settings()
    elif name and dataclasses.is_dataclass(value):
        settings = vars(value)
    else:
        return {"foreign": getattr(value, "__qualname__", type(value).__qualname__)}
    return {"class": name, "settings": {key: _described(each) for key, each in settings.items()}}


def _built(description: Any, path: str | os.PathLike[str]) -> Any:
    if isinstance(description, list):
        return [_built(each, path) for each in description]
    if not isinstance(description, dict):
        return description
    if "parameter" in description:
        return nn.Parameter(description["parameter"])
    kind = _public_classes().get(description.get("class", ""))
    if kind is None:
        name = description.get("foreign") or description.get("class")
        raise ValueError(
            f"{path} holds a solver with a {name}, which is not one of this library's: "
            "build the solver and call load_solver(path, into=solver), or use `test --config`"
        )
    with torch.random.fork_rng(devices=[]):
        return kind(**{key: _built(each, path) for key, each in description["settings"].items()})

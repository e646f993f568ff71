"""Choosing the format, and checking paths."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

import numpy as np
from torch import Tensor

from torchbilinear._tensors import Array, as_tensor
from torchbilinear.io import cfl, npy, pictures

T = TypeVar("T")

_READERS = {".cfl": cfl.read, ".hdr": cfl.read, ".npy": npy.read}
_WRITERS: dict[str, Callable[[Path, np.ndarray], None]] = {
    ".cfl": cfl.write,
    ".hdr": cfl.write,
    ".npy": npy.write,
    ".png": pictures.write,
}


def load(path: str | os.PathLike[str]) -> Tensor:
    """The array in a `.npy` file or a BART `.cfl`/`.hdr` pair.

    A BART pair may be named by either file or without an extension. It keeps BART's order of
    axes, (x, y, z, coils, …), less the trailing ones of size 1.
    """
    path = source(path)
    array = _by_suffix(_READERS, path)(path)
    return as_tensor(array.astype(np.float32) if array.dtype.char == "e" else array, str(path))


def save(path: str | os.PathLike[str], array: Array) -> None:
    """Write an array as `.npy`, as a BART `.cfl`/`.hdr` pair (complex64), or as `.png`.

    A picture has shape (rows, columns) and 8 bits. Real values from 0 to 1 run from black to white,
    and the range widens if they exceed it. Of complex values it shows the magnitude, with the
    largest white. An old file is replaced only once the new one is whole.
    """
    path = destination(path)
    _by_suffix(_WRITERS, path)(path, as_tensor(array, "array").detach().cpu().numpy())


def source(path: str | os.PathLike[str]) -> Path:
    """The path of a file to read, once it is known to exist."""
    path = Path(path)
    if not path.is_file() and Path(f"{path}.cfl").is_file():
        path = Path(f"{path}.cfl")
    for part in parts(path):
        if not part.is_file():
            raise FileNotFoundError(
                f"{part} {'is not a file' if part.exists() else 'does not exist'}"
            )
    return path


def destination(path: str | os.PathLike[str]) -> Path:
    """The path of a file to write, once its format is known and its folder takes files."""
    path = Path(path)
    _by_suffix(_WRITERS, path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the folder of {path} does not exist")
    if any(part.is_dir() for part in parts(path)):
        raise IsADirectoryError(f"{path} is a folder, not a file")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"the folder of {path} is not writable")
    return path


def is_bart(path: Path) -> bool:
    return path.suffix.lower() in (".cfl", ".hdr")


def parts(path: Path) -> tuple[Path, ...]:
    """The files that a path stands for."""
    return cfl.paths(path)[::-1] if is_bart(path) else (path,)


def _by_suffix(table: Mapping[str, T], path: Path) -> T:
    if path.suffix.lower() not in table:
        raise ValueError(f"{path} must end in one of {', '.join(table)}, got {path.suffix!r}")
    return table[path.suffix.lower()]

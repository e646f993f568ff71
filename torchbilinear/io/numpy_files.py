"""NumPy's formats: .npy for one array, and .npz for several or for a SciPy sparse matrix."""

import functools
import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO

import numpy as np

from torchbilinear._files import replacing
from torchbilinear.io.reading import Entries, dense, is_numeric, known, parsing, require_room


def read_npy(path: Path) -> Entries:
    with parsing(path, ".npy"), path.open("rb") as file:
        return {"": known(_array(path, file, path.stat().st_size))}


def read_npz(path: Path) -> Entries:
    with parsing(path, ".npz"), zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if {"format.npy", "shape.npy", "data.npy"} <= set(members):
            return {"": known(_sparse(path, members))}
        entries: Entries = {}
        for member in members:
            with archive.open(member) as file:
                if is_numeric(_header(file)[1]):
                    entries[member.removesuffix(".npy")] = functools.partial(_member, path, member)
        return entries


def _member(path: Path, member: str) -> np.ndarray:
    with parsing(path, ".npz"), zipfile.ZipFile(path) as archive, archive.open(member) as file:
        return _array(path, file, archive.getinfo(member).file_size)


def _sparse(path: Path, members: list[str]) -> np.ndarray:
    from scipy.sparse import load_npz

    for member in members:  # Reading each checks its header.
        _member(path, member)
    return dense(path, load_npz(path))


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    first = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _array(path: Path, file: IO[bytes], size: int) -> np.ndarray:
    shape, dtype = _header(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never read")
    if (claimed := math.prod(shape) * dtype.itemsize) > (found := size - file.tell()):
        raise ValueError(f"its header claims {claimed} bytes, and it holds {found}")
    require_room(path, shape, dtype.itemsize)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def write_npy(path: Path, array: np.ndarray) -> None:
    with replacing(path) as file:
        np.save(file, array, allow_pickle=False)


def write_npz(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    # `np.savez` would take a variable called "file" for its own argument.
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)

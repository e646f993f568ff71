"""HDF5, and MATLAB's version 7.3, which is HDF5 with the axes reversed."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchbilinear._files import replacing
from torchbilinear.io.reading import Entries, dense, is_numeric, parsing, plain, require_room


def read(path: Path) -> Entries:
    with parsing(path, "HDF5"), h5py.File(path, "r") as file:
        return _entries(path, "", file, ())


def _entries(path: Path, name: str, node: Any, parents: tuple[Any, ...]) -> Entries:
    """The numeric arrays under a node, named as MATLAB would address them."""
    is_group = isinstance(node, h5py.Group)
    if node in parents or "MATLAB_object_decode" in node.attrs or _class(node) == "char":
        return {}
    if "MATLAB_sparse" in node.attrs or (isinstance(node, h5py.Dataset) and is_numeric(node.dtype)):
        return {name: functools.partial(_array, path, node.ref)}
    children: dict[str, Any] = {}
    if is_group:
        # Links to other files are not followed. MATLAB keeps its cells' contents under "#refs#".
        for key in node:
            if not (
                key.startswith("#") or isinstance(node.get(key, getlink=True), h5py.ExternalLink)
            ):
                child, prefix = node.get(key), f"{name}." if name else ""
                if _is_list(child) and _class(child) != "cell":  # A field of a struct array.
                    children |= {f"{name}({k}).{key}": each for k, each in _listed(path, child)}
                elif child is not None:
                    children[prefix + key] = child
    elif _is_list(node):
        children = {f"{name}{{{k}}}": each for k, each in _listed(path, node)}
    entries: Entries = {}
    for key, child in children.items():
        entries |= _entries(path, key, child, (*parents, node))
    return entries


def _is_list(node: Any) -> bool:
    return isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is h5py.Reference


def _listed(path: Path, node: Any) -> list[tuple[int, Any]]:
    """What the references point to, with MATLAB's linear indices."""
    require_room(path, node.shape, 1000)
    return [(k, node.file[each]) for k, each in enumerate(np.ravel(node[()]), 1) if each]


def _class(node: Any) -> str:
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _array(path: Path, reference: Any) -> np.ndarray:
    with parsing(path, "HDF5"), h5py.File(path, "r") as file:
        node = file[reference]
        if "MATLAB_sparse" in node.attrs:
            array = _sparse(path, node)
        elif node.attrs.get("MATLAB_empty"):
            return np.zeros([int(size) for size in node[()].ravel()])
        else:
            # A file from MATLAB need not mark each array, and an array may have been copied out.
            reversed_axes = _class(node) or _from_matlab(path)
            array = _values(path, node).T if reversed_axes else _values(path, node)
        return array.astype(bool) if _class(node) == "logical" else array


def _from_matlab(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(6) == b"MATLAB"


def _values(path: Path, node: Any) -> np.ndarray:
    require_room(path, node.shape, node.dtype.itemsize)
    return plain(np.asarray(node[()]))


def _sparse(path: Path, node: Any) -> np.ndarray:
    from scipy.sparse import csc_array

    values, rows, starts = (
        _values(path, node[key]) if key in node else np.zeros(0) for key in ("data", "ir", "jc")
    )
    shape = (int(node.attrs["MATLAB_sparse"]), len(starts) - 1)
    return dense(path, csc_array((values, rows.astype(int), starts.astype(int)), shape))


def write(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    with replacing(path) as file, h5py.File(file, "w") as root:
        root.update(arrays)

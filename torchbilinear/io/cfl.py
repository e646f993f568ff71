"""BART's format: sizes in a text file NAME.hdr, and column-major complex64 values in NAME.cfl."""

import math
import re
from pathlib import Path

import numpy as np

from torchbilinear._files import replacing
from torchbilinear.io.decoding import decoded
from torchbilinear.io.reading import Entries, known, require_room

_VALUES = np.dtype("<c8")
_MOST_DIMENSIONS = 16
_HEADER_BYTES = 2**16
"""How much of a header is read. The sizes come first, and a foreign file may be huge."""


def paths(path: Path) -> tuple[Path, Path]:
    """The header and the values, given either."""
    suffixes = (".HDR", ".CFL") if path.suffix.isupper() else (".hdr", ".cfl")
    return path.with_suffix(suffixes[0]), path.with_suffix(suffixes[1])


def read(path: Path) -> Entries:
    """The array with BART's axes, without the trailing ones of size 1."""
    header, values = paths(path)
    shape = _sizes(header)
    expected, found = math.prod(shape) * _VALUES.itemsize, values.stat().st_size
    if found != expected:
        raise ValueError(
            f"{values} must hold {expected} bytes for the shape {shape} in {header.name}, "
            f"got {found}"
        )
    require_room(values, shape, _VALUES.itemsize)
    return {"": known(np.fromfile(values, _VALUES).reshape(shape, order="F"))}


def _sizes(header: Path) -> tuple[int, ...]:
    with header.open("rb") as file:
        text = decoded(file.read(_HEADER_BYTES))
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    titles = [i for i, line in enumerate(lines) if re.fullmatch(r"#\s*dimensions", line, re.I)]
    rest = [line for line in lines[titles[0] if titles else 0 :] if not line.startswith("#")]
    words = rest[0].split() if rest else []
    if not words or not all(re.fullmatch(r"0*[1-9][0-9]{0,17}", word) for word in words):
        got = repr(rest[0][:40]) if rest else "nothing"
        raise ValueError(f"{header} must list positive sizes under '# Dimensions', got {got}")
    sizes = [int(word) for word in words]
    while len(sizes) > 1 and sizes[-1] == 1:
        sizes.pop()
    return tuple(sizes)


def require_shape(path: Path, shape: tuple[int, ...]) -> None:
    if len(shape) > _MOST_DIMENSIONS:
        raise ValueError(f"{path} takes at most {_MOST_DIMENSIONS} dimensions, got {len(shape)}")


def write(path: Path, array: np.ndarray) -> None:
    with np.errstate(over="ignore"):
        single = array.astype(_VALUES)
    if (np.isfinite(array) & ~np.isfinite(single)).any():
        raise ValueError(f"{path} holds single precision, which these values overflow; use .npy")
    header, values = paths(path)
    with replacing(header) as header_file, replacing(values) as values_file:
        header_file.write(f"# Dimensions\n{' '.join(map(str, array.shape or (1,)))}\n".encode())
        values_file.write(single.tobytes(order="F"))

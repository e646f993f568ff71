"""Matrices in CSV and plain text, in whatever dialect they come."""

import re
from pathlib import Path

import numpy as np

from torchbilinear._files import replacing
from torchbilinear.io import numerals
from torchbilinear.io.decoding import decoded
from torchbilinear.io.dialects import Dialect, Lines, find_dialect
from torchbilinear.io.reading import (
    Entries,
    Refusal,
    are_parts,
    complex_from,
    known,
    parsing,
    require_room,
)

_BYTES_FOR_A_CHARACTER = 16
"""What a file takes in memory while it is parsed."""

_COMMENT = re.compile(r"(^|\s)(#(?![A-Z/]+[!?0A])|%|```).*")
"""A spreadsheet's errors, such as #N/A, are no comments."""

Rows = dict[int, list[str]]


def read(path: Path, decimal: str | None = None, skip_rows: int | None = None) -> Entries:
    """The matrix, or the vector if it has one row or column, and each column that has a name."""
    require_room(path, [path.stat().st_size], _BYTES_FOR_A_CHARACTER)
    with parsing(path, "text"):
        lines = _lines(decoded(path.read_bytes()), skip_rows or 0)
        dialect = find_dialect(path, lines, decimal)
        rows = {number: dialect.cells(line) for number, line in lines.items()}
        titles = _take_titles(path, rows, dialect, ask=skip_rows is None)
        width = len(next(iter(rows.values())))
        # A column of words holds labels, and an untitled first one an index.
        indexed = titles[:1] == [""] and len(titles) == width
        kept = [k for k in range(indexed, width) if not _holds_words(rows, k)]
        matrix = _matrix(path, rows, kept, dialect)
    names = [titles[k] for k in kept] if len(titles) == width else []
    for order in (1, -1):
        if are_parts([re.split(r"[\W_]", name)[0] for name in names[::order]]):
            return {"": known(complex_from(*matrix.T[::order]))}
    columns = {name: known(column) for name, column in zip(names, matrix.T, strict=False) if name}
    return columns | {"": known(matrix.ravel() if 1 in matrix.shape else matrix)}


def _lines(text: str, skipped: int) -> Lines:
    if "\0" in text.rstrip("\0"):
        raise ValueError("it is not text")
    numbered = enumerate(re.split(r"\r\n|[\r\n]", text.rstrip("\0\x1a")), 1)
    bare = ((k, _COMMENT.sub("", line)) for k, line in numbered if k > skipped)
    return {k: numerals.joined(line) for k, line in bare if line.strip(' \t,;|"\xa0')}


def _take_titles(path: Path, rows: Rows, dialect: Dialect, ask: bool) -> list[str]:
    """Remove the rows above the numbers, and return the last of them."""
    titles: list[str] = []
    last = next(reversed(rows.values()))
    for number, cells in list(rows.items())[:-1]:
        data = [not numerals.is_word(cell) for cell in cells]
        counted = cells[not cells[0] :] if cells else []
        if counted == [str(k) for k in range(len(counted))] and len(cells) == len(last) > 1:
            # pandas heads its columns so. Above whole numbers, it is taken for data.
            if not cells[0]:
                data = [False]
            elif ask and any(dialect.decimal in cell for cell in last):
                raise Refusal(
                    f"{path}, line {number}: {' '.join(cells)[:40]!r} may be data or a header; "
                    f"pass --skip-rows {number - 1} or --skip-rows {number} (in Python, skip_rows=)"
                )
        # A row of data with a slip in it is no title.
        found, wanted = sum(data), sum(_are_numbers(last, dialect))
        slip = (len(cells) == len(last) and 0 < wanted <= 2 * found) or found == wanted > 1
        if slip or (all(_are_numbers(cells, dialect)) and all(data)):
            break
        titles = rows.pop(number)
    return titles


def _are_numbers(cells: list[str], dialect: Dialect) -> list[bool]:
    return [dialect.value(cell) is not None for cell in cells]


def _holds_words(rows: Rows, column: int) -> bool:
    return all(
        numerals.is_word(cell) for cells in rows.values() for cell in cells[column : column + 1]
    )


def _matrix(path: Path, rows: Rows, kept: list[int], dialect: Dialect) -> np.ndarray:
    (top, first), matrix = next(iter(rows.items())), []
    for number, cells in rows.items():
        if not kept[-1] < len(cells) <= len(first):
            raise Refusal(
                f"{path}, line {number}: expected {len(first)} cells as in line {top}, "
                f"got {len(cells)}"
            )
        values = [dialect.value(cells[k]) for k in kept]
        if None in values:
            column = kept[values.index(None)]
            raise Refusal(
                f"{path}, line {number}, column {column + 1}: expected a number, got "
                f"{cells[column][:40]!r}" + "; to skip a title, pass --skip-rows" * (number == top)
            )
        matrix.append(np.array(values))
    return np.stack(matrix)


def require_shape(path: Path, shape: tuple[int, ...]) -> None:
    if len(shape) > 2:
        raise ValueError(f"{path} takes a vector or a matrix, got shape {shape}")


def write(path: Path, array: np.ndarray) -> None:
    """With enough digits to come back exactly. A vector is a column."""
    delimiter = {".csv": ",", ".tsv": "\t"}.get(path.suffix.lower(), " ")
    spell = (
        (lambda z: f"{z.real!r}{z.imag:+}j") if np.iscomplexobj(array) else lambda z: repr(float(z))
    )
    with replacing(path) as file:
        for row in array if array.ndim == 2 else array.reshape(-1, 1):
            file.write(f"{delimiter.join(map(spell, row.tolist()))}\n".encode())

"""Matrices in CSV and plain text, in whatever dialect they come."""

import csv
import functools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchbilinear._files import replacing
from torchbilinear.io import numerals
from torchbilinear.io.decoding import decoded
from torchbilinear.io.reading import Entries, Refusal, are_parts, known, parsing, require_room

_DELIMITERS = (";", "\t", "|", ",", " ")
_SAMPLED_LINES, _SAMPLED_CELLS = 1000, 20_000
_BYTES_FOR_A_CHARACTER = 16
"""What a file takes in memory while it is parsed."""

Lines = dict[int, str]
"""The lines that hold anything, by their numbers."""


class _Dialect(NamedTuple):
    delimiter: str
    decimal: str

    def cells(self, line: str) -> list[str]:
        """The line's cells, up to the last that is not empty."""
        if self.delimiter == " ":
            return [cell.strip('"') for cell in line.split()]
        if '"' in line:
            cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        else:
            cells = line.split(self.delimiter)
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def values(self, line: str) -> list[float | complex | None]:
        return [numerals.value(cell, self.decimal) for cell in self.cells(line)]


def read(path: Path, decimal: str | None = None, skip_rows: int | None = None) -> Entries:
    """The matrix, or the vector if it has one row or column, and each column that has a name."""
    require_room(path, [path.stat().st_size], _BYTES_FOR_A_CHARACTER)
    with parsing(path, "text"):
        lines = _lines(decoded(path.read_bytes()), skip_rows or 0)
        dialect = _dialect(path, lines, decimal)
        titles, rows = _split(path, lines, dialect, guess=skip_rows is None)
        matrix = _matrix(path, rows, dialect)
    names = titles[len(titles) - matrix.shape[1] :] if len(titles) >= matrix.shape[1] else []
    if are_parts(names):
        return {"": known(matrix @ [1, 1j])}
    columns = {name: known(column) for name, column in zip(names, matrix.T, strict=False) if name}
    return columns | {"": known(matrix.ravel() if 1 in matrix.shape else matrix)}


def _lines(text: str, skipped: int) -> Lines:
    if "\0" in text.rstrip("\0"):
        raise ValueError("it is not text")
    numbered = enumerate(re.split(r"\r\n|[\r\n]", text.rstrip("\0\x1a")), 1)
    bare = ((k, re.sub(r"(^|\s)(#(?![A-Z/]+[!?0A])|%).*", "", line)) for k, line in numbered)
    return {
        k: numerals.joined(line) for k, line in bare if k > skipped and line.strip(' \t,;|"\xa0')
    }


def _dialect(path: Path, lines: Lines, decimal: str | None) -> _Dialect:
    """The one under which the most lines are numbers. If two read them differently, it asks."""
    sample = list(lines.values())[-_SAMPLED_LINES:]
    sample = sample[-max(3, 10 * _SAMPLED_CELLS // max(map(len, sample), default=1)) :]
    text, readings = "\n".join(sample), {}
    for dialect in (_Dialect(d, mark) for mark in decimal or ".," for d in _DELIMITERS):
        if dialect.delimiter in text or dialect.delimiter == " ":
            readings[dialect] = [dialect.values(line) for line in sample]

    def merit(dialect: _Dialect) -> tuple[int, bool]:
        """How many lines of one width hold numbers after any label, and whether there is none."""
        rows = [row for row in readings[dialect] if row and None not in (row[1:] or row)]
        widths = [len(row) for row in rows]
        return max(map(widths.count, set(widths)), default=0), all(None not in row for row in rows)

    best = max(map(merit, readings))
    if not best[0]:
        raise ValueError("none of its lines is a row of numbers")
    first, *rivals = (dialect for dialect in readings if merit(dialect) == best)
    rows = {dialect: repr(reading[-best[0] :]) for dialect, reading in readings.items()}
    rival = next((d for d in rivals if d.decimal != first.decimal and rows[d] != rows[first]), None)
    if rival is None:
        return first
    if first.delimiter == "," and rival.delimiter != ",":
        if re.search(r"\d,0\d|(?<![\d,])-0,|,\d+[eE]", text):  # No whole number is written so.
            return rival
        if len(readings[first][-1]) != 2:
            return first
    elif "," not in text.replace(first.delimiter, "") and first.delimiter != ";":
        return first
    number, line = next(
        (k, line) for k, line in reversed(lines.items()) if first.values(line) != rival.values(line)
    )
    raise Refusal(
        f"{path}, line {number}: {line.strip()[:40]!r} can be read with a decimal point or a "
        "decimal comma; pass --decimal . or --decimal , (in Python, decimal=)"
    )


def _split(path: Path, lines: Lines, dialect: _Dialect, guess: bool) -> tuple[list[str], Lines]:
    """The last line above the numbers as column titles, and the lines from there on."""
    rows, titles = dict(lines), []
    last = dialect.values(next(reversed(lines.values())))
    for number, line in lines.items():
        cells, values = dialect.cells(line), dialect.values(line)
        numbers, counted = len(values) - values.count(None), cells[not cells[0] :]
        if guess and len(lines) > 1 and counted == [str(k) for k in range(len(counted))]:
            # pandas heads its columns so. Above whole numbers, it is taken for data.
            fractions = any(
                z is not None and z != round(z.real) for z in last if z == z and abs(z or 0) < 1e300
            )
            if cells[0] and fractions and len(counted) > 1:
                raise Refusal(
                    f"{path}, line {number}: {line.strip()[:40]!r} may be data or a header; pass "
                    f"--skip-rows {number - 1} or --skip-rows {number} (in Python, skip_rows=)"
                )
            numbers *= bool(cells[0]) or last[0] is None
        # A row of data with a slip in it is no title.
        slip = len(cells) == len(last) and (2 * numbers >= len(cells) or _starts_as_number(cells))
        if numbers == len(cells) or slip:
            break
        titles = cells
        del rows[number]
    if titles[:1] == [""] and len(titles) == len(last):  # The untitled column is an index.
        return titles, {k: "-" + line[line.find(dialect.delimiter) :] for k, line in rows.items()}
    return titles, rows


def _starts_as_number(cells: list[str]) -> bool:
    return all(re.match(r"[+-]?[.,]?\d\S*$", cell) for cell in cells)


def _matrix(path: Path, lines: Lines, dialect: _Dialect) -> np.ndarray:
    rows = {number: dialect.cells(line) for number, line in lines.items()}
    if not rows:
        raise ValueError("none of its lines is a row of numbers")
    value = functools.partial(numerals.value, decimal=dialect.decimal)
    top, width = next(iter(rows)), len(next(iter(rows.values())))
    labelled = width > 1 and not any(
        re.match(r"[(+-]*[.,]?\d|nan|inf", cells[0], re.I) for cells in rows.values()
    )
    labelled = labelled and value(rows[top][0]) is None
    matrix = []
    for number, cells in rows.items():
        values = [value(cell) for cell in cells[labelled:]]
        if None in values:
            column = values.index(None) + labelled
            raise Refusal(
                f"{path}, line {number}, column {column + 1}: expected a number, got "
                f"{cells[column][:40]!r}" + "; to skip a title, pass --skip-rows" * (number == top)
            )
        if len(cells) != width:
            raise Refusal(
                f"{path}, line {number}: expected {width} cells as in line {top}, got {len(cells)}"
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

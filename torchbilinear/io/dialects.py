"""Telling a text file's delimiter and decimal mark from its lines."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

from torchbilinear.io import numerals
from torchbilinear.io.reading import Refusal

_DELIMITERS = (";", "\t", "|", ",", " ")
_SAMPLED_LINES, _SAMPLED_CHARACTERS = 1000, 100_000

Lines = dict[int, str]
"""The lines that hold anything, by their numbers."""

Number = float | complex


class Dialect(NamedTuple):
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

    def value(self, cell: str) -> Number | None:
        return numerals.value(cell, self.decimal)

    def numbers(self, line: str) -> list[Number]:
        """The line's numbers without any words among them; none if a cell is neither."""
        values = [self.value(cell) for cell in self.cells(line) if not numerals.is_word(cell)]
        return [] if None in values else [z for z in values if z is not None]


def find_dialect(path: Path, lines: Lines, decimal: str | None) -> Dialect:
    """The one under which the most lines are numbers. If two read them differently, it asks."""
    sample = list(lines.values())[-_SAMPLED_LINES:]
    sample = sample[-max(3, _SAMPLED_CHARACTERS // max(map(len, sample), default=1)) :]
    text = "\n".join(sample)
    dialects = [
        Dialect(delimiter, mark)
        for mark in decimal or ".,"
        for delimiter in _DELIMITERS
        if delimiter in f"{text} " and (delimiter != mark or '"' in text)
    ]
    readings = {dialect: [dialect.numbers(line) for line in sample] for dialect in dialects}

    def merit(dialect: Dialect) -> tuple[int, bool]:
        widths = [len(row) for row in readings[dialect] if row]
        return max(map(widths.count, set(widths)), default=0), any(readings[dialect][-1:])

    if not (best := max(map(merit, dialects)))[0]:
        raise ValueError("none of its lines is a row of numbers")
    first, *rivals = (dialect for dialect in dialects if merit(dialect) == best)
    # As text, so that NaN equals NaN.
    rows = {dialect: repr(reading[-best[0] :]) for dialect, reading in readings.items()}
    rival = next((d for d in rivals if d.decimal != first.decimal and rows[d] != rows[first]), None)
    if rival is None or ("," not in text and first.delimiter != ";"):
        return first
    if first.delimiter == ",":
        if rival.delimiter != "," and re.search(r"\d,0\d|(?<![\d,])-0,|,\d+[eE]", text):
            return rival  # No whole number is written so.
        if len(readings[first][-1]) != 2 or "." in sample[-1]:
            return first
    number, line = next(
        (k, line)
        for k, line in reversed(lines.items())
        if repr(first.numbers(line)) != repr(rival.numbers(line))
    )
    raise Refusal(
        f"{path}, line {number}: {line.strip()[:40]!r} can be read with a decimal point or a "
        "decimal comma; pass --decimal . or --decimal , (in Python, decimal=)"
    )

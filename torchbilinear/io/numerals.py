"""Real and complex numbers as people and programs spell them."""

import functools
import re

_WORDS = {"true": "1", "false": "0"}
_SIGNS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-"})
_NUMBER_LIKE = re.compile(
    r"[(+-]*(?:[.,]?\d|(?:nan|inf|infinity)(?![a-hk-z_])|(?:true|false|n/?a|null)$)|#\S+[!?A]$",
    re.I,
)
_SPACED_PART = re.compile(
    r"(?<=[\d.]) ?([+-]) +(?=[\d.,]+(?:[eE][+-]?\d+)?(?:\*?[ijIJ]|im)(?![A-Za-z]))"
)


def joined(line: str) -> str:
    """The line with "1 + 2i" closed up, so that spaces can separate numbers."""
    return _SPACED_PART.sub(r"\1", line.translate(_SIGNS))


def is_word(cell: str) -> bool:
    """Whether the cell is neither a number, nor a botched one, nor the mark of a missing one."""
    return not _NUMBER_LIKE.match(cell)


@functools.cache
def _patterns(decimal: str) -> tuple[re.Pattern[str], dict[int, str | None]]:
    point, groups = re.escape(decimal), ",."[decimal == ","] + "'’ \xa0\u202f"
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+|\d+)"
    size = rf"(?:(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[ed][+-]?\d+)?|nan|inf(?:inity)?)"
    number = rf"(?:(?P<real>[+-]?{size})(?=[+-]|$))?(?:(?P<imag>[+-]?(?:-?{size})?)\*?(?:im|[ij]))?"
    table = str.maketrans(dict.fromkeys(groups) | {decimal: ".", "d": "e"})
    return re.compile(number, re.ASCII), table


def value(cell: str, decimal: str) -> float | complex | None:
    """The number with this decimal mark, or None. The other mark may group thousands."""
    cell = cell.lower()
    if cell.startswith("(") and cell.endswith(("i)", "j)")):  # A real number so may be negative.
        cell = cell[1:-1]
    pattern, table = _patterns(decimal)
    match = pattern.fullmatch(_WORDS.get(cell, cell)) if cell not in ("", "i", "j", "im") else None
    if match is None:
        return None
    real = float((match["real"] or "0").translate(table))
    if (imaginary := match["imag"]) is None:
        return real
    imaginary = imaginary.replace("+-", "-").replace("--", "+").translate(table)
    return complex(real, float(imaginary + "1" * (imaginary in "+-")))

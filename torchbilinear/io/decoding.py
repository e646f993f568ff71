"""Text in the encodings that editors and spreadsheets save."""

import codecs

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decoded(raw: bytes) -> str:
    """The text. Digits are the same in all code pages, so a wrong one only garbles titles."""
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    for first, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if raw[first:200:2].count(0) > len(raw[:200]) / 3:
            return raw.decode(encoding, errors="replace")
    try:
        return raw.decode("utf-8").replace("\ufeff", "")
    except UnicodeDecodeError:
        return raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")

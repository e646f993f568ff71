"""Progress bars, which are drawn only where a person can watch them."""

import sys
from typing import Any


def progress_bar(label: str, unit: str, *, wanted: bool = True, **options: Any) -> Any:
    """A tqdm bar on stderr. It is silent unless stderr is a terminal or a notebook's output."""
    from tqdm import tqdm

    stream = sys.stderr
    in_notebook = type(stream).__module__.startswith("ipykernel")
    watched = stream is not None and (in_notebook or stream.isatty())
    return tqdm(desc=label, unit=unit, disable=not (wanted and watched), **options)

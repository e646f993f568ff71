"""NumPy's format for one array."""

import tokenize
from pathlib import Path

import numpy as np

from torchbilinear._files import replacing


def read(path: Path) -> np.ndarray:
    try:
        # Mapping checks the header's claim against the file's size before any memory is taken.
        return np.array(np.lib.format.open_memmap(path, mode="r"))
    except (ValueError, EOFError, SyntaxError, OverflowError, tokenize.TokenError) as error:
        raise ValueError(f"{path} must be a whole .npy file of numbers: {error}") from None


def write(path: Path, array: np.ndarray) -> None:
    with replacing(path) as file:
        np.save(file, array, allow_pickle=False)

"""Greyscale pictures, for looking at results."""

from pathlib import Path

import numpy as np
from PIL import Image

from torchbilinear._files import replacing


def write(path: Path, array: np.ndarray) -> None:
    if array.ndim != 2:
        raise ValueError(f"{path} takes an array of shape (rows, columns), got {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{path} takes finite values, got NaN or infinite ones")
    with replacing(path) as file:
        Image.fromarray(_grey_levels(array)).save(file, format="PNG")


def _grey_levels(array: np.ndarray) -> np.ndarray:
    if array.dtype == np.uint8:
        return array
    if np.iscomplexobj(array):
        array = np.abs(array)
        black, white = 0.0, float(array.max())
    else:
        black, white = min(float(array.min()), 0.0), max(float(array.max()), 1.0)
    return np.rint((array.astype(float) - black) / (white - black or 1) * 255).astype(np.uint8)

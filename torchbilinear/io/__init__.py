"""Reading and writing arrays. A file's extension picks its format."""

from torchbilinear.io.files import load, save

__all__ = ["load", "save"]

"""Reading and writing arrays. A file's extension picks its format, and FILE:KEY a variable."""

from torchbilinear.io.files import load, save, variables

__all__ = ["load", "save", "variables"]

"""FILE and FILE:KEY, checked before anything is read or written."""

import os
import re
from pathlib import Path
from typing import NamedTuple, TypeAlias

from torchbilinear.io import cfl, formats

PathLike: TypeAlias = str | os.PathLike[str]


class Location(NamedTuple):
    """A file, and the name of a variable in it or ""."""

    path: Path
    key: str = ""

    @property
    def format(self) -> formats.Format:
        return formats.format_of(self.path)

    @property
    def files(self) -> tuple[Path, ...]:
        """The files that the path stands for."""
        is_pair = formats.is_known(self.path) and self.format == formats.BART
        return cfl.paths(self.path)[::-1] if is_pair else (self.path,)

    def __str__(self) -> str:
        return f"{self.path}:{self.key}" if self.key else str(self.path)

    def __fspath__(self) -> str:
        return str(self)


def _split(given: PathLike) -> Location:
    """The key follows the first colon that comes after a known extension, unless it is a name."""
    text = os.fspath(given)
    for colon in re.finditer(":", "" if Path(text).is_file() else text):
        path = Path(text[: colon.start()])
        if formats.is_known(path):
            return Location(path, text[colon.end() :])
    return Location(Path(text))


def source(given: PathLike) -> Location:
    """A file to read, once it is known to exist."""
    location = _split(given)
    if not location.path.is_file() and Path(f"{location.path}.cfl").is_file():
        location = Location(Path(f"{location.path}.cfl"))
    for file in location.files:
        if not file.is_file():
            raise FileNotFoundError(
                f"{file} {'is not a file' if file.exists() else 'does not exist'}"
            )
    return location


def destination(given: PathLike) -> Location:
    """A file to write, once its format is known and its folder takes files."""
    location = _split(given)
    if not location.format.named and location.key:
        raise ValueError(f"{location.path} holds one array, and so takes no key")
    for file in location.files:
        require_writable(file)
    return location


def require_writable(path: Path) -> None:
    folder = path.resolve().parent
    if not folder.is_dir():
        raise FileNotFoundError(f"the folder of {path} does not exist")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a file")
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"the folder of {path} is not writable")


def require_distinct(sources: list[Location], targets: list[Location]) -> None:
    """Refuse to write over an input, or over another output."""
    seen = {file.resolve() for location in sources for file in location.files}
    for location in targets:
        files = {file.resolve() for file in location.files}
        if files & seen:
            raise ValueError(f"{location.path} is named twice, so one file would overwrite another")
        seen |= files

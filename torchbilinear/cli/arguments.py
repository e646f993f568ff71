"""The commands and their flags. Nothing here imports torch, so help and typos answer at once."""

import re
from collections.abc import Sequence
from typing import Any, NoReturn

from jsonargparse import ArgumentParser

from torchbilinear import __version__


class _Parser(ArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(re.sub(r"(?<=required: )\w+\.(?=output)", "--", message))


def _demo() -> _Parser:
    parser = _Parser(description="Solve generated problems, beside the SIGIBE baseline.")
    parser.add_argument("-o", "--output", default="runs/demo", help="the folder for the plot")
    parser.add_argument("--seed", type=int, default=0, help="picks the problems")
    return parser


def _mri() -> _Parser:
    parser = _Parser(description="Reconstruct an image and coil maps from undersampled k-space.")
    parser.add_argument(
        "kspace",
        help="centred k-space, zero where not sampled: .npy of shape (coils, *grid), "
        "or BART's .cfl of shape (x, y, z, coils)",
    )
    parser.add_argument("-o", "--output", required=True, help="the image: .png, .npy or .cfl")
    parser.add_argument("--maps", help="also write the coil maps: .png, .npy or .cfl")
    parser.add_argument(
        "--regularization", type=float, default=1.0, help="a factor on the automatic penalties"
    )
    parser.add_argument("-q", "--quiet", action="store_true", help="no progress bar or summary")
    return parser


def parse(arguments: Sequence[str]) -> tuple[str, dict[str, Any]]:
    """The command's name, which is its module's, and the keywords for that module's `run`."""
    parser = _Parser(
        prog="torchbilinear", description="Bilinear inverse problems.", version=__version__
    )
    commands = parser.add_subcommands(dest="command")
    for name, build in {"demo": _demo, "mri": _mri}.items():
        command = build()
        command.add_argument("--device", default="cpu", help="where to compute, such as cuda")
        commands.add_subcommand(name, command, help=command.description)
    options = parser.parse_args(list(arguments))
    return options.command, options[options.command].as_dict()

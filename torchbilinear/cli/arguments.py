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
    parser = _Parser(description="Solve generated problems and train a solver, beside baselines.")
    parser.add_argument("-o", "--output", default="runs/demo", help="the folder for the results")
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


def _compare() -> _Parser:
    parser = _Parser(description="Test a trained solver against the baselines, at equal cost.")
    parser.add_argument("checkpoint", help="a checkpoint from `fit`")
    parser.add_argument("-o", "--output", help="the folder for the plot and the curves")
    parser.add_argument(
        "--set", nargs="+", default=[], metavar="KEY=VALUE", help="change the problem: noise=0.01"
    )
    parser.add_argument("--instances", type=int | None, help="how many to test on")
    return parser


_LIGHTNING = {
    "fit": "Train a solver: fit --config FILE.",
    "validate": "Compare on the validation instances: validate --config FILE --ckpt_path FILE.",
    "test": "Compare on the test instances: test --config FILE --ckpt_path FILE.",
}


def parse(arguments: Sequence[str]) -> tuple[str, dict[str, Any]]:
    """The command's name, which is its module's, and the keywords for that module's `run`."""
    if arguments and arguments[0] in _LIGHTNING:
        return "train", {"arguments": arguments}
    parser = _Parser(
        prog="torchbilinear", description="Bilinear inverse problems.", version=__version__
    )
    commands = parser.add_subcommands(dest="command")
    for name, build in {"demo": _demo, "mri": _mri, "compare": _compare}.items():
        command = build()
        command.add_argument("--device", default="cpu", help="where to compute, such as cuda")
        commands.add_subcommand(name, command, help=command.description)
    for name, summary in _LIGHTNING.items():
        commands.add_subcommand(name, _Parser(), help=summary)
    options = parser.parse_args(list(arguments))
    return options.command, options[options.command].as_dict()

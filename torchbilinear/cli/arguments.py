"""The commands and their flags. Nothing here imports torch, so help and typos answer at once."""

import argparse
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


_FORMATS = ".npy, .npz, .npz.bz2, .pt, .mat, .h5, .cxi, .cfl, .csv, .txt, .png, .jpg or .tif"
_MODELS = ["bilinear", "calibration", "demixing", "phase-retrieval", "masked-fourier"]
_PRIORS = (
    "sparse[:COUNT], l1[:WEIGHT], tv[:WEIGHT][:32x32], smooth[:WEIGHT][:32x32], nonnegative, "
    "simplex, unit-norm, support:FILE or alphabet:FILE; repeat the flag for several"
)
_ARRAYS = {
    "y": "the measurements",
    "a": "bilinear: the matrix (M, L)",
    "b": "bilinear: the matrix (M, P)",
    "sensing": "calibration: the matrices (p, m, n)",
    "codes": "demixing: the matrices (s, m, N)",
    "matrix": "phase-retrieval: the matrix (m, n)",
    "masks": "masked-fourier: the masks (l, *grid)",
    "weights": "a weight for each measurement",
}


def _on_files(description: str, output: str) -> _Parser:
    """A command that reads and writes arrays."""
    parser = _Parser(
        description=description, epilog=f"A file is {_FORMATS}. FILE:KEY picks a variable."
    )
    parser.add_argument("-o", "--output", required=True, help=output)
    parser.add_argument("-q", "--quiet", action="store_true", help="no progress bar or summary")
    parser.add_argument("--decimal", choices=[".", ","], help="the decimal mark of text files")
    parser.add_argument("--skip-rows", type=int, help="the lines to skip at the top of text files")
    return parser


def _either(parser: _Parser, name: str, yes: str, no: str) -> None:
    """--name and --no-name, and None without either."""
    for prefix, value, text in (("", True, yes), ("no-", False, no)):
        destination = name.replace("-", "_")
        parser.add_argument(
            f"--{prefix}{name}", dest=destination, action="store_const", const=value, help=text
        )


def _solve(model: str | None) -> _Parser:
    parser = _on_files(
        "Recover h and x from measurements in files.",
        "h, x, status and residual; or in a format for one array x, and h as NAME_h beside it",
    )
    if model is None:
        parser.add_argument("model", choices=_MODELS, help="the measurement model")
    else:  # argparse would take DATA as left out if a flag came between the two.
        parser.add_argument("--model", default=model, choices=[model], help=argparse.SUPPRESS)
    parser.add_argument("data", nargs="?", help="a file that holds the arrays below by name")
    for name, text in _ARRAYS.items():
        parser.add_argument(f"--{name}", metavar="FILE", help=text)
    parser.add_argument("--channel-length", "--channel_length", type=int, help="demixing: K")
    parser.add_argument(
        "--fft-shape", "--fft_shape", type=int, nargs="+", help="masked-fourier: by default y's"
    )
    parser.add_argument(
        "--mask-axis", choices=["0", "-1"], help="the axis that counts the masks, in y too"
    )
    parser.add_argument(
        "--centered", action="store_true", help="masked-fourier: y has frequency 0 in its middle"
    )
    _either(parser, "pairs", "a last axis of 2 holds real and imaginary parts", "it does not")
    parser.add_argument("--real-h", action="store_true", help="keep h real")
    _either(parser, "real-x", "keep x real", "look for a complex x, though the arrays are real")
    parser.add_argument("--noise", type=float, default=0.0, help="the relative noise: 0.05 for 5%%")
    parser.add_argument("--tol", type=float, help="the relative residual at which to stop")
    parser.add_argument("--max-iter", type=int, help="the most iterations")
    losses = ["squares", "amplitude", "poisson", "robust"]
    parser.add_argument("--loss", choices=losses, help="the data term")
    for name in "hx":
        parser.add_argument(
            f"--prior-{name}",
            metavar="NAME",
            action="append",
            help=f"what is known of {name}: {_PRIORS}",
        )
    parser.add_argument(
        "--no-verify", dest="verify", action="store_false", help="skip the checks of the answer"
    )
    _add_checkpoint(parser)
    _add_plot(parser)
    _add_state(parser)
    parser.add_argument("--logdir", metavar="FOLDER", help="log the residual for TensorBoard")
    return parser


def _mri() -> _Parser:
    parser = _on_files("Reconstruct an image and coil maps from undersampled k-space.", "the image")
    parser.add_argument(
        "kspace", help="ISMRMRD or fastMRI data, or an array that is zero where not sampled"
    )
    parser.add_argument(
        "--trajectory",
        metavar="FILE",
        help="radial, spiral or other frequencies (*samples, ndim), from -0.5 to 0.5",
    )
    parser.add_argument("--shape", nargs="+", metavar="SIZE", help="the image's, such as 256 256")
    parser.add_argument("--map-sets", type=int, help="by default 1, or 2 for a folded object")
    parser.add_argument("--noise", metavar="FILE", help="a noise scan (coils, count)")
    parser.add_argument("--maps", metavar="FILE", help="also write the coil maps")
    parser.add_argument("--mask", metavar="FILE", help="the samples to use")
    parser.add_argument("--coil-axis", type=int, help="the axis of the coils, from 0")
    parser.add_argument("--slice-axis", nargs="+", help="the axes of separate scans, or none")
    _either(parser, "centered", "the origins are in the middle", "k-space starts at its origin")
    _add_checkpoint(parser)
    _add_regularization(parser)
    return parser


def _deblur() -> _Parser:
    parser = _on_files("Remove camera shake from a photograph.", "the sharp image")
    parser.add_argument("photo", help="a grey or colour image")
    parser.add_argument(
        "--kernel-size", type=int, help="the widest blur, in pixels; found if not given"
    )
    parser.add_argument("--kernel", metavar="FILE", help="the blur, if it is known")
    parser.add_argument("--save-kernel", metavar="FILE", help="also write the blur")
    _add_checkpoint(parser)
    _add_regularization(parser)
    return parser


def _ptycho() -> _Parser:
    parser = _on_files(
        "Reconstruct an object and its probe from a ptychographic scan.",
        "the object, with the probe and the rest if the format holds several arrays; or a picture",
    )
    parser.add_argument("scan", help="a CXI file, or the patterns and their positions")
    parser.add_argument("--positions", metavar="FILE", help="(count, 2): row and column, in pixels")
    parser.add_argument("--mask", metavar="FILE", help="the pixels to use, or the few bad ones")
    parser.add_argument("--probe", metavar="FILE", help="a start; by default found from the data")
    parser.add_argument("--modes", type=int, help="the probe's incoherent modes; by default 3")
    parser.add_argument(
        "--focus-distance",
        type=float,
        metavar="METRES",
        help="near field in CXI: from the focus to the sample, or inf for a parallel beam",
    )
    parser.add_argument(
        "--fresnel-number", type=float, help="near field: pixel width² / (wavelength · distance)"
    )
    parser.add_argument("--passes", type=int, default=100, help="the most over the patterns")
    _add_plot(parser)
    _add_state(parser)
    return parser


def _add_plot(parser: _Parser) -> None:
    text = "draw the result, by default as NAME_plot.png"
    parser.add_argument("--plot", nargs="?", const=True, metavar="FILE", help=text)


def _add_state(parser: _Parser) -> None:
    text = "save the run there every minute, and go on from it if it exists"
    parser.add_argument("--state", metavar="FILE", help=text)


def _add_checkpoint(parser: _Parser) -> None:
    parser.add_argument("--checkpoint", metavar="FILE", help="use this trained solver")
    _add_config(parser)


def _add_config(parser: _Parser) -> None:
    parser.add_argument(
        "--config", metavar="FILE", help="the checkpoint's config, if it has a network of your own"
    )


def _add_regularization(parser: _Parser) -> None:
    parser.add_argument(
        "--regularization", type=float, default=1.0, help="a factor on the automatic penalties"
    )


def _compare() -> _Parser:
    parser = _Parser(description="Test a trained solver against the baselines, at equal cost.")
    parser.add_argument("checkpoint", help="a checkpoint from `fit`")
    _add_config(parser)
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
    "predict": "Write the results for the test instances: predict --config FILE.",
}


def parse(arguments: Sequence[str]) -> tuple[str, dict[str, Any]]:
    """The command's name, which is its module's, and the keywords for that module's `run`."""
    if arguments and arguments[0] in _LIGHTNING:
        return "train", {"arguments": arguments}
    words = list(arguments)
    model = words.pop(1) if words[:1] == ["solve"] and set(words[1:2]) & set(_MODELS) else None
    parser = _Parser(
        prog="torchbilinear", description="Bilinear inverse problems.", version=__version__
    )
    commands = parser.add_subcommands(dest="command")
    builders = {
        "demo": _demo,
        "solve": lambda: _solve(model),
        "mri": _mri,
        "deblur": _deblur,
        "ptycho": _ptycho,
        "compare": _compare,
    }
    for name, build in builders.items():
        command = build()
        command.add_argument("--device", default="cpu", help="where to compute, such as cuda")
        commands.add_subcommand(name, command, help=command.description)
    for name, summary in _LIGHTNING.items():
        commands.add_subcommand(name, _Parser(), help=summary)
    options = parser.parse_args(words)
    return options.command, options[options.command].as_dict()

"""`torchbilinear compare`."""

import re
from pathlib import Path
from typing import Any

import yaml

from torchbilinear._files import replacing
from torchbilinear.cli.checkpoints import trained_solver
from torchbilinear.cli.launch import checked_device
from torchbilinear.learned import checkpoint as checkpoints
from torchbilinear.problems import Instance
from torchbilinear.training import Comparison, GeneratedProblems, board, compare


def run(
    checkpoint: str,
    config: str | None,
    output: str | None,
    set: list[str],
    instances: int | None,
    device: str,
) -> None:
    settings = checkpoints.read(checkpoint)[checkpoints.KEY].get("data")
    if settings is None:
        raise ValueError(
            f"{checkpoint} holds no generated problems: use tb.training.compare, "
            "or after `fit` use `test --config`"
        )
    name = re.sub(r"[^\w.=-]+", "_", "-".join(["compare", *set]))
    where, folder = checked_device(device), Path(output or Path(checkpoint).parent / name)
    settings["options"] |= dict(map(_setting, set))
    data = GeneratedProblems(**settings | ({} if instances is None else {"test_size": instances}))
    solver = trained_solver(checkpoint, config, where)
    folder.mkdir(parents=True, exist_ok=True)
    validation, test = (
        [Instance(op.to(where), *(z.to(where) for z in rest)) for op, *rest in data.batches(split)]
        for split in ("validation", "test")
    )
    report(compare(solver, validation, test), folder)


def report(comparison: Comparison, folder: Path, curves: bool = True) -> None:
    """Print the table, and write the plot, and the curves unless training has."""
    with replacing(folder / "comparison.png") as file:
        comparison.figure().savefig(file, format="png", dpi=110)
    if curves:
        board.write_run(comparison, folder)
    print(f"{comparison}\n\nThe plot is {folder / 'comparison.png'}.")
    print(board.how_to_open(folder))


def _setting(text: str) -> tuple[str, Any]:
    key, found, value = text.partition("=")
    if not found:
        raise ValueError(f"--set takes KEY=VALUE, got {text!r}")
    try:
        return key, int(value) if value.isdigit() else float(value)
    except ValueError:
        pass
    try:
        return key, yaml.safe_load(value)
    except yaml.YAMLError:
        raise ValueError(f"--set cannot read the value of {text!r}") from None

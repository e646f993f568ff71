"""What the experiments share: data, tables and plots."""

import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

ROOT = Path(__file__).resolve().parents[2]
RECOVERED = 1e-3
"""The relative error under which an instance counts as recovered."""


def data(name: str) -> Path:
    """A file or folder of the real data, which docs/development.md lists."""
    path = Path(os.environ.get("TORCHBILINEAR_DATA", ROOT.parent / "shared" / "data")) / name
    if not path.exists():
        sys.exit(f"{path} is missing: set TORCHBILINEAR_DATA (see docs/development.md)")
    return path


def share(flags: Tensor) -> float:
    return float(flags.float().mean())


def row(*cells: Any) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*titles: Any) -> None:
    row(*titles)
    row(*["---"] * len(titles))


def panels(rows: int, columns: int, size: float = 3.4, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(size * columns, 0.85 * size * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def pictures(axes: Iterable[Any], images: dict[str, Any], **options: Any) -> None:
    for panel, (title, image) in zip(axes, images.items(), strict=True):
        panel.imshow(image, **{"cmap": "gray", **options})
        panel.set_title(title, fontsize=10)
        panel.set_axis_off()


def save(figure: Figure, name: str) -> None:
    for panel in figure.axes:
        if panel.lines:
            panel.grid(alpha=0.3)
    path = ROOT / "docs" / "figures" / f"{name}.png"
    figure.savefig(path, dpi=90)
    print(f"\nWrote {path.relative_to(ROOT)}", flush=True)

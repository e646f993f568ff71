"""`reconstruct_mri` on an 8-coil brain scan, beside BART."""

import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch
from torch import Tensor

import torchbilinear as tb
from experiments.common import data, header, panels, pictures, row, save


def scan(name: str) -> Tensor:
    return tb.io.load(data(f"mri/{name}.cfl"))[0].movedim(-1, 0)


def combined(kspace: Tensor) -> Tensor:
    """The root sum of squares of the coil images."""
    return tb.linalg.Fourier(kspace.shape, 2, centered=True).adjoint(kspace).abs().norm(dim=0)


def score(image: Tensor) -> float:
    image, reference = image.abs().squeeze(), combined(scan("full"))
    fitted = image * (image * reference).sum() / image.square().sum()
    return float((fitted - reference).norm() / reference.norm())


def three_by_two() -> Tensor:
    full = scan("full")
    rows, columns = torch.meshgrid(
        [torch.arange(n) - n // 2 for n in full.shape[1:]], indexing="ij"
    )
    centre = ((rows + 0.5).abs() < 6) & ((columns + 0.5).abs() < 6)
    return full * (centre | ((rows % 3 == 0) & (columns % 2 == 0)))


def scores(_: int) -> None:
    """The error against the fully sampled scan."""
    scans = {"2×2": scan("und2x2"), "3×2": three_by_two()}
    scans["Poisson disc"] = tb.io.load(data("mri/poisson_disc.npy"))
    figure, axes = panels(2, 3, 3.0)
    header("pattern", "zero filling", "reconstruct_mri")
    for (name, kspace), column in zip(scans.items(), axes.T, strict=True):
        filled, image = combined(kspace), tb.applications.reconstruct_mri(kspace).image.abs()
        if name != "Poisson disc":
            row(name, f"{score(filled):.3f}", f"{score(image):.4f}")
        title = f"{name}, {(kspace[0] != 0).float().mean():.0%} sampled"
        pictures(
            column,
            {title: filled, "reconstructed": image},
            origin="lower",
            vmax=image.quantile(0.998),
        )
    save(figure, "mri")


def commands(_: int) -> None:
    """Whole commands on the 2×2 scan, start-up included: the median of 5 alternating runs."""
    if shutil.which("bart") is None:
        sys.exit("bart is missing: on Debian, apt-get install bart")
    source = data("mri/und2x2.cfl")
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "image"
        lines = {
            "torchbilinear mri": [
                *(sys.executable, "-m", "torchbilinear", "mri", source, "-o", f"{out}.cfl")
            ],
            "bart nlinv -i10": ["bart", "nlinv", "-i10", source.with_suffix(""), out],
        }
        seconds: dict[str, list[float]] = {name: [] for name in lines}
        errors = {}
        for name in list(lines) * 5:
            start = time.perf_counter()
            subprocess.run(lines[name], check=True, capture_output=True)
            seconds[name].append(time.perf_counter() - start)
            errors[name] = score(tb.io.load(out))
    header("command", "error", "seconds")
    for name in lines:
        row(name, f"{errors[name]:.4f}", f"{statistics.median(seconds[name]):.1f}")


PARTS = [scores, commands]

"""Run one part of the benchmark, and put its table into the docs."""

import argparse
import contextlib
import importlib
import io
import os
import re
import sys

import torch
from experiments.common import ROOT

MODULES = {
    "recovery": "recovery",
    "noise": "recovery",
    "default_call": "default_call",
    "own_operator": "default_call",
    "priors": "priors",
    "sparse_recovery": "priors",
    "speed": "speed",
    "passes": "passes",
    "training": "training",
    "phase_retrieval": "phase",
    "mri": "mri",
    "scaling": "cost",
    "verdicts": "verdicts",
    "few_measurements": "verdicts",
    "outliers": "verdicts",
    "sensitivity": "sensitivity",
    "files": "files",
    "ptychography": "ptychography",
    "large_scans": "ptychography",
    "shares": "shares",
}
ON_ANY_DEVICE = ("speed", "passes", "training")


class Echo(io.StringIO):
    def write(self, text: str) -> int:
        print(text, end="", file=sys.__stdout__, flush=True)
        return super().write(text)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("part", choices=MODULES)
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda"])
    arguments = parser.parse_args()
    name = mark = arguments.part
    if arguments.device == "cuda":
        if name not in ON_ANY_DEVICE:
            parser.error(f"with --device cuda the parts are {', '.join(ON_ANY_DEVICE)}, got {name}")
        if not torch.cuda.is_available():
            parser.error(f"--device cuda needs a GPU, and torch {torch.__version__} finds none")
        os.environ["BENCHMARK_DEVICE"], mark = "cuda", f"{name} on cuda"
    part = getattr(importlib.import_module(f"benchmarks.{MODULES[name]}"), name)
    print(f"\n## {name}: {part.__doc__}\n", flush=True)
    with contextlib.redirect_stdout(Echo()) as printed:
        part()
    table = "".join(line for line in printed.getvalue().splitlines(True) if line.startswith("|"))
    page = ROOT / "docs" / ("thresholds.md" if name == "sensitivity" else "benchmarks.md")
    region = re.compile(f"(?<=<!-- {mark} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    text, found = region.subn(lambda _: f"\n{table}\n", page.read_text("utf-8"), count=1)
    if not found:
        sys.exit(f"{page} lacks the mark <!-- {mark} -->")
    page.write_text(text, "utf-8")


if __name__ == "__main__":  # Some parts start processes, which import this file.
    main()

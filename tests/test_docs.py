"""The manual's examples run, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

from torchbilinear.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.M | re.S)


def text(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(text(p))], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(EXAMPLE.findall(text(page))), page.name, "exec"), {"__name__": "docs"})
    shell = "".join(re.findall(r"^```sh\n(.*?)^```", text(page), re.M | re.S))
    for command in re.findall(r"^torchbilinear (solve .*)", shell, re.M):
        assert main(command.split()) == 0


def test_links_lead_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", EXAMPLE.sub("", text(page))):
            target = page.parent / name if name else page
            assert target.is_file(), f"{page.name} links to {name}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", text(target), re.M)
                assert anchor in [
                    re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles
                ]

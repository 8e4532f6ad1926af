"""Runs the recipes in docs/recipes, and rewrites their pictures and the output that they show.

python experiments/recipes.py [NAME ...]
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib
from matplotlib import pyplot
from PIL import Image

from torchest.display.drawing import style

DOCS = Path(__file__).resolve().parents[1] / "docs"
BLOCK = re.compile(r"```python\n(.*?)```\n(\n```text\n.*?```\n)?", re.DOTALL)


def follow(text: str) -> tuple[str, dict]:
    """The page with what each block prints in the text block after it, and the page's variables."""
    variables = {"__name__": "example"}

    def run(block: re.Match) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block[1], variables)
        shown = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"```python\n{block[1]}```\n" + (f"\n```text\n{shown}```\n" if block[2] else "")

    return BLOCK.sub(run, text), variables


def main(names: list[str]) -> None:
    matplotlib.use("agg")
    matplotlib.rcParams.update(style())
    for page in [*sorted(DOCS.glob("recipes/*.md")), DOCS / "notebooks.md"]:
        if names and page.stem not in names:
            continue
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            page.write_text(follow(page.read_text("utf-8"))[0], "utf-8")
        pyplot.savefig(picture := io.BytesIO(), dpi=90)
        pyplot.close("all")
        small = Image.open(picture).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
        small.save(DOCS / "images" / f"{page.stem}.png", optimize=True)


if __name__ == "__main__":
    main(sys.argv[1:])

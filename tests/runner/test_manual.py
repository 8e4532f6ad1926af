"""The commands in the manual's `sh` blocks run, after the page's own Python and YAML."""

import re
import shlex
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[2] / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)


def follow(page, command, draw=False):
    exec("\n".join(blocks(page, "python")), {"__name__": "example"})
    modules = [text for text in blocks(page, "python") if re.match(r"# \w+\.py\n", text)]
    for text in blocks(page, "yaml") + modules:
        Path(text.splitlines()[0].removeprefix("# ")).write_text(text, encoding="utf-8")
    runs = []
    for line in blocks(page, "sh"):
        program, *arguments = shlex.split(line)
        assert program == "torchest"
        folder = arguments.pop().split("=")[1] if arguments[-1].startswith("hydra.run.dir=") else None
        runs.append(command(*arguments, folder=folder, draw=draw))
    return runs


# These have tests of their own, which also check what the page says.
PAGES = {page.name for page in DOCS.glob("*.md")} - {"your-data.md", "own-estimator.md"}


@pytest.mark.parametrize("page", [page for page in sorted(PAGES) if blocks(page, "sh")])
def test_commands_run(page, command):
    for run in follow(page, command):
        assert list(run.folder.rglob("summary.json"))


def test_a_newcomers_csv_gives_what_the_page_says(command):
    tuned, forecast = follow("your-data.md", command, draw=True)
    (series,) = tuned.result["series"]
    for entry, truth in {"Q11": 0.04, "R11": 2.25}.items():
        found = series["parameter"][entry]
        assert abs(found["estimate"] - truth) < 3 * found["stderr"]
    assert "consistent" in tuned.out
    assert (tuned.folder / "figures/fit.png").exists()
    level_std = tuned.csv()["level_std"]
    assert level_std[320] > level_std[200]
    assert forecast.csv()["level_std"].tail(60).is_monotonic_increasing

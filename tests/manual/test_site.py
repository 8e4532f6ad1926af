"""The built reference pages against the signatures."""

import ast
import html
import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import torchest as te

PARAMETER = re.compile(r"<b><code>(\w+)</code></b>\s*\((.*?)\)\s*–", re.DOTALL)  # noqa: RUF001


def plain(markup):
    return " ".join(html.unescape(re.sub("<[^>]+>", "", markup)).split())


def test_each_public_name_has_a_search_entry_and_its_own_defaults(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--quiet", "--site-dir", tmp_path]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True)
    pages = "".join(path.read_text("utf-8") for path in (tmp_path / "reference").glob("*.html"))
    entries = {part.partition('"')[0].rpartition(".")[2]: part for part in pages.split('<h2 id="')[1:]}
    index = json.loads((tmp_path / "search/search_index.json").read_text("utf-8"))["docs"]
    titles = {plain(entry["title"]) for entry in index if entry["location"].startswith("reference/")}
    assert set(te.__all__) <= titles & set(entries)

    compared = 0
    for name in te.__all__:
        listed = (
            entries[name].partition("<h3")[0].partition("Parameters:")[2].partition("doc-section-title")[0]
        )
        for parameter, text in PARAMETER.findall(listed):
            default = inspect.signature(getattr(te, name)).parameters[parameter].default
            shown = plain(text).partition("default: ")[2]
            assert (ast.literal_eval(shown) if shown else inspect.Parameter.empty) == default, (
                name,
                parameter,
            )
            compared += 1
    assert compared > 200

"""MkDocs hooks: the README as the first page, the reference from the docstrings, and equations as MathML."""

import ast
import json
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File

import torchest as te

ROOT = Path(__file__).parents[2]
# Where each public name is defined. Its `__module__` says only `torchest`.
PATHS = {
    alias.name: f"{node.module}.{alias.name}"
    for node in ast.parse((ROOT / "torchest/_api.py").read_text("utf-8")).body
    if isinstance(node, ast.ImportFrom)
    for alias in node.names
}


def on_files(files, config):
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    pages = {"index.md": re.sub(r"\[([^]]+)\]\((?:LICENSE|CITATION.cff)\)", r"\1", readme)}
    for name in ("CHANGELOG.md", "CONTRIBUTING.md"):
        pages[name] = (ROOT / name).read_text("utf-8").replace("](docs/", "](")
    for title, names in _sections().items():
        entries = (f"::: {PATHS[name]}" for name in names)
        pages[_page_of(title)] = "\n\n".join([f"# {title}", *entries])
    for path in (ROOT / "tests/papers").glob("[!_]*.py"):
        pages[f"papers/{path.stem}.md"] = (
            f"# The paper's equations\n\n```python\n{path.read_text('utf-8')}```"
        )
    for path, text in pages.items():
        files.append(File.generated(config, path, content=text))
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "api.md":
        markdown = re.sub(r"(?<!\[)`(?:with )?(\w+)(?:\(\):)?`", _linked, markdown)
    markdown = re.sub(r"\]\(\.\./tests/(papers/\w+)\.py\)", r"](\1.md)", markdown)
    return re.sub(r"```math\n(.*?)\n```", _as_mathml, markdown, flags=re.DOTALL)


def on_page_content(html, **_):
    """A docstring introduces its equations with two colons."""
    return html.replace("::</p>", ":</p>")


@event_priority(-100)
def on_post_build(config):
    """A search also finds the names that only begin with the query, so a shorter name gets more weight."""
    path = Path(config.site_dir) / "search/search_index.json"
    index = json.loads(path.read_text("utf-8"))
    for entry in index["docs"]:
        if entry["location"].startswith("reference/") and entry["title"] in te.__all__:
            entry["boost"] = 1 + 100 / len(entry["title"]) ** 2 + entry["title"].islower()
        elif entry["location"] == "your-data.html":
            entry["boost"] = 10  # Its title is the commonest question, of which many names share a word.
    path.write_text(json.dumps(index), "utf-8")


def _sections():
    """The public names, each under the first heading of the API page that has it."""
    left, sections = list(te.__all__), {}
    for part in (ROOT / "docs/api.md").read_text("utf-8").split("\n## ")[1:]:
        named = [name for name in dict.fromkeys(re.findall(r"`(?:with )?(\w+)", part)) if name in left]
        sections[part.partition("\n")[0]], left = named, [name for name in left if name not in named]
    return sections


def _page_of(title):
    return f"reference/{re.match(r'[a-z]+', title.lower())[0]}.md"


def _linked(found):
    return f"[{found[0]}][{PATHS[found[1]]}]" if found[1] in te.__all__ else found[0]


def _as_mathml(found):
    """An `aligned` block as a table. Only the ampersands outside a matrix part its cells."""
    rows = []
    for line in found[1].splitlines()[1:-1]:
        cells = re.split(r"&(?!(?:(?!\\begin).)*\\end)", line.removesuffix("\\\\"))
        rows.append("".join(f"<td>{convert(cell) if cell.strip() else ''}</td>" for cell in cells))
    return f"<div class='equations'><table class='equations'><tr>{'</tr><tr>'.join(rows)}</tr></table></div>"

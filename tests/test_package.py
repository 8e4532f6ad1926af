import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import torchest as te

ROOT = Path(__file__).parents[1]
LAYERS = [
    "errors",
    "linalg",
    "engine",
    "display",
    "models",
    "filters",
    "smoothers",
    "identification",
    "io",
    "runner",
]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from (
                [node.module] if isinstance(node, ast.ImportFrom) else [name.name for name in node.names]
            )


@pytest.mark.parametrize("layer", LAYERS[1:-1])
def test_a_package_imports_only_from_those_above_it(layer):
    allowed = {"torch", "numpy", *sys.stdlib_module_names}
    allowed |= {"pandas", "matplotlib"} if layer == "display" else set()
    allowed |= {"pandas", "scipy", "openpyxl", "pyarrow"} if layer == "io" else set()
    above = tuple(f"torchest.{name}" for name in ["_compatibility", *LAYERS[: LAYERS.index(layer) + 1]])
    for path in (ROOT / "torchest" / layer).rglob("*.py"):
        assert [
            name for name in imports(path) if name.split(".")[0] not in allowed and not name.startswith(above)
        ] == []


def test_the_library_loads_nothing_of_the_runner():
    script = (
        "import sys, torchest as te; repr(te.kalman_filter(te.LinearModel(A=1, C=1, Q=1, R=1), [1]));"
        "print(*sys.modules)"
    )
    loaded = set(
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, check=True
        ).stdout.split()
    )
    assert "torch" in loaded
    assert not loaded & {"torchest.runner", "hydra", "pandas", "scipy", "matplotlib", "rich", "tensorboard"}


def test_the_readers_load_neither_the_runner_nor_torch():
    unwanted = {"torchest.runner", "hydra", "omegaconf", "torch"}
    script = f"import sys, torchest.io; assert not {unwanted} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_api_page_has_every_public_name():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [name for name in te.__all__ if not re.search(rf"`(with )?{name}\b", page)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {"__name__": "example"})
    links = re.findall(r"\]\(([\w./-]+\.\w+)(?:#[\w-]+)?\)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []

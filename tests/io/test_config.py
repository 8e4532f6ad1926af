import re
from dataclasses import fields
from pathlib import Path

from torchest.io import DataConfig


def test_manual_lists_every_key_and_no_other():
    page = (Path(__file__).parents[2] / "docs" / "data-files.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| `(\w+)` \|", page, re.MULTILINE)
    assert listed == [field.name for field in fields(DataConfig)]

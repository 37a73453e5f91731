"""Imports point one way, in the order of the table in docs/code.md."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_no_package_imports_one_above_it():
    order = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs" / "code.md").read_text("utf-8"), re.MULTILINE)
    assert set(order) == {path.parent.name for path in ROOT.glob("varq_torch/*/__init__.py")}
    for path in ROOT.glob("varq_torch/**/[a-z]*.py"):
        package = path.relative_to(ROOT).parts[1]
        above = order[: order.index(package)] if package in order else order
        assert not set(re.findall(r"from varq_torch\.(\w+)", path.read_text("utf-8"))) & set(above), path

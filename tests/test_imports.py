"""Imports point one way, in the order of the table in docs/code.md."""

import re
from pathlib import Path
from typing import get_args, get_type_hints

from varq_torch.config.settings import TrainSettings
from varq_torch.evaluation.risks import RISKS
from varq_torch.policies.rules import ACTING_RULES
from varq_torch.training.loop import SOURCES

ROOT = Path(__file__).parents[1]


def test_no_package_imports_one_above_it():
    order = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs" / "code.md").read_text("utf-8"), re.MULTILINE)
    assert set(order) == {path.parent.name for path in ROOT.glob("varq_torch/*/__init__.py")}
    for path in ROOT.glob("varq_torch/*/**/*.py"):
        package = path.relative_to(ROOT).parts[1]
        text = path.read_text("utf-8")
        assert not set(re.findall(r"(?:from|import) varq_torch\.(\w+)", text)) & set(order[: order.index(package)]), (
            path
        )
        assert not re.search(r"torch\._\w", text.replace("varq_torch", "")), f"{path} leans on a private part of torch"


def test_the_core_imports_only_itself_and_small_helpers():
    core = {"algorithms", "policies", "nn", "spaces", "functional", "losses", "datafiles", "exceptions", "support"}
    for path in ROOT.glob("varq_torch/**/*.py"):
        if path.relative_to(ROOT).parts[1].removesuffix(".py") in core:
            found = re.findall(r"(?m)^ *(?:from|import) varq_torch(?:\.| import )(\w+)", path.read_text("utf-8"))
            assert set(found) <= core, path


def test_the_tests_mirror_the_packages():
    packages = {path.parent.name for path in ROOT.glob("varq_torch/*/__init__.py")}
    assert {path.parent.name for path in ROOT.glob("tests/*/test_*.py")} <= {name.lstrip("_") for name in packages} | {
        "storage"
    }


def test_what_is_registered_is_what_the_flags_offer():
    hints = get_type_hints(TrainSettings)

    def choices(name):
        return set(get_args(get_args(hints[name])[0]))

    assert set(get_args(hints["risk"])) == set(RISKS)
    assert choices("source") == set(SOURCES) and choices("acting") == {*ACTING_RULES, "auto", "markov"}

"""Imports point one way, in the order of the table in docs/code.md, and form no circle inside a package."""

import ast
import graphlib
import re
from functools import cache
from pathlib import Path
from typing import get_args, get_type_hints

import pytest

from varq_torch.config.settings import TrainSettings
from varq_torch.policies.builtin_rules import ACTING_RULES
from varq_torch.policies.objectives import OBJECTIVES
from varq_torch.training.trainer import SOURCES

ROOT = Path(__file__).parents[1]
PACKAGES = sorted(path.parent.name for path in ROOT.glob("varq_torch/*/__init__.py"))
MODULES = {
    ".".join(path.relative_to(ROOT / "varq_torch").with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("varq_torch/**/*.py")
}

# Any package may import these: the place where kernels are chosen, and the kernels of the losses.
KERNEL_BOUNDARY = {"_kernels.choose", "_kernels.losses", "_kernels.tensor_losses"}


@cache
def imports_of(module, for_types=True):
    """Return the modules of ours that one imports anywhere, inside functions too, less the prefix `varq_torch.`."""
    found = set()
    nodes = [ast.parse(MODULES[module].read_text("utf-8"))]
    while nodes:
        node = nodes.pop()
        if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING" and not for_types:
            nodes += node.orelse
            continue
        nodes += ast.iter_child_nodes(node)
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for alias in node.names:
                name = f"{node.module}.{alias.name}"
                found.add(name if name.removeprefix("varq_torch.") in MODULES else node.module)
    return {name.removeprefix("varq_torch.") for name in found if name.startswith("varq_torch.")}


def package_of(module):
    return module.partition(".")[0]


def test_no_package_imports_one_above_it():
    order = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs" / "code.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(order) == PACKAGES
    for module in MODULES:
        if package_of(module) in order:
            above = order[: order.index(package_of(module))]
            assert not [name for name in imports_of(module) - KERNEL_BOUNDARY if package_of(name) in above], module


def test_no_module_leans_on_a_private_part_of_torch():
    for module, path in MODULES.items():
        assert not re.search(r"\btorch\._\w", path.read_text("utf-8")), module


def test_the_core_imports_only_itself_and_small_helpers():
    core = {"algorithms", "policies", "nn", "spaces", "functional", "losses", "datafiles", "exceptions", "support"}
    for module in MODULES:
        if package_of(module) in core:
            assert set(map(package_of, imports_of(module) - KERNEL_BOUNDARY)) <= core, module


def test_kernels_are_reached_only_through_their_boundary():
    for module in MODULES:
        if package_of(module) not in ("_kernels", "__init__"):
            assert {name for name in imports_of(module) if package_of(name) == "_kernels"} <= KERNEL_BOUNDARY, module


@pytest.mark.parametrize("package", PACKAGES)
def test_the_modules_of_a_package_form_no_circle(package):
    for_types = package in ("algorithms", "policies")  # In these two, even an import for annotations counts.
    graph = {module: imports_of(module, for_types) for module in MODULES if package_of(module) == package}
    graphlib.TopologicalSorter(graph).prepare()  # It raises an error that lists the circle.


def test_the_tests_mirror_the_packages():
    folders = {path.parent.name for path in ROOT.glob("tests/*/test_*.py")}
    assert folders <= {name.lstrip("_") for name in PACKAGES} | {"storage"}


def test_what_is_registered_is_what_the_flags_offer():
    hints = get_type_hints(TrainSettings)

    def choices(name):
        return set(get_args(get_args(hints[name])[0]))

    assert set(get_args(hints["risk"])) == set(OBJECTIVES)
    assert choices("source") == set(SOURCES)
    assert choices("acting") == {*ACTING_RULES, "auto", "markov"}

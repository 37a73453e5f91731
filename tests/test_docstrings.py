"""Every public name has a docstring with its arguments and an example, and every example in the package is right."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest

import varq_torch
from varq_torch import functional, nn

ROOT = Path(varq_torch.__file__).parent
PUBLIC = {
    name: getattr(module, name)
    for module in (varq_torch, functional, nn)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
# Users do not build these, so their constructors' arguments need no description.
RESULTS = ("Policy", "Report", "Run", "RunReport", "Solution", "SolveReport", "TabularMDP")


def examples():
    for path in sorted(ROOT.rglob("*.py")):
        if ">>>" in path.read_text("utf-8"):
            name = ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")
            # With no globals, an example has to show its imports.
            found = doctest.DocTestFinder().find(importlib.import_module(name), globs={})
            yield from (test for test in found if test.examples)


EXAMPLES = {test.name: test for test in examples()}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_an_example_with_an_output(name):
    public = PUBLIC[name]
    assert "Examples:" in (public.__doc__ or "")
    assert any(example.want for example in EXAMPLES[f"{public.__module__}.{name}"].examples)
    assert "][" not in re.sub(r"`.*?`|(>>>|\.\.\.) .*", "", public.__doc__), "Markdown would read it as a link"


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - {*RESULTS, "ArrayEnv", "InputError"}))
def test_a_public_name_describes_its_arguments(name):
    for argument in inspect.signature(PUBLIC[name]).parameters:
        assert re.search(rf"^ +\**{argument}: \S|`{argument}`", PUBLIC[name].__doc__, re.MULTILINE), argument


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_is_right(name):
    report = []
    failed, _ = doctest.DocTestRunner(verbose=False).run(EXAMPLES[name], out=report.append)
    assert not failed, "".join(report)

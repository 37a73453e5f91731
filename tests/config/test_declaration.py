"""One declaration is all that a new setting needs."""

import os
import shutil
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest

from varq_torch.cli.commands import COMMANDS, POSITIONAL
from varq_torch.config.declaration import Declaration
from varq_torch.config.keywords import field_docs

ROOT = Path(__file__).parents[2]
ANCHOR = "    final_lr: float | None"
NEW_SETTINGS = '''    made_up_rate: float = setting(0.5, group=Group.LEARNER, check=in_range(0, 1), needs=_ONLINE_ONLY)
    """Stand for a newcomer's number."""

    made_up_switch: Switch | None = setting(group=Group.DETAILS, resolves_to="off")
    """Stand for a newcomer's switch."""

'''
PROGRAM = """
import json, sys
from pathlib import Path
import pytest
import varq_torch
from varq_torch.cli.flags import parse
from varq_torch.cli.help import help_text
from varq_torch.config.recipe import Recipe
from varq_torch.config.settings import TrainSettings
from varq_torch.training.storage.folder import read_manifest
from varq_torch.training.storage.upgrades import as_fingerprinted

assert Path(varq_torch.__file__).is_relative_to(Path.cwd())
assert "--made-up-rate X" in help_text("train") and "The default is 0.5." in help_text("train")
assert parse("train", ["--made-up-rate", "0.1"]) == {"made_up_rate": 0.1}
with pytest.raises(varq_torch.InputError, match="made_up_rate must lie"):
    TrainSettings(made_up_rate=2)

old = Recipe.from_dict(read_manifest(Path(sys.argv[1]))["recipe"])
assert (old.learning.made_up_rate, old.learning.made_up_switch) == (0.5, False)
assert not as_fingerprinted(old.to_dict(), ()).keys() & {"made_up_rate", "made_up_switch"}

given = TrainSettings(made_up_rate=0.1, made_up_switch=True)
changed = {name: value for name, value in given.given().items() if name.startswith("made_up")}
new = Recipe.from_dict(json.loads(json.dumps(Recipe.from_settings(old.as_settings() | changed).to_dict())))
assert (new.learning.made_up_rate, new.learning.made_up_switch) == (0.1, True)
assert as_fingerprinted(new.to_dict(), changed)["made_up_rate"] == 0.1
"""


def test_a_declaration_gives_the_flag_the_check_the_saved_form_and_older_runs_their_default():
    """The settings are added to a copy of the package, which is then used without torch, to be quick."""
    shutil.copytree(ROOT / "varq_torch", "varq_torch", ignore=shutil.ignore_patterns("*.nb[ic]"))
    declarations = Path("varq_torch/config/settings/train.py")
    source = declarations.read_text("utf-8")
    declarations.write_text(source.replace(ANCHOR, NEW_SETTINGS + ANCHOR, 1), "utf-8")

    command = [sys.executable, "-c", PROGRAM, str(ROOT / "tests/storage/format-8/own")]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PYTHONPATH": str(Path.cwd())})
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_is_declared_and_has_help(command):
    docs = field_docs(COMMANDS[command])
    for field in fields(COMMANDS[command]):
        assert docs[field.name].text.endswith(".")
        assert field.name in POSITIONAL or Declaration in field.metadata

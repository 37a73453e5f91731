import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest

from varq_torch.cli.commands import COMMANDS
from varq_torch.cli.main import main


def test_train_then_evaluate(varq, history):
    trained = varq("train", **history, steps=1500, quantiles=20, calibration=20_000, out="here")
    assert (trained["run_dir"], trained["var"], trained["var_lower_bound"], trained["level_gap"]) == ("here", 11, 11, 0)
    assert trained["predicted"] == pytest.approx(11, abs=0.1)
    assert varq("evaluate", "here") == trained
    assert varq("evaluate", "here", alpha=0.9)["var"] == 18
    assert varq("evaluate", "here", episodes=0)["var"] is None
    assert varq("evaluate", "here", episodes=3)["var_lower_bound"] is None


def test_solve_in_the_files_own_ids(varq, history):
    assert [varq("solve", **history)[key] for key in ("lower", "upper", "var", "start")] == [11, 11, 11, 1]
    assert [varq("solve", **history, start=2)[key] for key in ("var", "start")] == [3, 2]


def test_the_closing_table(capsys):
    assert main(["train", "--steps", "20", "--quantiles", "4", "--episodes", "100", "--calibration", "0"]) == 0
    out = capsys.readouterr().out
    for words in ("Predicted VaR", "Measured VaR", "95% lower bound", "Optimal VaR", "Level gap", "stationary",
                  "swept-table", "start state 4", "tensorboard --logdir runs/ruin"):  # fmt: skip
        assert words in out


@pytest.mark.parametrize(
    ("words", "message"),
    [("train --alpha 25", "95% VaR"), ("train --alpha 95%", "lower tail"), ("train --gamma 1.5", "gamma"),
     ("train --horizon 2.5", "horizon"), ("train --quantiles 1", "quantiles"), ("train --kappa nan", "kappa"),
     ("train --device nowhere", "device"), ("train --start 99", "start state 99"), ("train --seed -1", "seed"),
     ("train --quantiles 10000000000", "GB"), ("train --gamma 1 --time-index off", "steps left"),
     ("train --samples 10000000000", "Lower --quantiles, --samples"), ("train --episodes 1000000000000", "GB"),
     ("train --env trading --steps 1000000000000 --buffer 1000000000000", "Lower --buffer"),
     ("train --env trading --envs 10000000000", "Lower --envs"), ("solve --horizon 10000000000", "--horizon"),
     ("train --threads 100000", "cores"), ("ablate --alpha 0.1 95%", "lower tail"), ("train --resume no", "not a run"),
     ("solve --method mean --tolerance 1", "no meaning"), ("solve --env CartPole-v1", "unwrapped.P"),
     ("train --learning-rate 0.1", "Here it is --lr"), ("ablate --batch-size=8", "--batch, a setting of train"),
     ("solve --env-kwargs [1]", "JSON object"), ("evaluate nowhere", "not a run"), ("trian", "Did you mean 'train'")],
)  # fmt: skip
def test_bad_input_exits_2_before_any_work(varq, words, message):
    assert message in varq(*words.split(), fails=True)
    assert not Path("runs").exists()


def test_help_and_solve_do_not_import_torch():
    script = (
        "import sys; from varq_torch.cli.main import main; main(['--help']);"
        "main('solve --method soft --quantiles 4 --horizon 3'.split()); sys.exit('torch' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0 and "Measured VaR" in done.stdout


@pytest.mark.parametrize("command", COMMANDS)
def test_help_lists_every_flag_with_no_empty_default(capsys, command):
    assert main([command, "--help"]) == 0
    text = capsys.readouterr().out
    flags = [
        f"  --{field.name.replace('_', '-')}"
        for field in fields(COMMANDS[command])
        if field.name not in ("run", "runs", "policies")
    ]
    assert all(flag in text for flag in flags) and "None" not in text and f"  varq {command} " in text

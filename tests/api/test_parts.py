"""The user's own model, algorithm, acting rule and optimiser."""

import json
import pickle
import sys
from functools import partial
from pathlib import Path

import pytest
import torch

from varq_torch import IQN, InputError, VaRQ, ablate, evaluate, frontier, load, train
from varq_torch.training.learner import Learner

TINY = {"horizon": 3, "steps": 6, "quantiles": 4, "episodes": 20}
SWEPT = {"env": "machine", "calibration": 0} | TINY
ONLINE = SWEPT | {"source": "online", "steps": 300, "batch": 16}
FILE = """
import torch, varq_torch
class Gentle(varq_torch.VaRQ): ...
class Rule:
    def scores(self, quantiles, targets):
        return quantiles.means[:, None].expand(*targets.shape, -1)
def rms(weights, lr):
    return torch.optim.RMSprop(weights, lr)
"""


class Gentle(VaRQ):
    pass


class Bold(IQN):
    pass


class Rule:
    def scores(self, quantiles, targets):
        return quantiles.means[:, None].expand(*targets.shape, -1)


class Net(torch.nn.Module):
    def __init__(self, *_):
        super().__init__()
        self.rows, self.frozen = torch.nn.Embedding(10, 2), torch.nn.Parameter(torch.ones(1), requires_grad=False)

    def forward(self, observation, levels, steps_left):
        return self.rows(observation)[:, None] + self.frozen * levels[..., None]


def weights(holder):
    return [each.tolist() for each in getattr(holder, "q", holder).parameters()]


def stop(at):
    if at.steps > 200:
        raise ZeroDivisionError


def test_every_verb_hands_the_parts_to_the_learner(monkeypatch):
    own, seen, build = {"algo": Gentle, "acting": Rule()}, [], Learner.__init__
    monkeypatch.setattr(Learner, "__init__", lambda *given: seen.append(given[3]) or build(*given))
    run = train(**SWEPT, **own, out="run")
    assert load("run", **own).report == evaluate("run", **own) == train(resume="run", **own).report == run.report
    assert train(warm_start="run", steps=2, episodes=0, calibration=0, **own).settings.items() >= own.items()
    assert frontier("run", alpha=0.25, episodes=20, **own).rows[0]["var"] == run.report.var
    assert [(parts.algo, parts.acting) for parts in seen] == [tuple(own.values())] * 7
    recipe = json.loads(Path("run/run.json").read_text())["recipe"]
    assert (recipe["algo"], recipe["acting"], recipe["ways"]) == ("varq", "custom", ["custom"])
    assert recipe["own"] == {"algo": "Gentle", "acting": "Rule"}


def test_a_run_asks_for_its_parts_again_and_refuses_others():
    run, plain = train(**SWEPT, algo=Gentle, acting=Rule, out="run"), train(**SWEPT, algo=VaRQ, out="plain")
    refusals = {
        "your own algorithm, Gentle": lambda: load("run", acting=Rule()),
        "your own acting rule, Rule": lambda: evaluate("run", algo=Gentle),
        "the algorithm Gentle, not Bold": lambda: train(resume="run", algo=Bold, acting=Rule()),
        "earlier run was trained with your own algorithm": lambda: train(warm_start=run),
        "built-in varq, and takes no algo": lambda: load("plain", algo=Gentle),
        "has --algo varq": lambda: train(warm_start=plain, algo=Bold),
        "its own horizon and gamma": lambda: evaluate(plain, horizon=5),
    }
    for message, call in refusals.items():
        with pytest.raises(InputError, match=message):
            call()
    assert load("plain").report == plain.report


def test_a_subclass_of_iqn_is_of_that_family():
    report = train(**SWEPT, algo=Bold).report
    assert (report.algo, report.acting) == ("iqn", "markov")


@pytest.mark.parametrize(
    ("part", "message"),
    [({"algo": int}, "subclass"), ({"acting": 3}, "method scores"), ({"optimizer": 3}, "class or a function"),
     ({"optimizer": torch.optim.LBFGS}, "no closure"), ({"optimizer": lambda weights, lr: None}, "it gave None"),
     ({"algo": "nowhere.py:A"}, "no file nowhere.py"), ({"algo": "Gentle"}, "one of varq, iqn")],
)  # fmt: skip
def test_a_part_of_the_wrong_form_is_refused_before_any_work(part, message):
    with pytest.raises(InputError, match=message):
        train(**SWEPT, **part)
    assert not Path("runs").exists()


def test_the_command_line_takes_files(varq):
    Path("own.py").write_text(FILE)
    own = {"algo": "own.py:Gentle", "acting": "own.py:Rule"}
    trained = varq("train", **SWEPT, **own, optimizer="own.py:rms", out="run")
    assert varq("evaluate", "run", **own) == trained
    assert "--algo FILE.py:Class" in varq("evaluate", "run", fails=True)


def test_a_rule_from_a_file_is_pickled_by_the_name_that_python_imports(monkeypatch):
    Path("own_rule.py").write_text(FILE)
    monkeypatch.syspath_prepend(Path.cwd())
    run = train(**SWEPT, acting="own_rule.py:Rule")
    load(run.directory, acting="own_rule.py:Rule")
    pickled = pickle.dumps(run.policy())
    monkeypatch.delitem(sys.modules, "own_rule")
    assert pickle.loads(pickled).start(0) == run.policy().start(0)


def test_another_rule_plays_a_finished_runs_values():
    class Least:
        def scores(self, quantiles, targets):
            return -quantiles.means[:, None].expand(*targets.shape, -1)

    run, states = train(**SWEPT | {"calibration": 2000}), list(range(10))
    before, means = run.policy().first_target, run.policy().values(states).mean(axis=2)
    assert run.policy(acting=Least()).start(states).tolist() == means.argmin(axis=1).tolist()
    assert run.policy(acting="mean").start(states).tolist() == means.argmax(axis=1).tolist()
    assert run.policy().first_target == before
    with pytest.raises(InputError, match=r"run.policy\(acting="):
        load(run.directory, acting=Least())


def test_a_backup_of_the_wrong_shape_is_refused():
    class Turned(VaRQ):
        def next_value(self, batch, levels):
            return self.q(batch.next_observation, levels, batch.next_steps_left).amax(1)

    with pytest.raises(InputError, match=r"next_value must give \[batch, levels\]"):
        train(**SWEPT, algo=Turned)


def test_a_run_pickles_with_a_backup_on_top_of_another_algorithm():
    run = train(**SWEPT, algo=Gentle, risk="cvar")
    assert pickle.loads(pickle.dumps(run)).policy(0.5).first_target == run.policy(0.5).first_target


def test_an_optimiser_follows_the_schedule_with_dense_gradients_of_trainable_weights():
    rates = []

    class Spy(torch.optim.SGD):
        def step(self):
            (group,) = self.param_groups
            assert all(weight.requires_grad and not weight.grad.is_sparse for weight in group["params"])
            rates.append(group["lr"])
            super().step()

    train(**SWEPT, optimizer=Spy, lr=0.7, final_lr=0.1, schedule="linear")
    assert rates == pytest.approx(
        [rate for rate in (0.7, 0.6, 0.5, 0.4, 0.3, 0.2) for _ in range(4)]
    )  # four updates a sweep
    for model in ("table", Net):
        rates.clear()
        train(**ONLINE, optimizer=Spy, model=model)
        assert len(rates) > 10


def test_an_optimiser_resumes_exactly_and_is_needed_only_for_that():
    optimizer = partial(torch.optim.AdamW, weight_decay=0.5)
    whole = train(**ONLINE, optimizer=optimizer)
    with pytest.raises(ZeroDivisionError):
        train(**ONLINE, optimizer=optimizer, out="cut", callback=stop)
    with pytest.raises(InputError, match="your own optimiser, AdamW"):
        train(resume="cut")
    with pytest.raises(InputError, match="AdamW, not RMSprop"):
        train(resume="cut", optimizer=torch.optim.RMSprop)
    assert weights(train(resume="cut", optimizer=optimizer)) == weights(whole) == weights(load("cut"))
    with pytest.raises(InputError, match="Pass it again, as optimizer="):
        train("machine", **load("cut").settings)


def test_two_runs_never_share_a_module():
    module = Net()
    first = train(**SWEPT, model=module)
    trained = weights(first)
    assert weights(module) == trained
    second = train(**SWEPT, model=module)
    assert weights(first) == trained != weights(second)
    opened = [load(run.directory, model=module) for run in (second, first)]
    assert list(map(weights, opened)) == [weights(module), trained]


def test_a_run_pickles_though_a_part_does_not():
    run = train(**SWEPT, model=lambda *_: Net())
    assert weights(pickle.loads(pickle.dumps(run))) == weights(run)


def test_an_ablation_reports_parts_by_name_and_knows_their_code(monkeypatch):
    monkeypatch.setattr("varq_torch.experiments.ablation.report.png", lambda figure: b"")
    Path("own.py").write_text(FILE)

    class Local(VaRQ):
        pass

    custom = {"class": {"algo": Local, "optimizer": torch.optim.SGD}, "file": {"acting": "own.py:Rule"}}
    settings = {"alpha": 0.25, "horizon": 3, "steps": 4, "episodes": 20, "seeds": 1, "variants": "class"}
    settings |= {"workers": 1, "settings": {"quantiles": 4, "calibration": 0}}
    done = ablate("machine", **settings, custom=custom)
    assert (done.ran, done.failed) == (2, [])
    assert [row["acting"] for row in done.rows] == ["fallback", "custom"]
    assert "algo = Local, optimizer = SGD" in Path(done.out, "report.html").read_text("utf-8")

    class Local(VaRQ):
        changed = True

    with pytest.raises(InputError, match="other parts"):
        ablate("machine", **settings, custom=custom | {"class": custom["class"] | {"algo": Local}})
    Path("own.py").write_text(FILE.replace("means", "means.neg()"))
    with pytest.raises(InputError, match="other parts"):
        ablate("machine", **settings, custom=custom)

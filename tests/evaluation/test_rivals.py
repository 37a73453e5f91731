"""A rival earns exactly what it earns in a plain loop, whatever its kind, actions, masks and environment."""

import warnings
from functools import partial
from itertools import product

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from varq_torch import ArrayEnv, InputError, batched, evaluate
from varq_torch.api.evaluator import Evaluator
from varq_torch.api.scenario import Scenario
from varq_torch.config.settings import ProblemSettings
from varq_torch.exceptions import PolicyWarning

HORIZON = 4
TICKETS = 7
EPISODES = 40  # They are more than the check for memory records, and take a vector environment many batches.
ACTIONS = {
    "discrete": Discrete(3, start=1),
    "multi": MultiDiscrete([2, 2]),  # its parts have as many flags as its combinations
    "binary": MultiBinary(2),
    "box": Box(0, 1, (2,)),
    "matrix": Box(0, 1, (2, 2)),
    "dict": Dict({"deal": Discrete(2), "size": Box(0, 1, (2,))}),
    "tuple": Tuple((Discrete(2), Box(0, 1, (2,)))),
}
CHOICES = {"discrete": [3], "multi": [2, 2], "dict": [2], "tuple": [2]}  # the sizes of the parts that a mask covers


class Game:
    """A ticket, drawn at the start, settles an episode. The first reward tells it, so returns can be matched.

    Its methods run millions of times, so they use plain Python wherever NumPy would be slower.
    """

    def __init__(self, actions, masked, seed):
        self.kind = actions
        self.space = ACTIONS[actions]
        self.masked = masked
        self.sizes = CHOICES.get(actions, [])
        rng = np.random.default_rng(seed)
        self.lengths = rng.integers(1, HORIZON + 1, TICKETS)
        self.shown = rng.integers(0, 50, (TICKETS, HORIZON + 1, 2)).astype(np.float32)
        self.prices = rng.normal(size=(TICKETS, HORIZON + 1, 4))

        self.masks = np.ones((TICKETS, HORIZON + 1, sum(self.sizes)), bool)
        for ticket, step in product(range(TICKETS), range(HORIZON + 1)):
            for part, size in enumerate(self.sizes):
                forbidden = (ticket + step * (part + 1)) % size
                self.masks[ticket, step, sum(self.sizes[:part]) + forbidden] = False

    def mask(self, ticket, step):
        """Return the mask of one episode or of a batch. It forbids one choice of each part."""
        return self.masks[ticket, step].copy()

    def pay(self, ticket, step, action):
        if self.kind == "dict":
            numbers = [action["deal"], *action["size"].tolist()]
        elif self.kind == "tuple":
            numbers = [action[0], *action[1].tolist()]
        else:
            numbers = np.asarray(action).ravel().tolist()
        prices = self.prices[ticket, step].tolist()
        bonus = 1000.0 * int(ticket) if step == 0 else 0.0
        return bonus + sum(price * float(number) for price, number in zip(prices, numbers, strict=False))

    def decide(self, seen, mask=None, earned=0.0):
        """Return the action of the rule that every rival follows. It plays eighths, which float32 holds exactly."""
        first, second = (int(number) + int(earned % 3) for number in seen)
        flags = [True] * sum(self.sizes) if mask is None else np.asarray(mask, bool).tolist()
        picks = []
        for size, number in zip(self.sizes, (first, second), strict=False):
            allowed = [choice for choice in range(size) if flags[choice]]
            picks.append(np.int64(allowed[number % len(allowed)]))
            flags = flags[size:]

        if self.kind == "discrete":
            return picks[0] + 1
        if self.kind == "multi":
            return np.array(picks)
        if self.kind == "binary":
            return np.array([first % 2, second % 2], np.int8)
        eighths = np.array([first % 8 / 8, second % 8 / 8], np.float32)
        if self.kind == "box":
            return eighths
        if self.kind == "matrix":
            return np.array([eighths, eighths[::-1] / 2])
        if self.kind == "dict":
            return {"deal": picks[0], "size": eighths}
        return picks[0], eighths

    def decide_all(self, seen, masks=None, earned=None):
        """Return the actions for a batch, laid out as a vector environment takes them."""
        masks = [None] * len(seen) if masks is None else masks
        earned = [0.0] * len(seen) if earned is None else earned.tolist()
        actions = list(map(self.decide, seen.tolist(), masks, earned))
        if self.kind == "dict":
            return {key: np.array([action[key] for action in actions]) for key in ("deal", "size")}
        if self.kind == "tuple":
            return tuple(np.array(part) for part in zip(*actions, strict=True))
        return np.array(actions)

    def unstack(self, actions):
        """Return a batch of actions as single ones."""
        if self.kind == "dict":
            return [{"deal": deal, "size": size} for deal, size in zip(actions["deal"], actions["size"], strict=True)]
        if self.kind == "tuple":
            return list(zip(*actions, strict=True))
        return list(actions)


class Plain(gymnasium.Env):
    observation_space = Box(0, 50, (2,))

    def __init__(self, game):
        self.game = game
        self.action_space = game.space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.ticket = options["ticket"] if options else self.np_random.integers(TICKETS)
        self.day = 0
        return self.game.shown[self.ticket, 0].copy(), self.info()

    def step(self, action):
        reward = self.game.pay(self.ticket, self.day, action)
        self.day += 1
        over = bool(self.day == self.game.lengths[self.ticket])
        return self.game.shown[self.ticket, self.day].copy(), reward, over, False, self.info()

    def info(self):
        return {"action_mask": self.game.mask(self.ticket, self.day)} if self.game.masked == "info" else {}


class WithMethod(Plain):
    def action_masks(self):
        return self.game.mask(self.ticket, self.day)


class OnArrays(ArrayEnv):
    horizon = HORIZON
    independent_rows = True

    def __init__(self, game):
        self.game = game
        self.actions = game.space

    def begin(self, count, rng):
        return {"ticket": rng.integers(TICKETS, size=count)}

    def move(self, state, action, rng):
        actions = self.game.unstack(action)
        return np.array(list(map(self.game.pay, state["ticket"], state["step"], actions)))

    def observe(self, state):
        return self.game.shown[state["ticket"], state["step"]]

    def ended(self, state):
        return state["step"] >= self.game.lengths[state["ticket"]]

    def mask(self, state):
        return self.game.mask(state["ticket"], state["step"]) if self.game.masked else None


def plain_of(game):
    return (WithMethod if game.masked == "method" else Plain)(game)


def vector_of(mode, game):
    return SyncVectorEnv([partial(plain_of, game)] * 3, autoreset_mode=mode)


ENVIRONMENTS = {
    "plain": plain_of,
    "next_step": partial(vector_of, AutoresetMode.NEXT_STEP),
    "same_step": partial(vector_of, AutoresetMode.SAME_STEP),
    "arrays": OnArrays,
}


def held_in(container, action, kind):
    """Return the same action, or batch of them, with each array in another container."""
    if kind == "dict":
        return {name: container(part) for name, part in action.items()}
    return tuple(map(container, action)) if kind == "tuple" else container(action)


def as_list(part):
    return np.asarray(part).tolist()


def as_tuple(part):
    return tuple(map(as_tuple, part)) if isinstance(part, np.ndarray) else part


def as_tensor(part):
    return torch.tensor(np.asarray(part, np.float32), requires_grad=True)


class Network(torch.nn.Module):
    def __init__(self, game, takes_batches):
        super().__init__()
        self.one = torch.nn.Parameter(torch.ones(()))
        self.game = game
        self.takes_batches = takes_batches

    def forward(self, seen):
        seen = (seen * self.one).detach().numpy()
        action = self.game.decide_all(seen) if self.takes_batches else self.game.decide(seen)
        return held_in(as_tensor, action, self.game.kind)


class Model:
    """It has been trained under a normaliser, which doubled what it saw."""

    def __init__(self, game):
        self.game = game

    def get_vec_normalize_env(self):
        return self

    def normalize_obs(self, seen):
        return 2 * seen

    def predict(self, seen, state=None, deterministic=False, action_masks=None):
        assert deterministic
        return self.game.decide_all(seen / 2, action_masks), None


class ModelOfOne:
    def __init__(self, game):
        self.game = game

    def predict(self, seen, action_masks=None):
        return self.game.decide(seen, action_masks), None


class StopLoss:
    def __init__(self, game):
        self.game = game

    def start(self, observation, action_mask=None):
        self.earned = np.zeros(len(observation))
        return self.game.decide_all(observation, action_mask, self.earned)

    def step(self, reward, observation, action_mask=None):
        self.earned += reward
        return self.game.decide_all(observation, action_mask, self.earned)


class Remembering:
    """It adds up what it has seen since the step that begins an episode."""

    def __init__(self, game):
        self.game = game
        self.total = 0.0

    def __call__(self, seen):
        begins = (self.game.shown[:, 0] == seen).all(axis=1).any()
        self.total = seen[0] + (0 if begins else self.total)
        return self.game.decide(seen, None, self.total)


class RememberingModel:
    def __init__(self, game):
        self.rule = Remembering(game)

    def predict(self, seen):
        return self.rule(seen), None


def function_of(container, game):
    return lambda seen: held_in(container, game.decide(seen), game.kind)


def batched_of(container, game):
    return batched(lambda seen: held_in(container, game.decide_all(seen), game.kind))


CONTAINERS = {"array": np.asarray, "list": as_list, "tuple": as_tuple, "tensor": as_tensor}
RIVALS = {f"function_{name}": partial(function_of, each) for name, each in CONTAINERS.items()}
RIVALS |= {f"batched_{name}": partial(batched_of, each) for name, each in CONTAINERS.items()}
RIVALS |= {"module": partial(Network, takes_batches=True), "module_of_one": partial(Network, takes_batches=False)}
RIVALS |= {"predict": Model, "stepper": StopLoss, "memory": Remembering}
RIVALS |= {"predict_of_one": ModelOfOne, "memory_in_predict": RememberingModel}


def plain_loop(game, kind):
    """Return what each ticket earns when this kind of rival is called in a plain loop."""
    env = plain_of(game)
    remembering = Remembering(game)
    returns = np.zeros(TICKETS)
    for ticket in range(TICKETS):
        seen, _ = env.reset(options={"ticket": ticket})
        over = False
        while not over:
            mask = game.mask(ticket, env.day) if game.masked and kind.startswith(("predict", "stepper")) else None
            action = (
                remembering(seen)
                if kind.startswith("memory")
                else game.decide(seen, mask, returns[ticket] * (kind == "stepper"))
            )
            seen, reward, over, _, _ = env.step(action)
            returns[ticket] += reward
    return returns


def returns_of(rival, scenario, seed):
    evaluator = Evaluator.of(rival, scenario, ProblemSettings.of(env=scenario.env, horizon=HORIZON, gamma=1))
    return evaluator.measure(evaluator.player(), evaluator.objective(), EPISODES, seed).returns


CROSSED = [
    (actions, masked, env)
    for actions, masked, env in product(ACTIONS, (None, "info", "method"), ENVIRONMENTS)
    if not masked or (actions in CHOICES and (masked, env) != ("method", "arrays"))
]


@pytest.mark.filterwarnings("ignore::varq_torch.exceptions.PolicyWarning")  # Some ignore masks, or keep memory.
@pytest.mark.parametrize(("actions", "masked", "env"), CROSSED)
def test_every_kind_of_rival_earns_what_a_plain_loop_earns(actions, masked, env):
    seed = CROSSED.index((actions, masked, env))
    game = Game(actions, masked, seed)
    scenario = Scenario(partial(ENVIRONMENTS[env], game))
    for kind, rival in RIVALS.items():
        returns = returns_of(rival(game), scenario, seed)
        tickets = np.rint(returns / 1000).astype(int)
        assert len(returns) == EPISODES and len(set(tickets)) > TICKETS // 2, kind
        np.testing.assert_allclose(returns, plain_loop(game, kind)[tickets], rtol=0, atol=1e-9, err_msg=kind)


@pytest.mark.parametrize("kind", [name for name in RIVALS if name.startswith(("function", "batched", "module"))])
def test_a_rival_on_a_known_model_earns_what_a_plain_loop_earns(kind):
    class Walk:
        kind = "discrete"

        def decide(self, seen):
            return {36: 0, 35: 2}.get(int(seen), 1)  # up, along the cliff, and down

        def decide_all(self, seen):
            return np.array([self.decide(each) for each in seen])

    report = evaluate(RIVALS[kind](Walk()), env="CliffWalking-v1", horizon=20, gamma=1, episodes=30)
    assert report.measured_on == "model"
    assert report.var == report.mean == -13


def measured(rival, actions="box", **settings):
    return evaluate(rival, env=partial(Plain, Game(actions, None, 0)), horizon=HORIZON, **{"episodes": 50} | settings)


@pytest.mark.parametrize("episodes", [2, 50])
def test_columns_are_refused_even_where_they_have_the_shape_of_rows(episodes):
    columns = batched(lambda seen: [np.full(len(seen), 0.9), np.full(len(seen), 0.1)])
    with pytest.raises(InputError, match="column_stack"):
        measured(columns, episodes=episodes)


@pytest.mark.parametrize(
    ("rival", "actions", "words"),
    [
        (lambda seen: 0.5, "box", "like a sample of Box"),
        (lambda seen: [np.nan, 0], "box", "finite"),
        (lambda seen: {"deal": 1}, "dict", "lacks the part 'size'"),
        (lambda seen: seen[:, 0].astype(int) % 3 + 1, "discrete", "varq_torch.batched"),
        (torch.nn.Linear(2, 3), "discrete", "argmax"),
        (type("Empty", (), {"start": lambda self: 0, "step": lambda self: 0})(), "box", r"start\(observation\)"),
    ],
)
def test_a_rival_that_gives_no_action_is_refused_in_words(rival, actions, words):
    with pytest.raises(InputError, match=words):
        measured(rival, actions)


def test_memory_is_noticed_and_randomness_is_not_taken_for_it(recwarn):
    rng = np.random.default_rng(0)
    measured(lambda seen: rng.random(2))
    measured(lambda seen: np.random.random(2))  # noqa: NPY002
    measured(batched(lambda seen: rng.random((len(seen), 2))))
    assert not recwarn
    with pytest.warns(PolicyWarning, match="one after another"):
        measured(Remembering(Game("box", None, 0)))
    calls = []

    @batched
    def counting(seen):
        calls.append(1)
        return np.full((len(seen), 2), len(calls) % 7 / 7)

    with pytest.warns(PolicyWarning, match="keeps memory"):
        measured(counting)
    rule = Remembering(Game("box", None, 0))
    with pytest.warns(PolicyWarning, match="keeps memory"):
        measured(batched(lambda seen: [rule(each) for each in seen]))


def test_memory_is_noticed_beside_randomness_and_in_a_module():
    rng = np.random.default_rng(0)
    window = [0.0] * 5000

    def noisy(seen):
        window.append(seen[0])
        window.pop(0)
        return [window[-2] / 50, rng.random()]

    class Momentum(torch.nn.Module):
        last = torch.tensor(0.0)

        def forward(self, seen):
            rising = seen[..., 0] > self.last
            self.last = seen[..., 0]
            return 1 + rising.long()

    for rival, actions in ((noisy, "box"), (Momentum(), "discrete")):
        with pytest.warns(PolicyWarning, match="one after another"):
            measured(rival, actions)


def test_a_rule_with_a_reset_is_told_that_it_is_not_called():
    rule = type("Entry", (), {"reset": lambda self: None, "__call__": lambda self, seen: [0, 0]})()
    with pytest.warns(PolicyWarning, match=r"reset\(\) is never called"):
        measured(rule)


def test_a_rule_may_be_a_batched_method_or_have_other_uses_for_start_and_step():
    class Desk:
        @batched
        def act(self, seen):
            return np.full((len(seen), 2), 0.5)

        def __call__(self, seen):
            return [0.5, 0.5]

        def start(self):
            raise AssertionError

        step = start

    assert measured(Desk().act).mean == measured(Desk()).mean == measured(lambda seen: [0.5, 0.5]).mean


def test_a_module_is_measured_without_dropout_and_left_as_it_was():
    network = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Dropout(0.5), torch.nn.Sigmoid())
    first, second = measured(network).mean, measured(network).mean
    assert network.training
    assert first == second == measured(network.eval()).mean


def test_a_real_normaliser_is_used_and_its_loss_is_noticed():
    baselines = pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    game = Game("box", None, 0)
    scaled = VecNormalize(DummyVecEnv([partial(Plain, game)]))
    model = baselines.PPO("MlpPolicy", scaled, n_steps=16, batch_size=16, n_epochs=1, seed=0, device="cpu").learn(16)
    by_hand = measured(lambda seen: model.predict(scaled.normalize_obs(seen), deterministic=True)[0])
    assert measured(model).mean == pytest.approx(by_hand.mean, abs=1e-5)
    with warnings.catch_warnings(action="error"):  # its draws are no memory
        measured(lambda seen: model.predict(seen)[0])
    model.save("model.zip")
    with pytest.warns(PolicyWarning, match="no longer holds it"):
        measured(baselines.PPO.load("model.zip", device="cpu"))

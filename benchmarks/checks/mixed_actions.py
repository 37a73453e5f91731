"""With a discrete choice beside a continuous action, each choice learns its own amount, however they are numbered."""

from collections.abc import Sequence

import numpy as np
from gymnasium.spaces import Box, Dict, Discrete

from varq_torch import ArrayEnv, train
from varq_torch.envs.arrays import State


class Menu(ArrayEnv):
    """Each dish has its own best amount. The best dish is 2 unless it is relabelled, but it is off on odd days."""

    horizon = 2
    actions = Dict(amount=Box(0, 1, (1,)), dish=Discrete(4))
    PAY = np.array([1.0, -2.0, 3.0, -1.0])
    BEST = np.array([0.2, 0.5, 0.8, 0.5])

    def __init__(self, labels: Sequence[int] = (0, 1, 2, 3)) -> None:
        self.labels = np.array(labels)

    def begin(self, count: int, rng: np.random.Generator) -> State:
        return {"odd": rng.integers(2, size=count)}

    def move(self, state: State, action: dict[str, np.ndarray], rng: np.random.Generator) -> np.ndarray:
        dish = self.labels[action["dish"]]
        assert not ((dish == 2) & (state["odd"] == 1)).any()
        return self.PAY[dish] - 8 * (action["amount"][:, 0] - self.BEST[dish]) ** 2

    def observe(self, state: State) -> list[np.ndarray]:
        return [state["odd"], state["step"]]

    def mask(self, state: State) -> np.ndarray:
        return (self.labels != 2) | (state["odd"][:, None] == 0)


def check_each_choice_gets_its_own_amount_under_any_labels() -> None:
    for labels in ((0, 1, 2, 3), (1, 2, 3, 0)):
        run = train(Menu, env_kwargs={"labels": labels}, steps=8000, hidden=(32, 32), calibration=0, episodes=200)
        seen = np.array([[0, 0], [1, 0]], np.float32)
        mask = Menu(labels).mask({"odd": np.arange(2)})
        action = run.policy().start(seen, mask)

        assert np.take(labels, action["dish"]).tolist() == [2, 0]
        np.testing.assert_allclose(action["amount"][:, 0], [0.8, 0.2], atol=0.1, rtol=0)
        np.testing.assert_allclose(np.array([run.report.var, run.report.mean]), [2, 4], atol=0.5, rtol=0)

"""Testing on a log what its estimates assume. No test needs the values to be normal."""

import numpy as np

from varq_torch.offline.log import Log

SURE = 4.5  # standard errors: chance gives as many once in 150,000 times
BETS = np.geomspace(1e-3, 0.9, 12)  # shares of the stake, for a test by betting
ROUNDED = 1.02  # recorded chances may be off by so much
_MOST_ROWS = 500_000
_FALSE_ALARM = 1e-4


def centred(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Less the mean of each one's group, which is a number from 0. A group of equal values gives exact zeros."""
    anchor = np.zeros(group.max() + 1)
    anchor[group] = values
    values = values - anchor[group]
    return values - (np.bincount(group, values) / np.maximum(np.bincount(group), 1))[group]


def ranks_within(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Each value's rank in its group, from −½ to ½. Ties share theirs."""
    kind = np.unique(values, return_inverse=True)[1]
    sizes = np.bincount(group)
    _, place, counts = np.unique(group * (kind.max() + 1) + kind, return_inverse=True, return_counts=True)
    return ((counts.cumsum() - counts / 2)[place] - (sizes.cumsum() - sizes)[group]) / sizes[group] - 0.5


def shifts(values: np.ndarray, marked: np.ndarray, group: np.ndarray, pooled: bool = False) -> np.ndarray:
    """By how many standard errors the `marked` values lie above the others: in each group, or `pooled` over all.

    Pooled, the error is also judged by the marked values' own squares, so that one rare value proves nothing.
    """
    values = centred(values.astype(np.float64), group)
    sizes = np.maximum(np.bincount(group), 1)
    share = np.bincount(group, marked) / sizes
    total = np.bincount(group, values * marked)
    variance = np.bincount(group, values**2) * share * (1 - share)
    if pooled:
        own = ((values * (marked - share[group])) ** 2).sum()
        total = total.sum(keepdims=True)
        variance = np.maximum(variance.sum(keepdims=True), own)
    return total / np.sqrt(np.maximum(variance, 1e-300)) * (variance > 0)


def evidence_above(terms: np.ndarray, group: np.ndarray, sizes: np.ndarray, mean: float) -> np.ndarray:
    """For each group, the log of what betting against `mean` wins. If that is true, it passes x once in e^x times.

    Each group has `sizes` terms that are not negative, and those left out of `terms` are 0.
    """
    wealth = [
        sizes * np.log1p(-bet) + np.bincount(group, np.log1p(bet / (1 - bet) * terms / mean), len(sizes))
        for bet in BETS
    ]
    return np.logaddexp.reduce(wealth, axis=0) - np.log(len(BETS))


def find_hidden_state(log: Log, gamma: float) -> str | None:
    """Whether the counted model would give back the recorded episodes' own returns.

    It does if a step's luck, which is its outcome less the mean for its state and action, is independent of all that
    was known before. That holds whatever the recorded policy remembered, so it is what is tested.
    Gives the reason if it is not.
    """
    log = log.only(log.first[:-1] < _MOST_ROWS)
    assert log.closing is not None
    group = np.unique(2 * log.pair + log.closing, return_inverse=True)[1]
    lengths = np.diff(log.first)
    rounding = 1e-9 * min(1.0, np.abs(log.reward).max())
    rank = ranks_within(log.reward, group)
    ahead = _value_ahead(log, gamma)
    for luck in (centred(each, group) for each in (rank, abs(rank), log.reward + ahead, ahead, 1.0 * log.terminated)):
        sums = np.cumsum(luck) - luck
        variance = luck**2 - centred(luck**2, group)
        earlier = sums - np.repeat(sums[log.first[:-1]], lengths)
        known = {
            "an episode's earlier luck": earlier / np.sqrt(np.maximum(log.step, 1)),
            "the luck of the step before": np.roll(luck, 1) * (log.step > 0),
            "the state before": np.roll(ahead, 2) * (log.step > 1),
            "the number of the step": log.step,
            "the step's place in its episode": abs(log.step - np.median(log.step)),
            "being the first step": log.step == 0,
        }
        if log.probability is not None:
            known["the chance of the recorded action"] = log.probability
        for what, sign in known.items():
            sign = centred(sign.astype(np.float64), group)
            terms = luck * sign
            # With rare outcomes either the observed or the expected variance may be too small, so the larger is used.
            error = np.sqrt(max(terms @ terms, sign**2 @ variance))
            if np.abs(luck).max() > rounding and abs(terms.sum()) > SURE * error > 0:
                return (
                    f"The log contradicts its own model, which would not give back the recorded returns: {what} tells "
                    "what a step brings, beyond its state and action. Put what is missing in the state."
                )
    return None


def _value_ahead(log: Log, gamma: float) -> np.ndarray:
    """[N]: about what the recorded policy earns from each next state. Any function of it would keep the test valid."""
    assert log.state_ids is not None
    states = len(log.state_ids) + 1
    steps = min(30, int(log.step.max()))
    visits = np.maximum(np.bincount(log.observation, minlength=states), 1)
    value = np.zeros(states)
    for _ in range(steps):
        earned = log.reward + gamma * value[log.next_observation] * ~log.terminated
        value = np.bincount(log.observation, earned, states) / visits
    return gamma * value[log.next_observation] * ~log.terminated


def find_false_probabilities(log: Log) -> str | None:
    """Over any steps that are picked by their observation, 1/chance where an action was played averages at most 1."""
    log = log.only(log.first[:-1] < _MOST_ROWS)
    assert log.probability is not None
    groupings = [np.zeros_like(log.step), log.step]
    actions = len(log.action_ids)
    if log.state_ids is not None:
        groupings.append(log.observation)
    else:
        for column in log.observation.reshape(len(log.step), -1).T[:16]:
            groupings.append(np.searchsorted(np.quantile(column, [0.25, 0.5, 0.75]), column))
    for group in groupings:
        cells, cell = np.unique(group * actions + log.action, return_inverse=True)
        sizes = np.bincount(group)[cells // actions]
        evidence = evidence_above(1 / log.probability, cell, sizes, ROUNDED)
        worst = evidence.argmax()
        if evidence[worst] > np.log(len(cells) * len(groupings) / _FALSE_ALARM):
            mean = (1 / log.probability[cell == worst]).sum() / sizes[worst]
            return (
                f"The recorded chances cannot be those of the actions taken: the weights of action "
                f"{log.action_ids[cells[worst] % actions]} average {mean:.2f}, and true ones at most 1. "
                "Does the column hold the chance of one fixed action?"
            )
    return None


hidden_state = find_hidden_state  # TEMP-ALIAS
false_chances = find_false_probabilities  # TEMP-ALIAS

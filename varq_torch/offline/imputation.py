"""This module imputes the next observation of steps that lack one, so that no recorded reward is thrown away."""

from dataclasses import replace

import numpy as np

from varq_torch.offline.log import Log
from varq_torch.offline.statistics import dense_index

# The search for the nearest observation considers at most this many steps, projected onto at most this many axes.
_MAX_DONORS = 20_000
_MAX_AXES = 8
# In that search, another action is as far away as this many standard deviations.
_ACTION_DISTANCE = 1e3
_NO_DONOR = -1


def impute_next_observations(log: Log, may_end: np.ndarray) -> Log:
    """Return the log with every step complete.

    An incomplete step keeps its reward, and goes on as its *donor* did, which is the complete step most like it. With
    discrete states the donor has the same state and action. If there is none, the step leads to the unseen state.

    Args:
        log: The log.
        may_end: [N], True for steps at a time limit. They may have ended too, so their donor may be a step that did.
            All other incomplete steps are known not to have ended.
    """
    next_observation = log.next_observation.copy()
    terminated = log.terminated.copy()
    find_donors = _nearest_donors if log.state_ids is None else _same_pair_donors
    rng = np.random.default_rng(0)

    def impute(recipients: np.ndarray, eligible: np.ndarray) -> None:
        rows = np.flatnonzero(recipients)
        candidates = rng.permutation(np.flatnonzero(eligible))
        if log.state_ids is not None:
            next_observation[rows] = len(log.state_ids)  # the unseen state
        if len(rows) and len(candidates):
            donors = find_donors(log, rows, candidates, rng)
            found = donors != _NO_DONOR
            next_observation[rows[found]] = log.next_observation[donors[found]]
            terminated[rows[found]] = log.terminated[donors[found]]

    impute(recipients=~log.complete & ~may_end, eligible=log.complete & ~log.terminated)
    impute(recipients=may_end, eligible=log.complete)
    return replace(log, next_observation=next_observation, terminated=terminated, complete=np.ones_like(log.complete))


def _same_pair_donors(log: Log, rows: np.ndarray, candidates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return for each row a random candidate with its state, action and reward.

    If none has that reward, it is one with the next higher, or else the next lower.
    A row gets `_NO_DONOR` if no candidate has its state and action.
    """
    pair = dense_index(log.pair)
    reward_index = dense_index(log.reward)
    key = pair * (reward_index.max() + 1) + reward_index
    candidates = candidates[np.argsort(key[candidates], kind="stable")]

    match_start = np.searchsorted(key[candidates], key[rows], "left")
    match_end = np.searchsorted(key[candidates], key[rows], "right")
    pair_start = np.searchsorted(pair[candidates], pair[rows], "left")
    pair_end = np.searchsorted(pair[candidates], pair[rows], "right")

    drawn = match_start + ((match_end - match_start) * rng.random(len(rows))).astype(int)
    drawn = np.clip(drawn, pair_start, pair_end - 1)
    return np.where(pair_end > pair_start, candidates[drawn], _NO_DONOR)


def _nearest_donors(log: Log, rows: np.ndarray, candidates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return for each row a candidate with about the nearest standardised observation, and its action if possible."""
    from scipy.spatial import KDTree

    candidates = candidates[:_MAX_DONORS]
    observations = log.observation.reshape(len(log.step), -1)
    size = observations.shape[1]
    if size <= _MAX_AXES:
        projection = np.eye(size)
    else:
        projection = rng.standard_normal((size, _MAX_AXES)) / size**0.5
    deviation = observations[candidates].std(axis=0, dtype=np.float64)
    projection /= np.where(deviation > 0, deviation, 1)[:, None]

    def to_points(steps: np.ndarray) -> np.ndarray:
        return np.column_stack([observations[steps] @ projection, _ACTION_DISTANCE * log.action[steps]])

    _, nearest = KDTree(to_points(candidates)).query(to_points(rows), eps=0.5)
    return candidates[nearest]

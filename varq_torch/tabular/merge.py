"""Kernels that read quantiles off a mixture of sorted atoms, without sorting it.

An action with n outcomes leads to n·J atoms, `reward + γ·value[successor, i]`, each weighing p/J. Each
outcome's atoms are in order already, so a cursor for each outcome is all the state that a merge needs.
Masses are counted in cells: cell j holds the first atom at which the mass passes `j + offset`.

`_fill` computes the action that is expected to win, a block of atoms at a time. `_contest` challenges it with each
other action, and merges atom by atom only where that one is ahead.
"""

from typing import NamedTuple

import numba
import numpy as np

from varq_torch.support.kernels import compiled
from varq_torch.tabular.model import TabularMDP

REACH = 48  # atoms that a block takes from one outcome, at most, after its first
_FEW = 32  # beyond this, sorting by insertion is slow
_inline = numba.njit(inline="always")


class Block(NamedTuple):
    """Unsorted atoms that lie close together."""

    key: np.ndarray  # each atom's value
    weight: np.ndarray  # its mass
    link: np.ndarray  # the atom dealt into its bucket before it, counting from 1; 0 for none
    head: np.ndarray  # each bucket's latest atom, likewise
    total: np.ndarray  # each bucket's mass
    order: np.ndarray  # one bucket's atoms, ascending


@compiled()
def make_block(outcomes: int) -> Block:
    size = outcomes * (REACH + 1) + 1
    links = np.empty((3, size), np.uint32)
    return Block(np.empty(size), np.empty(size), links[0], links[1], np.empty(size), links[2])


@compiled(error_model="numpy")
def read_quantiles(
    block: Block, count: int, low: float, high: float, mass: float, offset: float, cell: int, stop: int, out: np.ndarray
) -> tuple[int, float]:
    """Fill `out` from `cell` on, as far as `count` atoms in [low, high] reach when `mass` lies below them.

    Over a narrow range atoms are spread about evenly. So they are dealt into equal buckets, and only a bucket in which
    a quantile falls is sorted. Returns the next cell, and the mass so far.
    """
    key, weight, link, head, total, order = block
    size = count // 2 + 1
    scale = min((size - 1) / (high - low), 1e300) if high > low else 0.0
    for b in range(size):
        head[b] = 0
        total[b] = 0.0
    for i in range(count):
        bucket = np.uint32((key[i] - low) * scale)
        total[bucket] += weight[i]
        link[i] = head[bucket]
        head[bucket] = i + 1
    level = cell + offset
    for b in range(size):
        before = mass
        mass += total[b]
        if mass <= level:
            continue
        members = 0
        atom = head[b]
        while atom:
            atom -= np.uint32(1)
            place = members
            while members < _FEW and place and key[order[place - 1]] > key[atom]:
                order[place] = order[place - 1]
                place -= 1
            order[place], atom = atom, link[atom]
            members += 1
        if members > _FEW:
            order[:members] = order[:members][np.argsort(key[order[:members]])]
        for place in range(members):
            before = mass if place == members - 1 else before + weight[order[place]]
            while before > level:
                out[cell] = key[order[place]]
                cell += 1
                if cell == stop:
                    return cell, mass
                level = cell + offset
    return cell, mass


class Outcomes(NamedTuple):
    """The arrays of a `TabularMDP` that the kernels read."""

    first_pair: np.ndarray
    first_outcome: np.ndarray
    successor: np.ndarray
    probability: np.ndarray
    reward: np.ndarray

    @staticmethod
    def of(mdp: TabularMDP) -> "Outcomes":
        return Outcomes(mdp.first_pair, mdp.first_outcome, mdp.successor, mdp.probability, mdp.reward)


class Atoms(NamedTuple):
    """The discounted values of the next step, flat, J + 1 to a state. Each state's last entry is +∞."""

    values: np.ndarray
    run: np.ndarray  # how many entries from here on are equal; a merge takes them all at once
    cells: int


@compiled()
def discount(value: np.ndarray, gamma: float) -> Atoms:
    """The atoms of `value` [states, J], with one more state worth 0, for episodes that end."""
    states, cells = value.shape
    values = np.zeros((states + 1) * (cells + 1))
    run = np.ones(len(values), np.uint32)
    for state in range(states + 1):
        base = state * (cells + 1)
        values[base + cells] = np.inf
        for i in range(cells - 1, -1, -1):
            if state < states:
                values[base + i] = gamma * value[state, i]
            if values[base + i] == values[base + i + 1]:
                run[base + i] += run[base + i + 1]
    return Atoms(values, run, cells)


class _Merge(NamedTuple):
    """Scratch space: each outcome's cursor, and a tournament tree over the atoms under the cursors."""

    cursor: np.ndarray
    key: np.ndarray
    owner: np.ndarray


@compiled()
def _scratch(outcomes: Outcomes) -> _Merge:
    most = 1
    for pair in range(len(outcomes.first_outcome) - 1):
        most = max(most, outcomes.first_outcome[pair + 1] - outcomes.first_outcome[pair])
    return _Merge(np.empty(most, np.uint64), np.empty(2 * most), np.empty(2 * most, np.uint64))


@_inline
def _seek(values: np.ndarray, at: np.uint64, end: np.uint64, reward: float, limit: float) -> np.uint64:
    """Gallop from `at` to the first atom greater than `limit`. The one at `end` is +∞."""
    one = np.uint64(1)
    step = one
    high = at
    while reward + values[high] <= limit:
        at = high + one
        high = min(high + step, end)
        step += step
    while at < high:
        middle = (at + high) >> one
        passed = reward + values[middle] <= limit
        at = middle + one if passed else at
        high = high if passed else middle
    return at


@_inline
def _plant(values: np.ndarray, reward: np.ndarray, cursor: np.ndarray, key: np.ndarray, owner: np.ndarray) -> None:
    """Build the tree: node i holds the smaller of nodes 2i and 2i + 1, and outcome o is leaf n + o."""
    count = len(reward)
    for o in range(count):
        key[count + o] = reward[o] + values[cursor[o]]
        owner[count + o] = o
    for node in range(count - 1, 0, -1):
        child = 2 * node + (key[2 * node + 1] < key[2 * node])
        key[node], owner[node] = key[child], owner[child]


@_inline
def _pop(
    values: np.ndarray, run: np.ndarray, reward: np.ndarray, cursor: np.ndarray, key: np.ndarray, owner: np.ndarray
) -> tuple[np.uint64, int]:
    """Take the smallest run of atoms, whose value is `key[1]`. Returns its outcome and its length."""
    one = np.uint64(1)
    taken = owner[1]
    length = run[cursor[taken]]
    cursor[taken] += length
    node = np.uint64(len(reward)) + taken
    least = reward[taken] + values[cursor[taken]]
    who = taken
    while node > one:
        key[node] = least
        owner[node] = who
        rival = key[node ^ one]
        # A mask, not a branch: which side wins is unpredictable.
        who ^= (who ^ owner[node ^ one]) & (np.uint64(0) - np.uint64(rival < least))
        least = rival if rival < least else least
        node >>= one
    key[1] = least
    owner[1] = who
    return taken, length


@compiled()
def _contest(
    outcomes: Outcomes,
    atoms: Atoms,
    merge: _Merge,
    pair: int,
    offset: float,
    cell: int,
    stop: int,
    best: np.ndarray,
    winner: np.ndarray,
    done: np.ndarray,
) -> None:
    """Raise `best[cell:stop]`, which ascends, to the quantiles of `pair` wherever they are greater.

    Cells whose `done` is this pair are passed over. The pair's mass at or below the incumbent value
    says how many cells it cannot win, so a poor action costs a few searches and no merge.
    """
    first = outcomes.first_outcome[pair]
    last = outcomes.first_outcome[pair + 1]
    successor = outcomes.successor[first:last]
    chance = outcomes.probability[first:last]
    reward = outcomes.reward[first:last]
    values = atoms.values
    run = atoms.run
    cells = atoms.cells
    cursor, key, owner = merge
    for o in range(len(reward)):
        cursor[o] = successor[o] * (cells + 1)
    mass = 0.0
    atom = -np.inf
    planted = False
    while cell < stop:
        if done[cell] == pair:
            cell += 1
            continue
        if not planted:
            mass = 0.0
            for o in range(len(reward)):
                base = np.uint64(successor[o] * (cells + 1))
                cursor[o] = _seek(values, cursor[o], base + np.uint64(cells), reward[o], best[cell])
                mass += chance[o] * float(cursor[o] - base)
            if mass > cell + offset:
                cell = max(cell + 1, int(np.ceil(mass - offset)))
                continue
            _plant(values, reward, cursor, key, owner)
        while mass <= cell + offset and key[1] < np.inf:
            atom = key[1]
            taken, length = _pop(values, run, reward, cursor, key, owner)
            mass += chance[taken] * length
        planted = atom > best[cell]
        if planted:
            best[cell] = atom
            winner[cell] = pair
        cell += 1


@compiled()
def _fill(
    outcomes: Outcomes,
    atoms: Atoms,
    cursor: np.ndarray,
    block: Block,
    pair: int,
    offset: float,
    cell: int,
    stop: int,
    best: np.ndarray,
    winner: np.ndarray,
) -> None:
    """`_contest` against one value for all of `best[cell:stop]`, in blocks of atoms and with no tree."""
    first = outcomes.first_outcome[pair]
    last = outcomes.first_outcome[pair + 1]
    reward = outcomes.reward[first:last]
    chance = outcomes.probability[first:last]
    (values, run, cells) = atoms
    ends = outcomes.successor[first:last]
    mass = 0.0
    key = block.key
    weight = block.weight
    for o in range(len(reward)):
        base = np.uint64(ends[o] * (cells + 1))
        cursor[o] = _seek(values, base, base + np.uint64(cells), reward[o], best[cell])
        mass += chance[o] * float(cursor[o] - base)
    while cell < stop and mass > cell + offset:
        cell += 1
    winner[cell:stop] = pair
    while cell < stop:
        reach = min(REACH, stop - cell)
        low = np.inf
        high = np.inf
        top = -np.inf
        for o in range(len(reward)):
            end = ends[o] * (cells + 1) + cells
            low = min(low, reward[o] + values[cursor[o]])
            high = min(high, reward[o] + values[min(np.int64(cursor[o]) + reach, end)])
            top = max(top, reward[o] + values[end - 1])
        if low == np.inf:  # rounding left the total mass a little short
            best[cell:stop] = top
            return
        high = min(high, top)
        count = np.uint64(0)
        for o in range(len(reward)):
            at = cursor[o]
            paid = reward[o]
            share = chance[o]
            room = count + np.uint64(reach + 1)
            while paid + values[at] <= high and count < room:
                length = run[at]
                key[count] = paid + values[at]
                weight[count] = share * length
                at += length
                count += np.uint64(1)
            cursor[o] = at
        cell, mass = read_quantiles(block, np.int64(count), low, high, mass, offset, cell, stop, best)


@compiled()
def best_quantiles(
    outcomes: Outcomes, atoms: Atoms, offset: float, hint: np.ndarray, best: np.ndarray, winner: np.ndarray
) -> None:
    """Fill `best` and `winner` [states, J]: the greatest quantile over each state's pairs, and its pair.

    `hint` [states, J] guesses the winners. Good guesses make the other pairs cheap to rule out.
    """
    merge = _scratch(outcomes)
    cells = atoms.cells
    block = make_block(len(merge.cursor))
    # Arguments to _contest are cast to int64 so that Numba compiles it once.
    for state in range(len(best)):
        value = best[state]
        pairs = winner[state]
        guess = hint[state]
        low = outcomes.first_pair[state]
        high = outcomes.first_pair[state + 1]
        cell = 0
        while cell < cells:
            stop = cell
            while stop < cells and guess[stop] == guess[cell]:
                # Quantiles ascend, so the cell before gives a value that its pair is sure to reach.
                value[stop] = value[cell - 1] if cell else (-np.inf if low < high else 0.0)
                pairs[stop] = pairs[cell - 1] if cell else -1
                stop += 1
            if low < high:
                _fill(outcomes, atoms, merge.cursor, block, np.int64(guess[cell]), offset, cell, stop, value, pairs)
            cell = stop
        for pair in range(low, high):
            _contest(outcomes, atoms, merge, pair, offset, np.int64(0), cells, value, pairs, guess)


@compiled()
def markov_quantiles(
    outcomes: Outcomes, atoms: Atoms, offset: float, level: float, value: np.ndarray, chosen: np.ndarray
) -> None:
    """Fill `chosen` [states], the first pair with the best quantile at `level` (in cells), and `value`
    [states, J], all the quantiles of that one pair."""
    merge = _scratch(outcomes)
    cells = atoms.cells
    nothing = np.full(cells, -1, np.int32)
    winner = np.full(cells, -1, np.int32)
    start = np.int64(0)
    one = np.int64(1)
    for state in range(len(value)):
        value[state] = -np.inf
        winner[0] = -1
        for pair in range(outcomes.first_pair[state], outcomes.first_pair[state + 1]):
            _contest(outcomes, atoms, merge, pair, level, start, one, value[state], winner, nothing)
        chosen[state] = winner[0]
        pair = chosen[state]
        value[state] = -np.inf if pair >= 0 else 0.0
        if pair >= 0:
            _contest(outcomes, atoms, merge, pair, offset, start, cells, value[state], winner, nothing)


@compiled()
def best_tail_sums(outcomes: Outcomes, atoms: Atoms, margin: float, best: np.ndarray, winner: np.ndarray) -> None:
    """Fill `best` and `winner` [states, J]: the greatest sum of the lowest j + 1 cells of mass, which is
    (j + 1)·CVaR, and its pair. A later pair must be better by `margin` for each cell."""
    cursor, key, owner = _scratch(outcomes)
    values, run, cells = atoms
    for state in range(len(best)):
        best[state] = 0.0
        winner[state] = -1
        for pair in range(outcomes.first_pair[state], outcomes.first_pair[state + 1]):
            first = outcomes.first_outcome[pair]
            last = outcomes.first_outcome[pair + 1]
            reward = outcomes.reward[first:last]
            chance = outcomes.probability[first:last]
            for o in range(len(reward)):
                cursor[o] = outcomes.successor[first + o] * (cells + 1)
            _plant(values, reward, cursor, key, owner)
            mass = total = atom = 0.0
            for cell in range(cells):
                while mass < cell + 1 and key[1] < np.inf:
                    atom = key[1]
                    taken, length = _pop(values, run, reward, cursor, key, owner)
                    mass += chance[taken] * length
                    total += chance[taken] * length * atom
                tail = total - (mass - (cell + 1)) * atom
                if winner[state, cell] < 0 or tail > best[state, cell] + margin * (cell + 1):
                    best[state, cell] = tail
                    winner[state, cell] = pair

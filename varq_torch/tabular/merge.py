"""These kernels read the quantiles of r + γ·v(s', u) off a mixture of sorted atoms, without sorting it.

A pair with n outcomes leads to n·J atoms, `reward + γ·value[successor, i]`, each with the probability p/J. Each
outcome's atoms ascend already, so they are merged, and a cursor for each outcome is all the state that this needs.
Masses are counted in cells, so that they sum to J. Cell j holds the first atom at which the mass exceeds `j + offset`.

The entry points are `discount`, which prepares the atoms, and the three backups at the end of the file. The main one
is `best_quantiles`. It has `_fill_quantiles` compute the action that is expected to be best, a block of atoms at a
time. `_raise_to_quantiles` then tries each other action, and merges atom by atom only where that one is ahead.

Indices are unsigned in the inner loops, which spares Numba's check for negative ones. The kernels call each other, so
they must stay in one file, or Numba's cache goes stale.
"""

from typing import NamedTuple

import numba
import numpy as np

from varq_torch.support.kernels import compiled
from varq_torch.tabular.model import TabularMDP

# A block takes at most this many atoms from one outcome, after its first.
_BLOCK_REACH = 48
# Insertion sort is slow for a bucket with more atoms than this.
_MAX_INSERTION_SORT = 32

_inline = numba.njit(inline="always")


class Outcomes(NamedTuple):
    """This tuple holds the arrays of a `TabularMDP` that the kernels read."""

    first_pair: np.ndarray
    first_outcome: np.ndarray
    successor: np.ndarray
    probability: np.ndarray
    reward: np.ndarray

    @staticmethod
    def of(mdp: TabularMDP) -> "Outcomes":
        return Outcomes(mdp.first_pair, mdp.first_outcome, mdp.successor, mdp.probability, mdp.reward)


class Atoms(NamedTuple):
    """The atoms are the next step's discounted values, flattened. Each state has J of them, and then +∞."""

    values: np.ndarray  # [(states + 1)·(J + 1)]
    run_length: np.ndarray  # how many entries from this one on are equal; a merge takes them all at once
    cells: int  # J


@compiled()
def discount(value: np.ndarray, gamma: float) -> Atoms:
    """Return the atoms γ·`value` [states, J], with one more state that is worth 0, for episodes that end."""
    states, cells = value.shape
    values = np.zeros((states + 1) * (cells + 1))
    run_length = np.ones(len(values), np.uint32)
    for state in range(states + 1):
        base = state * (cells + 1)
        values[base + cells] = np.inf
        for i in range(cells - 1, -1, -1):
            if state < states:
                values[base + i] = gamma * value[state, i]
            if values[base + i] == values[base + i + 1]:
                run_length[base + i] += run_length[base + i + 1]
    return Atoms(values, run_length, cells)


@_inline
def _seek(values: np.ndarray, low: np.uint64, end: np.uint64, reward: float, limit: float) -> np.uint64:
    """Return the first index from `low` on whose `reward + value` exceeds `limit`. The value at `end` is +∞.

    The search doubles its step until it overshoots, and then bisects.
    """
    one = np.uint64(1)
    step = one
    high = low
    while reward + values[high] <= limit:
        low = high + one
        high = min(high + step, end)
        step += step
    while low < high:
        middle = (low + high) >> one
        within_limit = reward + values[middle] <= limit
        # Conditional expressions compile to moves here, where a branch would be unpredictable.
        low = middle + one if within_limit else low
        high = high if within_limit else middle
    return low


# Merging atom by atom, through a tournament tree.


class _Tournament(NamedTuple):
    """A tournament tree finds the smallest of the atoms under the outcomes' cursors.

    With n outcomes, outcome o is the leaf n + o. Node i holds the smaller of nodes 2i and 2i + 1, and 1 is the root.
    """

    cursor: np.ndarray  # [n]: each outcome's next atom, as an index into `Atoms.values`
    key: np.ndarray  # [2n]: the value of each node's atom
    owner: np.ndarray  # [2n]: the outcome of each node's atom


@compiled()
def _make_tournament(outcomes: Outcomes) -> _Tournament:
    """Allocate a tree that is large enough for any pair of the model."""
    size = 1
    for pair in range(len(outcomes.first_outcome) - 1):
        size = max(size, outcomes.first_outcome[pair + 1] - outcomes.first_outcome[pair])
    return _Tournament(np.empty(size, np.uint64), np.empty(2 * size), np.empty(2 * size, np.uint64))


@_inline
def _build_tree(values: np.ndarray, reward: np.ndarray, cursor: np.ndarray, key: np.ndarray, owner: np.ndarray) -> None:
    """Fill the tree's `key` and `owner` from the atoms under the cursors."""
    count = len(reward)
    for outcome in range(count):
        key[count + outcome] = reward[outcome] + values[cursor[outcome]]
        owner[count + outcome] = outcome
    for node in range(count - 1, 0, -1):
        smaller_child = 2 * node + (key[2 * node + 1] < key[2 * node])
        key[node] = key[smaller_child]
        owner[node] = owner[smaller_child]


@_inline
def _pop_smallest(
    values: np.ndarray,
    run_length: np.ndarray,
    reward: np.ndarray,
    cursor: np.ndarray,
    key: np.ndarray,
    owner: np.ndarray,
) -> tuple[np.uint64, int]:
    """Remove the run of equal atoms at the root, whose value is `key[1]`. Return its outcome and its length."""
    one = np.uint64(1)
    outcome = owner[1]
    length = run_length[cursor[outcome]]
    cursor[outcome] += length

    # The outcome's next atom replays its matches, from its leaf up to the root.
    node = np.uint64(len(reward)) + outcome
    smallest = reward[outcome] + values[cursor[outcome]]
    smallest_owner = outcome
    while node > one:
        key[node] = smallest
        owner[node] = smallest_owner
        sibling = node ^ one
        sibling_key = key[sibling]
        # A bit mask selects the owner with no branch, since which side is smaller is unpredictable.
        sibling_wins = np.uint64(0) - np.uint64(sibling_key < smallest)
        smallest_owner ^= (smallest_owner ^ owner[sibling]) & sibling_wins
        smallest = sibling_key if sibling_key < smallest else smallest
        node >>= one
    key[1] = smallest
    owner[1] = smallest_owner
    return outcome, length


@compiled()
def _raise_to_quantiles(
    outcomes: Outcomes,
    atoms: Atoms,
    tournament: _Tournament,
    pair: int,
    offset: float,
    cell: int,
    stop: int,
    best: np.ndarray,
    best_pair: np.ndarray,
    filled_by: np.ndarray,
) -> None:
    """Raise `best[cell:stop]`, which ascends, to the quantiles of `pair` wherever they are greater.

    `best_pair` [J] is set to `pair` in those cells. Cells whose `filled_by` [J] is this pair are passed over. The
    pair's mass at or below the best value so far says how many cells it cannot win, so a poor action costs a few
    searches and no merge.
    """
    first = outcomes.first_outcome[pair]
    last = outcomes.first_outcome[pair + 1]
    successor = outcomes.successor[first:last]
    probability = outcomes.probability[first:last]
    reward = outcomes.reward[first:last]
    values, run_length, cells = atoms
    cursor, key, owner = tournament
    for outcome in range(len(reward)):
        cursor[outcome] = successor[outcome] * (cells + 1)

    mass = 0.0
    atom = -np.inf
    ahead = False  # True while this pair won the last cell, and its tree is up to date
    while cell < stop:
        if filled_by[cell] == pair:
            cell += 1
            continue

        if not ahead:
            mass = 0.0
            for outcome in range(len(reward)):
                base = np.uint64(successor[outcome] * (cells + 1))
                cursor[outcome] = _seek(values, cursor[outcome], base + np.uint64(cells), reward[outcome], best[cell])
                mass += probability[outcome] * float(cursor[outcome] - base)
            if mass > cell + offset:
                cell = max(cell + 1, int(np.ceil(mass - offset)))
                continue
            _build_tree(values, reward, cursor, key, owner)

        while mass <= cell + offset and key[1] < np.inf:
            atom = key[1]
            popped, length = _pop_smallest(values, run_length, reward, cursor, key, owner)
            mass += probability[popped] * length
        ahead = atom > best[cell]
        if ahead:
            best[cell] = atom
            best_pair[cell] = pair
        cell += 1


# Merging a block of atoms at a time, through a bucket sort.


class _Block(NamedTuple):
    """A block holds unsorted atoms that lie close together, and the linked lists that sort them into buckets."""

    key: np.ndarray  # each atom's value
    weight: np.ndarray  # each atom's mass
    link: np.ndarray  # the atom before each one in its bucket, counting from 1; 0 for none
    head: np.ndarray  # each bucket's latest atom, counting from 1; 0 for none
    bucket_mass: np.ndarray
    order: np.ndarray  # one bucket's atoms, ascending


@compiled()
def _make_block(outcomes: int) -> _Block:
    """Allocate a block that is large enough for a pair with this many outcomes."""
    size = outcomes * (_BLOCK_REACH + 1) + 1
    indices = np.empty((3, size), np.uint32)
    return _Block(np.empty(size), np.empty(size), indices[0], indices[1], np.empty(size), indices[2])


@compiled(error_model="numpy")
def _read_quantiles(
    block: _Block,
    count: int,
    low: float,
    high: float,
    mass: float,
    offset: float,
    cell: int,
    stop: int,
    out: np.ndarray,
) -> tuple[int, float]:
    """Fill `out` from `cell` on with the quantiles that fall among the block's first `count` atoms.

    Those atoms lie in [low, high], and `mass` lies below them. Over so narrow a range they are spread about evenly. So
    they are dealt into equal buckets, and only a bucket in which a quantile falls is sorted.

    Returns:
        The next cell to fill, which is at most `stop`, and the mass so far.
    """
    key, weight, link, head, bucket_mass, order = block
    buckets = count // 2 + 1
    scale = min((buckets - 1) / (high - low), 1e300) if high > low else 0.0
    for bucket in range(buckets):
        head[bucket] = 0
        bucket_mass[bucket] = 0.0
    for i in range(count):
        atom_bucket = np.uint32((key[i] - low) * scale)
        bucket_mass[atom_bucket] += weight[i]
        link[i] = head[atom_bucket]
        head[atom_bucket] = i + 1

    level = cell + offset
    for bucket in range(buckets):
        running_mass = mass
        mass += bucket_mass[bucket]
        if mass <= level:
            continue

        # Sort the bucket's atoms into `order`.
        members = 0
        atom = head[bucket]
        while atom:
            atom -= np.uint32(1)
            rank = members
            while members < _MAX_INSERTION_SORT and rank and key[order[rank - 1]] > key[atom]:
                order[rank] = order[rank - 1]
                rank -= 1
            order[rank] = atom
            atom = link[atom]
            members += 1
        if members > _MAX_INSERTION_SORT:
            order[:members] = order[:members][np.argsort(key[order[:members]])]

        for rank in range(members):
            # The last atom ends exactly on `mass`, which was summed in another order.
            running_mass = mass if rank == members - 1 else running_mass + weight[order[rank]]
            while running_mass > level:
                out[cell] = key[order[rank]]
                cell += 1
                if cell == stop:
                    return cell, mass
                level = cell + offset
    return cell, mass


@compiled()
def _fill_quantiles(
    outcomes: Outcomes,
    atoms: Atoms,
    cursor: np.ndarray,
    block: _Block,
    pair: int,
    offset: float,
    cell: int,
    stop: int,
    best: np.ndarray,
    best_pair: np.ndarray,
) -> None:
    """Raise `best[cell:stop]`, which holds one value throughout, to the quantiles of `pair` where they are greater.

    It gives what `_raise_to_quantiles` would, and is faster for a pair that wins most of those cells.
    """
    first = outcomes.first_outcome[pair]
    last = outcomes.first_outcome[pair + 1]
    successor = outcomes.successor[first:last]
    probability = outcomes.probability[first:last]
    reward = outcomes.reward[first:last]
    values, run_length, cells = atoms
    key = block.key
    weight = block.weight

    # Pass over the cells in which this pair's quantile is no greater than the value that is there.
    mass = 0.0
    for outcome in range(len(reward)):
        base = np.uint64(successor[outcome] * (cells + 1))
        cursor[outcome] = _seek(values, base, base + np.uint64(cells), reward[outcome], best[cell])
        mass += probability[outcome] * float(cursor[outcome] - base)
    while cell < stop and mass > cell + offset:
        cell += 1
    best_pair[cell:stop] = pair

    while cell < stop:
        # The next block spans [low, high], in which no outcome has more than `reach` + 1 distinct atoms.
        reach = min(_BLOCK_REACH, stop - cell)
        low = np.inf
        high = np.inf
        greatest = -np.inf
        for outcome in range(len(reward)):
            end = successor[outcome] * (cells + 1) + cells
            low = min(low, reward[outcome] + values[cursor[outcome]])
            high = min(high, reward[outcome] + values[min(np.int64(cursor[outcome]) + reach, end)])
            greatest = max(greatest, reward[outcome] + values[end - 1])
        if low == np.inf:  # rounding left the total mass a little short
            best[cell:stop] = greatest
            return
        high = min(high, greatest)

        count = np.uint64(0)
        for outcome in range(len(reward)):
            index = cursor[outcome]
            outcome_reward = reward[outcome]
            outcome_probability = probability[outcome]
            max_count = count + np.uint64(reach + 1)
            while outcome_reward + values[index] <= high and count < max_count:
                length = run_length[index]
                key[count] = outcome_reward + values[index]
                weight[count] = outcome_probability * length
                index += length
                count += np.uint64(1)
            cursor[outcome] = index
        cell, mass = _read_quantiles(block, np.int64(count), low, high, mass, offset, cell, stop, best)


# The backups. They cast arguments of `_raise_to_quantiles` to int64, so that Numba compiles it only once.


@compiled()
def best_quantiles(
    outcomes: Outcomes, atoms: Atoms, offset: float, hint: np.ndarray, best: np.ndarray, best_pair: np.ndarray
) -> None:
    """Fill `best` [states, J] with max_a VaR_j[r + γ·v(s', u)], and `best_pair` [states, J] with the maximisers.

    `hint` [states, J] guesses the best pairs. Good guesses make the other pairs cheap to rule out. A state with no
    action gets the value 0 and the pair -1.
    """
    tournament = _make_tournament(outcomes)
    cells = atoms.cells
    block = _make_block(len(tournament.cursor))
    for state in range(len(best)):
        value = best[state]
        pairs = best_pair[state]
        guess = hint[state]
        first_pair = outcomes.first_pair[state]
        end_pair = outcomes.first_pair[state + 1]
        has_actions = first_pair < end_pair

        # Fill each run of cells that share a guess with the quantiles of the guessed pair.
        known_value = -np.inf if has_actions else 0.0
        known_pair = -1
        cell = 0
        while cell < cells:
            stop = cell
            while stop < cells and guess[stop] == guess[cell]:
                value[stop] = known_value
                pairs[stop] = known_pair
                stop += 1
            if has_actions:
                guessed_pair = np.int64(guess[cell])
                _fill_quantiles(
                    outcomes, atoms, tournament.cursor, block, guessed_pair, offset, cell, stop, value, pairs
                )
            # Quantiles ascend, so this run's last pair is sure to reach its last value in the next run too.
            known_value = value[stop - 1]
            known_pair = pairs[stop - 1]
            cell = stop

        for pair in range(first_pair, end_pair):
            _raise_to_quantiles(outcomes, atoms, tournament, pair, offset, np.int64(0), cells, value, pairs, guess)


@compiled()
def markov_quantiles(
    outcomes: Outcomes, atoms: Atoms, offset: float, level: float, value: np.ndarray, chosen_pair: np.ndarray
) -> None:
    """Choose each state's first pair with the best quantile at `level`, which is counted in cells.

    It fills `chosen_pair` [states] with that pair, and `value` [states, J] with all of that pair's quantiles.
    """
    tournament = _make_tournament(outcomes)
    cells = atoms.cells
    unfilled = np.full(cells, -1, np.int32)
    best_pair = np.full(cells, -1, np.int32)
    zero = np.int64(0)
    one = np.int64(1)
    for state in range(len(value)):
        # With `level` as the offset, cell 0 gets the quantile at that level.
        value[state] = -np.inf
        best_pair[0] = -1
        for pair in range(outcomes.first_pair[state], outcomes.first_pair[state + 1]):
            _raise_to_quantiles(outcomes, atoms, tournament, pair, level, zero, one, value[state], best_pair, unfilled)
        chosen_pair[state] = best_pair[0]

        pair = chosen_pair[state]
        if pair < 0:
            value[state] = 0.0
            continue
        value[state] = -np.inf
        _raise_to_quantiles(outcomes, atoms, tournament, pair, offset, zero, cells, value[state], best_pair, unfilled)


@compiled()
def best_tail_sums(outcomes: Outcomes, atoms: Atoms, margin: float, best: np.ndarray, best_pair: np.ndarray) -> None:
    """Fill `best` [states, J] with max_a (j + 1)·CVaR at the level (j + 1)/J, and `best_pair` with the maximisers.

    That product is the sum of the lowest j + 1 cells of mass. A later pair must be better by `margin` for each cell.
    """
    cursor, key, owner = _make_tournament(outcomes)
    values, run_length, cells = atoms
    for state in range(len(best)):
        best[state] = 0.0
        best_pair[state] = -1
        for pair in range(outcomes.first_pair[state], outcomes.first_pair[state + 1]):
            first = outcomes.first_outcome[pair]
            last = outcomes.first_outcome[pair + 1]
            reward = outcomes.reward[first:last]
            probability = outcomes.probability[first:last]
            for outcome in range(len(reward)):
                cursor[outcome] = outcomes.successor[first + outcome] * (cells + 1)
            _build_tree(values, reward, cursor, key, owner)

            mass = 0.0
            total = 0.0
            atom = 0.0
            for cell in range(cells):
                while mass < cell + 1 and key[1] < np.inf:
                    atom = key[1]
                    popped, length = _pop_smallest(values, run_length, reward, cursor, key, owner)
                    mass += probability[popped] * length
                    total += probability[popped] * length * atom
                tail_sum = total - (mass - (cell + 1)) * atom  # the last atom counts only in part
                if best_pair[state, cell] < 0 or tail_sum > best[state, cell] + margin * (cell + 1):
                    best[state, cell] = tail_sum
                    best_pair[state, cell] = pair

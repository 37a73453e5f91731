"""Reading quantiles off a block of unsorted atoms that lie close together.

Over a narrow range atoms are spread about evenly. So they are dealt into equal buckets, and only a bucket in which
a quantile falls is sorted.
"""

from typing import NamedTuple

import numpy as np

from varq_torch.support.kernels import compiled

REACH = 48  # atoms that a block takes from one outcome, at most, after its first
_FEW = 32  # beyond this, sorting by insertion is slow
_kernel = compiled(error_model="numpy")


class Block(NamedTuple):
    key: np.ndarray  # each atom's value
    weight: np.ndarray  # its mass
    link: np.ndarray  # the atom dealt into its bucket before it, counting from 1; 0 for none
    head: np.ndarray  # each bucket's latest atom, likewise
    total: np.ndarray  # each bucket's mass
    order: np.ndarray  # one bucket's atoms, ascending


@_kernel
def make_block(outcomes: int) -> Block:
    size = outcomes * (REACH + 1) + 1
    links = np.empty((3, size), np.uint32)
    return Block(np.empty(size), np.empty(size), links[0], links[1], np.empty(size), links[2])


@_kernel
def read_quantiles(
    block: Block, count: int, low: float, high: float, mass: float, offset: float, cell: int, stop: int, out: np.ndarray
) -> tuple[int, float]:
    """Fill `out` from `cell` on, as far as `count` atoms in [low, high] reach when `mass` lies below them.

    Returns the next cell, and the mass so far.
    """
    key, weight, link, head, total, order = block
    size = count // 2 + 1
    scale = min((size - 1) / (high - low), 1e300) if high > low else 0.0
    for b in range(size):
        head[b], total[b] = 0, 0.0
    for i in range(count):
        bucket = np.uint32((key[i] - low) * scale)
        total[bucket] += weight[i]
        link[i], head[bucket] = head[bucket], i + 1
    level = cell + offset
    for b in range(size):
        before = mass
        mass += total[b]
        if mass <= level:
            continue
        members, atom = 0, head[b]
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

"""The uplink's polar codes, with a list decoder: TS 38.212 sections 5.3.1 and 5.4.1."""

from functools import cache, lru_cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np
from numba import float32
from numba import uint64 as u

from adaf.nr.coding.crc import remainder
from adaf.phy.numerics.arrays import Integer, Mask, Real
from adaf.phy.numerics.jit import kernel

_FROZEN, _MESSAGE, _PARITY = 0, 1, 2
_REGISTER = 5  # A parity-check bit sums the earlier message bits whose places differ by multiples of this.
_CERTAIN = np.float32(1e15)
_LONGEST_CACHED = 8192  # The cache then holds at most 5 MB.
# Table 5.4.1.1-1.
_SUB_BLOCKS = np.array(
    [0, 1, 2, 4, 3, 5, 6, 7, 8, 16, 9, 17, 10, 18, 11, 19, 12, 20, 13, 21, 14, 22, 15, 23, 24, 25, 26, 28, 27,
     29, 30, 31]
)  # fmt: skip


class Code(NamedTuple):
    """What `kinds` [N] of bit go in, which of those that come out are `sent` [E], and their `priors`."""

    kinds: Integer
    sent: Integer
    priors: Real


@cache
def _sequence() -> Integer:
    text = files(__package__).joinpath("polar_sequence.txt").read_text()
    return np.array(text.partition("\n")[2].split(), np.int64)


def polar_code(bits: int, checks: int, count: int) -> Code:
    """Return the code that sends K = `bits` and n_PC = `checks` in E = `count`."""
    return (_code if count <= _LONGEST_CACHED else _code.__wrapped__)(bits, checks, count)


@lru_cache(maxsize=128)
def _code(bits: int, checks: int, count: int) -> Code:
    order = (count - 1).bit_length()
    order -= 16 * count <= 9 << order and 16 * bits < 9 * count
    order = max(min(order, (8 * bits - 1).bit_length(), 10), 5)
    return Code(*_construct(_sequence(), 1 << order, bits, checks, count))


@kernel
def _construct(
    sequence: Integer, size: int, bits: int, checks: int, count: int
) -> tuple[Integer, Integer, Real]:
    # Sections 5.4.1.1 and 5.4.1.2: too long a word loses its first bits at low rates, or else its last.
    ring, step = np.empty(size, np.int32), size // len(_SUB_BLOCKS)
    for n in range(size):
        ring[n] = _SUB_BLOCKS[n // step] * step + n % step
    barred, priors = np.zeros(size, np.bool_), np.zeros(size, np.float32)
    first = size - count if count < size and 16 * bits <= 7 * count else 0
    for n in range(size):
        barred[ring[n]] = not first <= n < first + count
        priors[ring[n]] = _CERTAIN * (n >= first + count)
    if first:
        for n in range(3 * size // 4 - count // 2 if 4 * count >= 3 * size else 9 * size // 16 - count // 4):
            barred[n] = True

    # Section 5.3.1.2: parity checks take the least reliable places, but in a long word one takes a light row.
    kinds, taken, lightest, least = np.zeros(size, np.uint8), 0, 0, size
    for n in sequence[::-1]:
        if n < size and not barred[n] and taken < bits + checks:
            kinds[n] = _MESSAGE if taken < bits + (checks > 0 and count - bits + 3 > 192) else _PARITY
            weight = 0
            for bit in range(10):
                weight += n >> bit & 1
            if taken < bits and weight < least:
                lightest, least = n, weight
            taken += 1
    if checks and count - bits + 3 > 192:
        kinds[lightest] = _PARITY

    # Section 5.4.1.3: write a triangle by rows, and read it by columns.
    side, sent, done = int(np.ceil((np.sqrt(8 * count + 1) - 1) / 2)), np.empty(count, np.int32), 0
    for column in range(side):
        at = column
        for row in range(side - column):
            if at < count:
                sent[done], done = ring[first + at & size - 1], done + 1
            at += side - row
    return kinds, sent, priors


@kernel
def _transform(word: Integer) -> None:
    """Multiply by G_N, which is its own inverse."""
    half = u(1)
    while half < len(word):
        for first in range(u(0), u(len(word)), u(2) * half):
            for i in range(half):
                word[first + i] ^= word[first + half + i]
        half *= u(2)


@kernel
def encode(kinds: Integer, sent: Integer, message: Integer) -> Integer:
    """Return the coded bits [E] of a `message` [K] that ends with its CRC."""
    word, sums, used = np.zeros(len(kinds), np.uint8), np.zeros(_REGISTER, np.uint8), 0
    for n in range(len(kinds)):
        if kinds[n] == _MESSAGE:
            word[n], used = message[used], used + 1
            sums[n % _REGISTER] ^= word[n]
        elif kinds[n] == _PARITY:
            word[n] = sums[n % _REGISTER]
    _transform(word)
    coded = np.empty(len(sent), np.uint8)
    for i in range(u(len(sent))):
        coded[i] = word[u(sent[i])]
    return coded


@kernel
def decode(
    kinds: Integer, sent: Integer, priors: Real, llrs: Real, paths: int, crc: Integer, message: Integer
) -> bool:
    """Fill `message` [K] from the likeliest of so many `paths` whose CRC passes. Tell whether any does."""
    size = len(kinds)
    # A path holds the LLRs of its node of w bits at [w, 2w), and the coded bits of the nodes it has left.
    trees, words = np.empty((paths, 2 * size), np.float32), np.zeros((paths, size), np.uint8)
    costs, sums, alive = np.zeros(paths, np.float32), np.zeros(paths, np.int64), 1
    forks, stays = np.empty(2 * paths, np.float32), np.empty(2 * paths, np.bool_)
    for n in range(size):
        trees[0, size + n] = priors[n]
    for i in range(u(len(sent))):
        trees[0, u(size + sent[i])] += llrs[i]
    n = 0
    while n < size:
        # Frozen bits are passed in whole nodes.
        node, frozen = 1, 0
        while frozen < (n & -n if n else size // 2) and kinds[n + frozen] == _FROZEN:
            frozen += 1
        while 2 * node <= frozen:
            node *= 2
        for path in range(u(alive)):
            width = u(n & -n if n else size)
            for i in range(width if n else u(0)):
                a, b = trees[path, u(2) * width + i], trees[path, u(3) * width + i]
                trees[path, width + i] = b - a if words[path, u(n) - width + i] else b + a
            while width > node:
                width >>= u(1)
                for i in range(width):
                    a, b = trees[path, u(2) * width + i], trees[path, u(3) * width + i]
                    trees[path, width + i] = max(min(a, b), -max(a, b))
            if kinds[n] != _MESSAGE:
                bit = sums[path] >> n % _REGISTER & 1 if kinds[n] == _PARITY else 0
                words[path, n] = bit
                for i in range(width):
                    costs[path] += max(trees[path, width + i] * float32(2 * bit - 1), float32(0))
        if kinds[n] == _MESSAGE:
            alive = _fork(trees, words, costs, sums, forks, stays, alive, n)
        n, half = n + node, node
        while not n & half and half < size:
            for path in range(u(alive)):
                for i in range(u(half)):
                    words[path, u(n - 2 * half) + i] ^= words[path, u(n - half) + i]
            half *= 2

    for _ in range(alive):
        best, used = 0, 0
        for other in range(alive):
            best = other if costs[other] < costs[best] else best
        costs[best] = np.inf
        _transform(words[best])
        for n in range(size):
            if kinds[n] == _MESSAGE:
                message[used], used = words[best, n], used + 1
        if remainder(message, crc, np.int64(0)) == 0:  # type: ignore[arg-type]
            return True
    return False


@kernel
def _fork(
    trees: Real, words: Integer, costs: Real, sums: Integer, forks: Real, stays: Mask, alive: int, n: int
) -> int:
    """Try both values of bit `n` on each path, and keep the cheapest. Return how many paths there now are."""
    paths = len(costs)
    for path in range(paths):
        for bit in range(2):
            wrong = max(trees[path, 1] * float32(2 * bit - 1), float32(0))
            forks[2 * path + bit] = costs[path] + wrong if path < alive else np.inf
    for fork in range(2 * paths):
        cheaper = 0
        for other in range(2 * paths):
            cheaper += forks[other] < forks[fork] or (forks[other] == forks[fork] and other < fork)
        stays[fork] = cheaper < paths and fork < 2 * alive
    free = 0
    for path in range(alive):
        for bit in range(1, -1, -1):
            if not stays[2 * path + bit]:
                continue
            to = path
            if bit and stays[2 * path]:
                while stays[2 * free] or stays[2 * free + 1]:
                    free += 1
                to, free = free, free + 1
                for i in range(u(trees.shape[1])):
                    trees[u(to), i] = trees[u(path), i]
                for i in range(u(n)):
                    words[u(to), i] = words[u(path), i]
            words[to, n], costs[to], sums[to] = bit, forks[2 * path + bit], sums[path] ^ bit << n % _REGISTER
    return min(2 * alive, paths)

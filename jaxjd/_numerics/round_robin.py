"""The round-robin schedule that visits every pair of rows in disjoint rounds.

Rows sit in seats. In each round seat `i` meets seat `i + N // 2`, and with odd N the
last seat rests. Between rounds all rows move by the same permutation, so a round is
static slices and one static gather. After a whole sweep each row is back in its seat.
"""

import numpy as np
from numpy.typing import NDArray


def num_rounds(size: int) -> int:
    """Return the number of rounds in which every pair of `size` rows meets once."""
    return size - 1 + size % 2


def next_seats(size: int) -> NDArray[np.int32]:
    """Return the permutation between rounds: seat `i` takes the row of seat `result[i]`."""
    half = size // 2
    upper, lower = np.arange(half), np.arange(half, 2 * half)
    # With even N seat 0 stays put and the others circle round it. With odd N all move.
    circle = np.concatenate([[size - 1], upper] if size % 2 else [upper[1:]])
    circle = np.concatenate([circle, lower[::-1]]).astype(int)
    seats = np.arange(size, dtype=np.int32)
    seats[circle] = np.roll(circle, 1)
    return seats


def occupants(size: int) -> NDArray[np.int32]:
    """Return the row that sits in each seat in each round, as (rounds, size)."""
    seats, rounds = next_seats(size), [np.arange(size, dtype=np.int32)]
    while len(rounds) < num_rounds(size):
        rounds.append(rounds[-1][seats])
    return np.stack(rounds)


def partners(size: int) -> NDArray[np.int32]:
    """Return the seat that each seat meets. A resting seat meets itself."""
    half = size // 2
    seats = np.arange(size, dtype=np.int32)
    seats[: 2 * half] = np.roll(seats[: 2 * half], half)
    return seats

"""Congruences that keep the digits which single precision loses to cancellation.

Each factor of a product is cut into slices. All but the last are so short that a plain matmul
multiplies them exactly, and each is a few hundred times smaller than the one before. So only the
smallest part of the product is rounded (Ozaki, Ogita, Oishi and Rump, 2012). Nothing here needs
double precision, and input that has it is multiplied plainly.
"""

import itertools
import operator
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.linalg import (
    congruence,
    diagonal,
    epsilon,
    identity_like,
    is_single,
    magnitude,
    power_of_two,
    squared,
)

#: Below these, the unit of a slice or of a channel would underflow in a product.
_LEAST_SLICE_UNIT, _LEAST_CHANNEL_UNIT = 2.0**-80, 2.0**-60
#: Two slices resolve the input's last bit only roughly. Three leave about 1e-5 of that bit.
_FINE_SLICES = 3

#: Terms that add up to an array, from the largest down. Only the last one has a derivative.
Slices = list[Array]


def _slice_bits(length: int) -> int:
    """Return how many bits two factors may have, for `length` complex terms to sum exactly."""
    return (24 - (2 * length).bit_length()) // 2


def _slice_rows(terms: Slices, count: int) -> Slices:
    """Cut a sum of at most `count` terms into that many slices, on one grid for each row."""
    step = 2.0 ** -_slice_bits(terms[0].shape[-1])
    unit = 2 * jnp.maximum(power_of_two(magnitude(sum(terms), -1)), _LEAST_SLICE_UNIT)  # type: ignore[arg-type]
    slices, (rest, *pending) = [], terms
    for _ in range(count - 1):
        unit = unit * step
        slices.append(jnp.round(lax.stop_gradient(sum(pending, rest)) * (1 / unit)) * unit)
        rest = rest - slices[-1]
        rest = rest + pending.pop(0) if pending else rest
    return [*slices, rest]


def _by_order(product: Callable[[Slices, Slices], Array], left: Slices, right: Slices) -> Slices:
    """Return the slices of a product. `product` multiplies two lists in pairs, and adds up."""
    exact = [product(left[: order + 1], right[order::-1]) for order in range(len(left) - 1)]
    return [*exact, product(left, list(itertools.accumulate(reversed(right))))]


def _row_products(left: Slices, right: Slices) -> Slices:
    """Return `L Rᵀ`, for a stack or a matrix `L` and a matrix `R`."""
    return _by_order(
        lambda left, right: jnp.inner(jnp.concatenate(left, -1), jnp.concatenate(right, -1)),
        left,
        right,
    )


def two_sum(first: Array, second: Array) -> tuple[Array, Array]:
    """Return the rounded sum as a constant, and exactly what it lacks (Knuth)."""
    total = lax.stop_gradient(first + second)
    added = total - lax.stop_gradient(first)
    return total, (first - (total - added)) + (second - added)


def less(slices: Slices, leading: Array) -> Array:
    """Return the sum of the slices less its `leading` digits, without rounding the sum first."""
    return sum(slices[1:], slices[0] - leading)


def _channel_units(matrices: Array) -> Array:
    """Return powers of two (N,) that bring channels in any units to one scale."""
    sizes = jnp.max(jnp.abs(lax.stop_gradient(matrices)), 0)
    # The second term stands in where indefinite matrices have no diagonal.
    units = jnp.maximum(jnp.sqrt(diagonal(sizes)), jnp.max(sizes, 1) * lax.rsqrt(magnitude(sizes)))
    return jnp.maximum(power_of_two(units), _LEAST_CHANNEL_UNIT)


def _in_units(matrices: Array, units: Array) -> Array:
    return matrices * (1 / units) * (1 / units[:, None])


def careful_congruence(rows: Array, matrices: Array) -> Array:
    """Return `B C_k B*`, with each entry accurate for the strength of its two components.

    Where `B` whitens matrices of condition number κ, the terms of `C B*` are κ times their sum.
    """
    if not is_single(matrices.dtype):
        return congruence(rows, matrices)
    units = _channel_units(matrices)
    rows = rows * units
    left, right = _slice_rows([_in_units(matrices, units)], 2), _slice_rows([rows.conj()], 2)
    return jnp.broadcast_to(rows, (len(matrices), *rows.shape)) @ sum(_row_products(left, right))


def sliced_congruence(rows: Array, matrices: Array, orthonormal: bool) -> Slices:
    """Return `B C_k B*` in slices, which tell diagonal entries apart beyond their last bit.

    Rows that are meant to be `orthonormal` are first made so, to the same precision.
    """
    if not is_single(matrices.dtype):
        return [congruence(rows, matrices)]

    def cut(*terms: Array) -> Slices:
        return _slice_rows(list(terms), _FINE_SLICES)

    units = _channel_units(matrices)
    terms = [rows * units]
    if orthonormal:
        excess = less(_row_products(cut(rows), cut(rows.conj())), identity_like(rows))
        terms += [jnp.zeros_like(rows), -0.5 * (excess @ rows) * units]
    filters = cut(*terms)
    images = _row_products(cut(_in_units(matrices, units).mT), filters)
    return _row_products(cut(*(part.mT for part in images)), [part.conj() for part in filters])


def rounded_share(rows: Array) -> float:
    """Return the share of a finely sliced product with `rows` that is rounded."""
    bits = (_FINE_SLICES - 1) * _slice_bits(rows.shape[-1])
    return 2.0**-bits if is_single(rows.dtype) else 1


def sliced_outer_sums(factors: Array, rows: Slices) -> Slices:
    """Return `Σ_m f_km b_m b_m*` in slices, for real factors (K, M) and vectors `b_m` in rows."""
    factors, columns = factors[:, None], [part.T for part in rows]
    if not is_single(factors.dtype):
        return [jnp.tensordot(factors * columns[0], rows[0].conj(), 1)]

    def entry_by_entry(terms: Slices) -> Slices:
        # A last axis of length one gives every entry a grid of its own.
        slices = _slice_rows([part[..., None] for part in terms], _FINE_SLICES)
        return [part[..., 0] for part in slices]

    scaled = _by_order(
        lambda left, right: sum(map(operator.mul, left, right)),  # type: ignore[arg-type,return-value]
        entry_by_entry([factors]),
        entry_by_entry(columns),
    )
    conjugates = [part.conj() for part in columns]
    return _row_products(_slice_rows(scaled, _FINE_SLICES), _slice_rows(conjugates, _FINE_SLICES))


def congruence_error(rows: Array, matrices: Array) -> Array:
    """Return the typical error (M, K) that `sliced_congruence` leaves in the diagonal entries."""
    size, units = matrices.shape[-1], _channel_units(matrices)
    rounded = rounded_share(rows)
    terms = jnp.outer(
        jnp.sum(squared(rows * units), 1), jnp.max(jnp.abs(_in_units(matrices, units)), (1, 2))
    )
    # N rounding errors add up as a random walk, and each is about a quarter of an epsilon.
    return lax.stop_gradient(terms * (rounded * epsilon(matrices.dtype) * size**0.5 / 4))

"""The units of a set for joint eigenvalues: one for each coordinate, and one for each matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.linalg import (
    divide_by_real,
    epsilon,
    identity_like,
    magnitude,
    power_of_two,
    squared,
)
from jaxjd._solvers.contracts import Problem
from jaxjd._solvers.joint_eig.balancing import balancing_scales
from jaxjd._solvers.joint_eig.criterion import without_trace
from jaxjd._solvers.problems.sets import without_common_level

#: Matrices within this factor are of like size, and count as the loss says. Inside a repeated
#: eigenvalue of the largest, its relative noise δ then rotates the solution by about (16 δ)².
_LIKE_SIZED = 16
#: The squared commutator of a matrix that is a third noise, relative to that of pure noise.
_MOSTLY_NOISE = 0.1
#: Rounding errors are taken to be this many times their first-order estimate.
_ROUNDING_MARGIN = 4


class Units(NamedTuple):
    """Constants with which `C_k = s_k D R_k D⁻¹ + l_k I`, for balanced `R_k` of size up to 1.

    `coordinates` (N,) is the diagonal of `D`. It and the `sizes` `s` (K,) are powers of two, so
    nothing is rounded. `levels` (K,) are the `l`.
    """

    coordinates: Array
    sizes: Array
    levels: Array

    @classmethod
    def of(cls, problem: Problem) -> "Units":
        """Return the units of a problem. A matrix without weight has no say in `coordinates`."""
        rest, levels = without_common_level(problem.matrices)
        # Balancing must not shrink the coupling of a Jordan block into the rounding of its level.
        guard = epsilon(rest.dtype) ** 0.25 * jnp.abs(levels)[:, None, None]
        entries = jnp.abs(rest) + guard * jnp.eye(rest.shape[-1], dtype=guard.dtype)
        coordinates = balancing_scales(jnp.where(problem.weights[:, None, None] > 0, entries, 0))
        largest = jnp.max(entries * (coordinates / coordinates[:, None]), (1, 2))
        return cls(coordinates, power_of_two(jnp.where(largest > 0, largest, 1)), levels)

    def reduce(self, matrices: Array) -> Array:
        """Return the `R_k` of matrices `C_k`."""
        rest = matrices - self.levels[:, None, None] * identity_like(matrices)
        balanced = rest * (self.coordinates / self.coordinates[:, None])
        return divide_by_real(balanced, self.sizes[:, None, None])


class BalancedSet(NamedTuple):
    """The set that is solved: balanced, without its levels, and with no matrix too small to count.

    Attributes
    ----------
    matrices, weights
        (K, N, N) and (K,). The weighted matrices have a size near 1.
    levels, norms
        The multiples of the identity that were taken out, and the norms with them, as constants.
    least_norm
        The norm below which a matrix is left only if it is noise, as a constant.
    """

    matrices: Array
    weights: Array
    levels: Array
    norms: Array
    least_norm: Array

    def noise(self, rows: Array, columns: Array) -> Array:
        """Return the variance of the rounding errors in `F C_k F⁻¹`, for `F` and its inverse."""
        conditions = jnp.sum(squared(rows), 1) * jnp.sum(squared(columns), 0)
        power = magnitude(self.weights @ self.norms**2) / len(rows)
        rounding = _ROUNDING_MARGIN * epsilon(rows.dtype)
        return lax.stop_gradient(rounding**2 * jnp.mean(conditions) * power)


def _power(matrices: Array) -> Array:
    return jnp.sum(squared(matrices), (-2, -1))


def _root(values: Array) -> Array:
    """Return the square root, with a derivative that is finite at zero."""
    return jnp.where(values > 0, jnp.sqrt(jnp.where(values > 0, values, 1)), 0)


def _agreement(matrices: Array, powers: Array, leader: Array) -> Array:
    """Return 1 for a matrix that commutes with `leader`, falling to 0 for one that is noise."""
    commutators = jnp.tensordot(matrices, leader, 1) - leader @ matrices
    of_noise = 2 * powers * _power(leader) / len(leader)
    share = _power(commutators) / jnp.where(of_noise > 0, of_noise, 1)
    return jnp.maximum(1 - share / _MOSTLY_NOISE, 0)


def balanced_set(problem: Problem, units: Units) -> BalancedSet:
    """Return the set to solve, as a differentiable function of `problem`.

    In the loss, the noise of a large matrix outweighs all of a far smaller one. So that one is
    scaled up until the two are of like size, which changes no common eigenvector. A matrix that
    is small because it is noise around zero stays small.
    """
    matrices, weights = units.reduce(problem.matrices), problem.weights
    levels = divide_by_real(units.levels, units.sizes)
    powers = _power(matrices + levels[:, None, None] * identity_like(matrices))
    norms = jnp.sqrt(jnp.where(powers > 0, powers, 1))
    traceless = without_trace(matrices)
    shares = _root(weights / jnp.max(weights))
    sizes = units.sizes / magnitude(jnp.where(powers > 0, shares * units.sizes, 0))
    # Only a matrix with next to no weight is this large, and its squares must stay finite.
    sizes = jnp.minimum(sizes, float(jnp.finfo(sizes.dtype).max) ** 0.375)

    spreads = shares * sizes * _root(_power(traceless))
    least_norm = jnp.max(spreads) / _LIKE_SIZED
    lifted = least_norm * _agreement(matrices, powers, traceless[jnp.argmax(spreads)]) / norms
    sizes = jnp.maximum(sizes, lifted)
    constants = sizes * levels, sizes * jnp.sqrt(powers), least_norm
    return BalancedSet(sizes[:, None, None] * matrices, weights, *lax.stop_gradient(constants))

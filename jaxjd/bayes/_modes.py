"""The modes of a posterior of axes: weighing them, jumping between them, and reporting them.

Axes are the same in any order and with any signs, so a mode stands for all those copies of itself.
All but the jump takes NumPy's arrays as well as JAX's.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._arguments.arrays import AnyArray, first_index, is_traced
from jaxjd._arguments.memory import require_memory
from jaxjd._arguments.warning import warn_caller
from jaxjd._arrays import (
    belongs_on_host,
    deliver,
    fold,
    for_each,
    map_items,
    namespace,
    placed,
    reciprocal,
    stop_gradient,
)
from jaxjd._numerics.linalg import first_largest, hermitian_part, polar_factor
from jaxjd._parallel.batch_axes import batch_shape, index_blocks
from jaxjd.bayes._alignment import matched_to
from jaxjd.bayes._ascent import LEAST_CURVATURE, Landscape, completed, images_of, squared_up
from jaxjd.bayes._matrix_fit import NUM_NODES
from jaxjd.mcmc._uniform_pool import UniformPool

#: The modes that are kept. A jump evaluates the density near each of them.
MOST_MODES = 12
#: Two results of a search are one mode if each axis has a partner within 10°. That is far more than
#: the error of a search, and distinct modes usually differ by 30° or more in some axis.
_SAME_COSINE = np.cos(np.radians(10))
#: A mode without draws is reported if Laplace's approximation gives it this mass.
_LEAST_REPORTED_MASS = 1e-3
#: Other modes matter once they hold this much, since they can then move the end of a 90% interval.
_MASS_THAT_MATTERS = 0.05
#: The entries that a search holds at once. A start has an N × N array for each row, that or a
#: quadrature for each matrix, and this many more arrays for its steps.
_ENTRIES_AT_ONCE, _SQUARES = 2**22, 12


class Modes(NamedTuple):
    """`MOST_MODES` modes, heaviest first, whose rows are in the order and the signs of the first.

    `masses` are their shares by Laplace's approximation, and `found` is false for the copies of
    the first that fill up the list.
    """

    rows: AnyArray
    masses: AnyArray
    found: AnyArray

    def several(self) -> bool:
        """Return whether any problem of the batch may have a second mode to jump to."""
        return is_traced(self.found) or bool(np.any(np.asarray(self.found)[..., 1:]))

    def nearest(self, rows: AnyArray) -> AnyArray:
        """Return the mode of rows (..., M, N): that with the largest `Σ cos⁴` of all pairs."""
        xp = namespace(rows)
        squares = xp.tensordot(rows, self.rows, (-1, -1)) ** 2
        scores = (squares * squares).sum((-3, -1))
        return first_largest(xp.where(self.found, scores, -1), -1)[..., 0]


def search_each(search: Callable, choices: Any, problems: Any, own_axes: Any) -> tuple[Any, Any]:
    """Return `search(choices, problem)` for each of a batch, and the result's own axes."""
    host = all(map(belongs_on_host, jax.tree.leaves(problems)))
    problems = jax.tree.map(functools.partial(placed, host=host), stop_gradient(problems))
    found = for_each(search, choices, problems, own_axes)
    depth = len(batch_shape(problems, own_axes))
    axes = jax.tree.map(lambda array: array.ndim - depth, found)
    return deliver(found, jax.tree.leaves(problems)[0]), axes


def in_groups(function: Callable[[AnyArray], Any], landscape: Landscape, rows: AnyArray) -> Any:
    """Apply a function to as many starts (S, M, N) at a time as the memory of large ones allows."""
    count, width, size = rows.shape
    entries = (width + _SQUARES) * size**2 + len(landscape.matrices) * max(size**2, NUM_NODES)
    # The formulas hold about four arrays of that size, in double precision.
    require_memory("the search for modes", 32 * entries, "reduce the data to fewer channels")
    if count * entries <= _ENTRIES_AT_ONCE:
        return function(rows)
    groups = namespace(rows).asarray(index_blocks(count, max(_ENTRIES_AT_ONCE // entries, 1)))
    found = map_items(lambda group: function(rows[group]), groups)
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:count], found)


def _log_widths(landscape: Landscape, rows: AnyArray) -> AnyArray:
    """Return `−½ log det H`, for the Hessian H of minus the log density in the angles.

    Two angles are coupled only if they turn a common row. So `log det H` is close to its sum over
    the N blocks of the angles that turn one row, less the diagonal, which that sum counts twice.
    This is Bethe's approximation, and costs O(N⁴) in place of O(N⁶).
    """
    xp, (count, size) = namespace(rows), rows.shape[-2:]
    frames, identity = completed(rows)[:, None], np.eye(size, dtype=rows.dtype)
    images, values = images_of(landscape.matrices, rows)
    _, slopes, bends = landscape.profile(rows, values)
    strips = images @ frames.mT
    # The density changes by `Σ_i e_iᵀ Q_i e_i` to second order, for the rows `e_i` of a skew step.
    forms = frames @ xp.tensordot(slopes.mT, landscape.matrices, 1) @ frames.mT
    if bends is not None:
        forms = forms + 2 * strips.mT @ (bends.mT[..., None] * strips)
    pulls = hermitian_part(squared_up((slopes.mT[..., None, :] @ strips)[..., 0, :]))[:, None]
    forms = forms - pulls
    # A row beyond M has the form `−pulls`, and turns only against the first M.
    crossed = LEAST_CURVATURE - 2 * xp.linalg.diagonal(forms).mT
    beyond = LEAST_CURVATURE + 2 * xp.linalg.diagonal(pulls).mT[:, :count].repeat(size - count, -1)
    within = xp.concatenate([crossed[:, :count], beyond], -1)[..., None] * identity - 2 * forms
    itself = identity[:count, :, None] + identity[:count, None] > 0
    corner = np.s_[..., :count, :count]
    return sum(
        xp.log(abs(xp.linalg.diagonal(blocks))).sum((1, 2)) / 4
        - xp.linalg.slogdet(blocks)[1].sum(1) / 2
        for blocks in (
            xp.where(itself, identity, within),
            crossed[:, count:, :, None] * identity[corner] + 2 * pulls[corner],
        )
    )


def weigh(landscape: Landscape, rows: AnyArray, heights: AnyArray, depth: float) -> Modes:
    """Return the distinct modes among the ends (S, M, N) of a search, with these log densities.

    Those with a log mass more than `depth` below the heaviest are left out.
    """
    xp, widths = namespace(rows), functools.partial(_log_widths, landscape)
    logs = xp.nan_to_num(heights + in_groups(widths, landscape, rows), nan=-np.inf)

    def take_heaviest(state: Any, place: AnyArray) -> Any:
        left, chosen, found = state
        best, here = first_largest(xp.where(left, logs, -np.inf), 0)[0], np.arange(MOST_MODES)
        same = (abs(rows @ rows[best].T).max(-1) > _SAME_COSINE).all(-1)
        is_new = (here == place) & left.any()
        return left & ~same, xp.where(is_new | (place == 0), best, chosen), found | is_new

    start = logs >= logs.max() - depth, xp.zeros(MOST_MODES, np.int32), xp.zeros(MOST_MODES, bool)
    _, chosen, found = fold(take_heaviest, start, np.arange(MOST_MODES, dtype=np.int32))
    masses = found * xp.exp(logs[chosen] - logs.max())
    return Modes(matched_to(rows[chosen], rows[chosen[0]]), masses / masses.sum(), found)


class Jumps(NamedTuple):
    """The `modes`, and for each the rotation of the channels that takes the first mode there."""

    modes: Modes
    turns: Array

    @classmethod
    def between(cls, modes: Modes) -> "Jumps":
        first, others = modes.rows[0], modes.rows
        turns = first.T @ others
        if len(first) < len(first.T):
            # The space beyond the rows turns as little as it can.
            identity = np.eye(len(first.T), dtype=first.dtype)
            turns = polar_factor(
                turns + (identity - first.T @ first) @ (identity - others.mT @ others)
            )
        return cls(modes, turns)

    def copies(self, rows: Array) -> tuple[Array, Array]:
        """Return the mode of the rows, and the rows as they would lie relative to each mode."""
        own = self.modes.nearest(rows)
        return own, rows @ self.turns[own].T @ self.turns

    def choose(
        self, pool: UniformPool, position: Any, own: Array, copies: Any, gains: Array
    ) -> Any:
        """Return one of the `copies` of a position, or that position.

        `gains` are their log densities, with those of any Jacobian. A copy is proposed in
        proportion to its density. All copies have the same copies, so Metropolis's rule accepts it
        whenever the way back exists, which is when it lies nearest to its own mode.
        """
        usable = self.modes.found & ~jnp.isnan(gains)
        choice = pool.categorical(jnp.where(usable, gains, -jnp.inf))
        copy = jax.tree.map(lambda array: array[choice], copies)
        moves = usable[choice] & (choice != own)
        moves &= self.modes.nearest(copy["diagonalizer"]) == choice
        return position | jax.tree.map(
            functools.partial(jnp.where, moves), copy, {name: position[name] for name in copy}
        )


def report(modes: Modes, draws: AnyArray, mean: AnyArray) -> dict[str, AnyArray]:
    """Return the modes by falling share of the draws (chain, draw, M, N), aligned to their mean."""
    xp, places = namespace(draws), np.arange(MOST_MODES)
    if modes.several():
        labels = map_items(modes.nearest, draws)
    else:
        labels = xp.zeros(draws.shape[:2], np.int32)
    counts = (labels[..., None] == places).sum((0, 1)).astype(draws.dtype)
    # The chains start at the first mode. If they all left it, it was not as heavy as it looked.
    masses = xp.where((places == 0) & (counts == 0), 0, modes.masses)
    masses = masses * reciprocal(masses.sum())
    masses = xp.where((counts > 0) | (masses >= _LEAST_REPORTED_MASS), masses, 0)
    order = xp.argsort(-(counts + masses / 2))
    listed = xp.where((counts + masses)[order] > 0, order, order[0])
    return {
        "rows": matched_to(modes.rows[listed], mean),
        "shares": counts[order] / labels.size + 0 * mean[0, 0],
        "masses": masses[order],
    }


def warn_of_other_modes(posterior: Any) -> None:
    """Warn if more than one mode is known to matter."""
    if is_traced(posterior._modes):
        return
    shares, masses = (np.asarray(posterior._modes[name]) for name in ("shares", "masses"))
    unseen = np.sum(masses * (shares == 0), -1)
    if np.any(split := np.maximum(1 - shares[..., 0], unseen) > _MASS_THAT_MATTERS):
        index = first_index(split)
        where = f" of batch element {list(index)}" if index else ""
        listed = ", ".join(f"{share:.2f}" for share in shares[index] if share >= 0.005)
        found = f"The shares of the draws are {listed}"
        if unseen[index] > _MASS_THAT_MATTERS:
            found = (
                "The draws miss some of them, which hold about "
                f"{unseen[index]:.2f} of the mass by Laplace's approximation"
            )
        warn_caller(
            f"the posterior{where} has more than one mode. {found}. So the data leave some axes "
            "undetermined, and posterior.modes lists sets of axes that fit"
        )

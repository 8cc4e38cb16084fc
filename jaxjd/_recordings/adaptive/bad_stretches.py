"""Which blocks of a recording hold only silence, a pause, or a passage of loud noise."""

import numpy as np

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import constant_scale, namespace
from jaxjd._numerics.linalg import epsilon, singular_level

#: A block is loud from this many times the level that this share of the blocks exceed. Speech and
#: EEG seldom reach that.
_LOUD, _SHARE_ABOVE_USUAL = 8, 1 / 3
#: A block may be a pause up to this many times the level that this share of the blocks exceed, if
#: it also has less than this share of the level of the whole.
_QUIET, _SHARE_ABOVE_FLOOR, _MOST_OF_A_PAUSE = 3, 0.98, 0.05
#: Louder blocks are the signal and quieter ones only noise, if the covariances of the former vary
#: this many times as much. Steady noise varies no more than any sources do.
_LIVELY = 3
#: If fewer blocks would be left, all are used.
_FEWEST_USABLE = 8


def _with_neighbours(marked: AnyArray) -> AnyArray:
    """Mark the neighbours too, since noise or silence may reach partly into them."""
    padded = namespace(marked).pad(marked, 1)
    return padded[:-2] | marked | padded[2:]


def _level(covariances: AnyArray) -> AnyArray:
    """Return the geometric mean of the eigenvalues.

    The ratio of two levels does not depend on the mixing, and a burst of one source among many,
    such as a blink, hardly raises it.
    """
    xp = namespace(covariances)
    return xp.exp(xp.linalg.slogdet(covariances)[1] / covariances.shape[-1])


def _mean_level(covariances: AnyArray, chosen: AnyArray) -> AnyArray:
    """Return the level of the mean of the chosen covariances, which is 0 for none."""
    weights = chosen.astype(covariances.dtype)
    return _level(namespace(weights).tensordot(weights, covariances, 1)) / weights.sum().clip(1)


def _exceeded_by(share: float, levels: AnyArray, chosen: AnyArray) -> AnyArray:
    """Return the level that this share of the chosen blocks exceed."""
    xp, rank = namespace(levels), (share * chosen.sum().astype(levels.dtype)).astype(np.int32)
    return xp.sort(xp.where(chosen, levels, 0))[::-1][rank]


def usable_blocks(blocks: AnyArray) -> AnyArray:
    """Return which of the blocks (n_blocks, M, length) of whitened signals hold the sources."""
    xp, size, eps = namespace(blocks), blocks.shape[1], epsilon(blocks.dtype)
    centred = blocks - blocks[..., :1]
    centred -= centred.mean(-1, keepdims=True)
    covariances = centred @ centred.mT / blocks.shape[-1]
    powers = xp.trace(covariances, axis1=1, axis2=2) / size
    varies = powers > (size * eps * constant_scale(blocks[..., 0], 1)[:, 0]) ** 2
    ridges = xp.where(varies, size * singular_level(size, eps) * powers, 1)
    covariances += ridges[:, None, None] * xp.eye(size, dtype=blocks.dtype)[None]
    levels = _level(covariances)

    shapes, heard = covariances / levels[:, None, None], ~_with_neighbours(~varies)

    def is_livelier(louder: AnyArray, quieter: AnyArray) -> AnyArray:
        """The mean of matrices of level 1 has a higher level as far as they differ."""
        return _mean_level(shapes, louder) > _mean_level(shapes, quieter).clip(1) ** _LIVELY

    loud = heard & (levels > _LOUD * _exceeded_by(_SHARE_ABOVE_USUAL, levels, heard))
    near_loud, wholly_loud = _with_neighbours(loud), ~_with_neighbours(~loud)
    usable = heard & (near_loud == is_livelier(wholly_loud, heard & ~near_loud))

    floor = _QUIET * _exceeded_by(_SHARE_ABOVE_FLOOR, levels, usable)
    quiet = (
        usable & (levels < floor) & (levels < _MOST_OF_A_PAUSE * _mean_level(covariances, usable))
    )
    usable &= ~(_with_neighbours(quiet) & is_livelier(usable & ~quiet, quiet))
    # Constant blocks that are scattered all over are no silence, but sources that move in steps.
    scattered = 2 * heard.sum() <= varies.sum()
    return usable | scattered | (usable.sum() < _FEWEST_USABLE)

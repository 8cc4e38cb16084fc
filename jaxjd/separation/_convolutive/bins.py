"""The separation within each frequency bin, where a room only mixes.

Spectra are (n_bins, N, n_frames).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import (
    cache_groups,
    inner_products,
    inverse_cholesky,
    leading_bases,
    map_items,
    namespace,
    reciprocal,
    stop_gradient,
)
from jaxjd._numerics.linalg import adjoint, generic_matrix, squared
from jaxjd.separation._convolutive.groups import joined_groups

#: A bin with less than this share of its channel's mean power is not raised to unit power, so that
#: an empty one stays empty.
_FAINT_BIN = 1e-5
#: Each channel is taken to hold this much noise of its own, times the number of channels. That is
#: well above the rounding of single precision, and keeps a covariance of any rank definite.
_OWN_NOISE = 2e-6
#: The share of that noise which whitening keeps. Rounding in the spectra stays far below it.
_NOISE_LEFT = 1e-3
#: When channels are weighed by their noise, none counts as cleaner than this share of its power.
#: Otherwise two copies of one microphone, which predict each other, would drown all others.
_LEAST_NOISE = 1e-3
#: A channel that shares nothing with the others keeps this weight, in case too few others are live.
_LEAST_RATIO = 1e-2
#: A block has about this many frames, which at the default window is about a syllable.
_BLOCK_FRAMES = 8
#: A short recording gets shorter blocks, since few matrices tell few sources apart.
_FEWEST_BLOCKS = 16
#: Beyond this number of blocks it is rounded down, since more would only take memory.
_AMPLE_BLOCKS = 512
#: No source counts as weaker in a block than this share of the block's power, nor than this share
#: of its own mean power outside the pauses. Below that are echoes, which no filter can cancel.
_SHARE_OF_BLOCK, _SHARE_OF_MEAN = 0.02, 0.05
#: The weight of a silent block. It is not zero, since all blocks may be silent.
_LEAST_WEIGHT = 1e-3
#: This many entries of the spectra stay in the cache, with what is made of them.
_GROUP_ENTRIES = 2**15


class Bins(NamedTuple):
    """Spectra of about unit power in each bin and channel.

    Attributes
    ----------
    spectra : (n_bins, N, n_frames)
    levels : (n_bins, N)
        What the spectra were divided by. It is zero for a dead channel.
    covariance : (n_bins, N, N)
        That of the spectra, made definite.
    echoes : (n_bins, 1)
        The power below which a source of unit mean power is taken to be only echoes.
    """

    spectra: AnyArray
    levels: AnyArray
    covariance: AnyArray
    echoes: AnyArray


class Spectra(NamedTuple):
    """The spectra of a whole recording, from which the host makes a few `Bins` at a time.

    Attributes
    ----------
    values : (n_bins, N, n_frames)
    gains : (n_frames,)
        The factor of each frame while the filters are estimated.
    powers : (N,)
        About the mean power of each channel after those factors.
    sounding : ()
        The share of the frames that are neither a pause nor a loud passage.
    """

    values: AnyArray
    gains: AnyArray
    powers: AnyArray
    sounding: AnyArray

    @property
    def _bins_at_once(self) -> int:
        return _GROUP_ENTRIES // math.prod(self.values.shape[1:])

    def _bins(self, group: slice) -> Bins:
        xp = namespace(self.values)
        spectra = self.values[group] * self.gains
        products = _mean_products(spectra, spectra)
        powers = xp.linalg.diagonal(products).real + _FAINT_BIN * self.powers
        levels = xp.where(powers == 0, 0, xp.sqrt(xp.where(powers == 0, 1, powers)))
        factors = reciprocal(levels)[..., None]
        spectra *= factors
        echoes = xp.broadcast_to(_SHARE_OF_MEAN / self.sounding, (len(spectra), 1))
        return Bins(spectra, levels, _with_own_noise(factors * products * factors.mT), echoes)

    def map(self, function: Callable[..., Any], *others: AnyArray) -> Any:
        """Return `function(bins, *others)`, where all arrays have the bins along the first axis."""

        def of_group(group: slice) -> Any:
            return function(self._bins(group), *(other[group] for other in others))

        return joined_groups(of_group, self.values, len(self.values), self._bins_at_once)

    def sum(self, function: Callable[[Bins], AnyArray]) -> AnyArray:
        """Return `function(bins)`, which is a sum over the bins."""
        groups = cache_groups(self.values, len(self.values), self._bins_at_once)
        return sum(function(self._bins(group)) for group in groups)


def _mean_products(left: AnyArray, right: AnyArray) -> AnyArray:
    """Return the mean of `x y*` over the frames of (..., N, n_frames)."""
    return inner_products(left, right) * (1 / left.shape[-1])


def _plus_identity(matrices: AnyArray, factors: AnyArray) -> AnyArray:
    identity = namespace(matrices).eye(matrices.shape[-1], dtype=matrices.real.dtype)
    return matrices + factors * identity


def _with_own_noise(covariances: AnyArray) -> AnyArray:
    return _plus_identity(covariances, _OWN_NOISE * covariances.shape[-1])


def _signal_rows(covariance: AnyArray, count: int) -> AnyArray:
    """Return rows (n_bins, M, N) for the principal components that stand out most from the noise.

    Each channel is weighed by what the others predict of it, over what they do not. So the gain of
    a microphone does not matter, and one that only hisses is left out.
    """
    xp = namespace(covariance)
    noisy = _plus_identity(covariance, _LEAST_NOISE)
    ratios = (xp.linalg.diagonal(xp.linalg.inv(noisy)) * xp.linalg.diagonal(noisy)).real - 1
    gains = xp.sqrt(ratios + _LEAST_RATIO)[:, None]
    rows = adjoint(leading_bases(count, gains.mT * covariance * gains))
    # The solver's start depends on the phases, which an eigensolver leaves open.
    overlaps = stop_gradient(rows) @ generic_matrix(rows.shape[-1], 1, rows.dtype)
    return rows * gains * xp.exp(-1j * xp.angle(overlaps))


def whiteners_of(bins: Bins, count: int) -> AnyArray:
    """Return filters (n_bins, M, N) for M uncorrelated components of unit power.

    Close microphones hear low tones almost alike, so a component can be weaker than the noise that
    the covariance was given. A second pass over the spectra brings it up too.
    """
    covariance = bins.covariance
    if count == covariance.shape[-1]:
        rows = inverse_cholesky(covariance)
    else:
        rows = _signal_rows(covariance, count)
        rows = inverse_cholesky(rows @ covariance @ adjoint(rows)) @ rows
    white = rows @ bins.spectra
    return inverse_cholesky(_plus_identity(_mean_products(white, white), _NOISE_LEFT)) @ rows


def count_blocks(n_frames: int) -> int:
    """Return a power of two, because the solver is compiled anew for each number of matrices."""
    wanted = max(n_frames / _BLOCK_FRAMES, _FEWEST_BLOCKS)
    return 1 << (math.floor if wanted > _AMPLE_BLOCKS else round)(math.log2(wanted))


def in_blocks(series: AnyArray, length: int, number: int) -> AnyArray:
    """Cut the last axis into (number, length), with zeros after its end."""
    margins = [(0, 0)] * (series.ndim - 1) + [(0, number * length - series.shape[-1])]
    return namespace(series).pad(series, margins).reshape(*series.shape[:-1], number, length)


def block_set(white: AnyArray, echoes: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return definite covariances (n_bins, K, M, M) of blocks of white spectra, and weights."""
    number = count_blocks(white.shape[-1])
    blocks = in_blocks(white, -(-white.shape[-1] // number), number).swapaxes(1, 2)
    covariances = _mean_products(blocks, blocks)
    powers = namespace(white).einsum("...ii->...", covariances).real / white.shape[1]
    ridges = _SHARE_OF_BLOCK * powers + echoes
    # A block counts as far as it holds more than its ridge, so silence has no say.
    weights = powers / (powers + echoes) + _LEAST_WEIGHT
    return _plus_identity(covariances, ridges[..., None, None]), weights


def patterns_of(bins: Bins, filters: AnyArray) -> AnyArray:
    """Return the least-squares way (n_bins, N, M) from the outputs of filters to the channels."""
    linalg = namespace(filters).linalg
    if filters.shape[-2] == filters.shape[-1]:
        return linalg.inv(filters)
    crossed = filters @ bins.covariance
    return adjoint(linalg.solve(crossed @ adjoint(filters), crossed))


def with_all_channels(bins: Bins, filters: AnyArray) -> AnyArray:
    """Return better filters, which may also use the components that the whitening left out.

    Each passes its source unchanged, and lets through as little as it can in the frames where that
    source is quiet. So the spare microphones cancel the echoes of the other sources.
    """
    xp = namespace(filters)
    outputs = squared(filters @ bins.spectra)
    patterns = patterns_of(bins, filters)

    def refined(source: tuple[AnyArray, AnyArray]) -> AnyArray:
        output, pattern = source
        weights = 1 / (output + bins.echoes)
        weights = weights / weights.mean(-1, keepdims=True)
        quiet = _with_own_noise(_mean_products(bins.spectra * weights[:, None], bins.spectra))
        row = xp.linalg.solve(quiet, pattern[..., None])[..., 0].conj()
        return row / (row * pattern).sum(-1, keepdims=True)

    return map_items(refined, (outputs.swapaxes(0, 1), patterns.transpose(2, 0, 1))).swapaxes(0, 1)

"""A mixing and a noise covariance from a recording alone, and others that would fit it as well.

Noise that is white and steady appears neither in lagged covariances nor in changes of the
covariance over time. So those give the span and the directions of the mixing, whatever the noise
of each channel. They cannot tell how much of the variance within that span is noise.

All of this takes NumPy's arrays as well as JAX's.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.warning import expecting
from jaxjd._arrays import call_solver, map_items, namespace, stop_gradient
from jaxjd._numerics.linalg import hermitian_part, leading_signs
from jaxjd._numerics.long_sums import cross_products
from jaxjd._recordings.alignment import align
from jaxjd._solution import ConvergenceWarning
from jaxjd._solvers.api import diagonalize

_MOST_LAGS = 12
#: A stretch should outlast the memory of a source, and the stretches must give many variants.
_SHORTEST_STRETCH, _FEWEST_STRETCHES, _MOST_STRETCHES = 120, 8, 20
_NUM_VARIANTS = 200
#: With no spare channel to measure the noise on, it is about this share of the weakest direction.
_UNSEEN_NOISE = 0.01
#: The spread of the log noise within the span. With spare channels it is within a factor of 7 of
#: theirs nine times in ten. Without, that range reaches from next to none to most of the variance.
_SEEN_SPREAD, _UNSEEN_SPREAD = 1.2, 2.5
#: What a channel shows outside the span is only part of its noise, and so can understate how
#: unequal the channels are.
_MOST_INEQUALITY = 1.5
#: Unequal noise tilts a principal component by about this share of its noise-to-signal ratio.
_TILT = 0.5
#: A source keeps some of its variance, so that the matrices can be whitened by it.
_MOST_NOISE = 0.8


class BlindModel(NamedTuple):
    """The `mixing` (N, M) of sources of unit variance, and the `noise` covariance."""

    mixing: AnyArray
    noise: AnyArray


class Halves(NamedTuple):
    """The moments of both halves of each of S stretches, as (2 S, ...).

    `products` has the symmetric covariances at lag zero and at each further lag. `floor` is the
    least noise variance that the user's precision can hold.
    """

    means: AnyArray
    products: AnyArray
    n_samples: int
    floor: float

    @classmethod
    def of(cls, standard: AnyArray, floor: float, most_lags: int = _MOST_LAGS) -> "Halves":
        """Read centred signals (n, N) of unit variance."""
        xp, (count, size) = namespace(standard), standard.shape
        number = 2 * min(
            max(count // _SHORTEST_STRETCH, _FEWEST_STRETCHES), _MOST_STRETCHES, count // 2
        )
        n_lags, length = min(most_lags, count // 2), count // number
        padded = xp.pad(standard, ((0, n_lags), (0, 0)))
        now, *later = (
            padded[lag : lag + number * length].reshape(number, length, size)
            for lag in range(1 + n_lags)
        )
        products = xp.stack([cross_products(now, one) for one in (now, *later)], 1) / length
        return cls(now.mean(1), hermitian_part(products), count, floor)

    def weights(self) -> NDArray:
        """Return the weight of each matrix of `moments`, which is its number of samples."""
        stretches, lags = len(self.means) // 2, self.products.shape[1] - 1
        return np.array([1] * lags + [1 / stretches] * stretches, self.products.dtype)

    def moments(self, shares: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return the covariance and the matrices free of noise, with `shares` (S, 2) of halves."""
        xp, shape = namespace(self.products), self.products.shape
        whole = xp.tensordot(shares.ravel() / len(shares), self.products, 1)
        halves = self.products[:, 0].reshape(*shares.shape, *shape[2:])
        stretches = (shares[:, :, None, None] * halves).sum(1)
        return whole[0], xp.concatenate([whole[1:], stretches - whole[0]])

    def sampling_errors(self) -> tuple[AnyArray, AnyArray]:
        """Return how the mean and the covariance of each variant differ from those of the whole."""
        xp, shares = namespace(self.means), _Choices.varied(self, 1).shares
        weights = (2 * shares.reshape(len(shares), -1) - 1) / len(self.means)
        weights = xp.asarray(weights, self.means.dtype)
        # The spread comes from only S stretches. Student's 95% quantile is about this much larger.
        widening = 1 + 1 / shares.shape[1]
        return widening * weights @ self.means, xp.tensordot(weights, self.products[:, 0], 1)


class _Choices(NamedTuple):
    """The `shares` of the halves, and guesses of the noise.

    Those are one over the noise of each channel, and a factor (M, more) of the noise within the
    span, both relative to their typical level. As `inequality` goes from 0 to 1, that level goes
    from the same for all channels to what each one shows outside the span.
    """

    shares: Any
    precisions: Any
    noise_factor: Any
    inequality: Any

    @classmethod
    def central(cls, halves: Halves, rank: int) -> "_Choices":
        return cls(
            np.full((1, len(halves.means) // 2, 2), 0.5),
            np.ones((1, halves.means.shape[1])),
            np.eye(rank)[None],
            np.zeros(1),
        )

    @classmethod
    def varied(cls, halves: Halves, rank: int) -> "_Choices":
        """Take one half of each stretch, which varies a statistic as a new recording would."""
        # NumPy promises that only this generator gives the same numbers in every version.
        rng, seen = np.random.RandomState(0), rank < halves.means.shape[1]
        shares = np.eye(2)[rng.randint(2, size=(_NUM_VARIANTS, len(halves.means) // 2))]
        logs = rng.normal(0, _SEEN_SPREAD if seen else _UNSEEN_SPREAD, (_NUM_VARIANTS, 1, 1))
        factors = rng.normal(size=(_NUM_VARIANTS, rank, rank + 2)) / (rank + 2) ** 0.5
        precisions = rng.lognormal(0, _SEEN_SPREAD, (_NUM_VARIANTS, halves.means.shape[1]))
        precisions /= precisions.mean(1, keepdims=True)
        inequality = seen * rng.uniform(0, _MOST_INEQUALITY, _NUM_VARIANTS)
        return cls(shares, precisions, np.exp(logs / 2) * factors, inequality)


def _before_rotation(halves: Halves, choices: _Choices) -> tuple[AnyArray, ...]:
    """Return patterns and filters of white sources, the noise covariance, and their matrices."""
    xp, rank = namespace(halves.products), len(choices.noise_factor)
    covariance, matrices = halves.moments(choices.shares)
    values, axes = xp.linalg.eigh(covariance)
    values = xp.maximum(values, 2 * halves.floor)
    root, whitener = axes * values**0.5, (axes * values**-0.5).T

    # The span holds the most variance that the matrices explain. It leans toward the principal
    # components as far as its sampling error exceeds the bias that unequal noise gives those.
    explained = matrices @ whitener.T
    explained = xp.tensordot(halves.weights(), explained @ explained.mT, 1)
    level = values[: max(len(values) - rank, 1)].mean()
    explained += (
        (covariance * choices.precisions) @ covariance / (halves.n_samples * _TILT**2 * level)
    )
    outside, span = xp.split(xp.linalg.eigh(explained)[1], [len(values) - rank], 1)
    level = ((outside.T @ root) ** 2).sum(1).mean() if outside.size else _UNSEEN_NOISE * values[0]
    basis = xp.linalg.qr(whitener @ span)[0]

    # In these white coordinates, `noise_shares` are those of the variance along their axes.
    own = xp.maximum(((root - root @ basis @ basis.T) ** 2).sum(1), halves.floor)
    levels = own**choices.inequality * xp.maximum(level, halves.floor) ** (1 - choices.inequality)
    guess = xp.linalg.qr(levels[:, None] ** 0.5 * whitener.T @ basis, "r").T @ choices.noise_factor
    noise_shares, turn = xp.linalg.eigh(guess @ guess.T)
    noise_shares, basis = xp.clip(noise_shares, 0, _MOST_NOISE), basis @ turn
    noise = root - (root @ basis * (1 - noise_shares**0.5)) @ basis.T
    noise = noise @ noise.T + halves.floor / 4 * xp.eye(len(noise), dtype=noise.dtype)
    gains = (1 - noise_shares) ** 0.5
    filters = (basis / gains).T @ whitener
    return root @ basis * gains, filters, noise, filters @ matrices @ filters.T


def _fit(halves: Halves, choices: _Choices) -> tuple[BlindModel, AnyArray]:
    """Return a model and its filters for each of the choices."""
    xp = namespace(halves.products)
    choices = _Choices(*(xp.asarray(one, halves.products.dtype) for one in choices))
    patterns, filters, noise, sets = map_items(functools.partial(_before_rotation, halves), choices)
    # Sources that nothing tells apart may come out in any rotation.
    with expecting(ConvergenceWarning):
        rotations = call_solver(
            diagonalize, sets, criterion="least_squares", orthogonal=True, weights=halves.weights()
        ).diagonalizer
    return BlindModel(patterns @ rotations.mT, noise), rotations @ filters


def central_model(halves: Halves, rank: int) -> BlindModel:
    """Return the model of the whole recording, with the strongest source first."""
    xp = namespace(halves.products)
    mixing, noise = (one[0] for one in _fit(halves, _Choices.central(halves, rank))[0])
    mixing = mixing * leading_signs(mixing.T).T
    return BlindModel(mixing[:, xp.argsort(-(mixing**2).sum(0))], noise)


def variant_models(halves: Halves, central: BlindModel) -> BlindModel:
    """Return a batch of models that differ by sampling error and by the noise within the span."""
    means, products, reference = stop_gradient((halves.means, halves.products, central.mixing))
    halves = halves._replace(means=means, products=products)
    models, filters = _fit(halves, _Choices.varied(halves, reference.shape[1]))
    aligned = map_items(
        lambda found: align(found[0], found[1], reference)[1], (filters, models.mixing)
    )
    return models._replace(mixing=aligned)

"""The conditional distributions of Rowe (2001), for Gibbs sampling and for their modes."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxjd._arguments import checks
from jaxjd._numerics.linalg import cholesky, hermitian_part, small_inverse_cholesky
from jaxjd._numerics.long_sums import cross_products
from jaxjd._numerics.settings import own_settings
from jaxjd.mcmc import _blackjax
from jaxjd.mcmc._algorithm import Scheme
from jaxjd.mcmc._interface import as_algorithm, top_level
from jaxjd.mcmc._separation_prior import SeparationPrior, read_prior
from jaxjd.mcmc._tempering import read_inverse_temperature
from jaxjd.mcmc._uniform_pool import UniformPool
from jaxjd.random._gamma import gammas_from
from jaxjd.random._scales import bartlett_factor, inverse_wishart_from

Position = dict[str, Array]

#: All of these fail with a chance below 1e-30, so no draw needs a way out.
_GAMMA_TRIES = 24


class Rows(NamedTuple):
    """The constant (n, 1), the data less the prior offset (n, p), and the source mean (n, m).

    The model sees them only through inner products of their columns, so any rows with the
    same inner products can stand in for the samples.
    """

    ones: Array
    data: Array
    source_mean: Array

    def matrix(self) -> Array:
        """Return the three side by side."""
        return self.ones.__array_namespace__().concatenate(self, 1)  # type: ignore[no-any-return]

    def split(self, matrix: Array) -> "Rows":
        """Undo `matrix`, for any number of rows."""
        end = 1 + self.data.shape[1]
        return Rows(matrix[:, :1], matrix[:, 1:end], matrix[:, end:])


def _bartlett(pool: UniformPool, df: Array, size: int) -> Array:
    shapes = 0.5 * (df - jnp.arange(size, dtype=df.dtype))
    gammas = gammas_from(
        shapes, pool.normal(_GAMMA_TRIES, size), pool.uniform(_GAMMA_TRIES + 1, size)
    )
    return bartlett_factor(gammas, pool.normal(size, size))


def _scatter_logdensity(covariance: Array, df: Array, scatter: Array) -> Array:
    """Return `log (|X|^(−df/2) etr(−X⁻¹ S / 2))`."""
    whitener = small_inverse_cholesky(covariance)
    return df * jnp.sum(jnp.log(jnp.diagonal(whitener))) - 0.5 * jnp.sum(
        whitener @ scatter * whitener
    )


class SeparationTarget(NamedTuple):
    """The posterior. `whitener` is the inverse Cholesky factor of `M` or of `Δ`.

    `num_dropped` counts the samples beyond the rows, if those are `compressed`. `beta`, if given,
    is the power of the likelihood given the sources.
    """

    rows: Rows
    num_samples: Array
    prior: Any
    whitener: Array
    num_dropped: Array | None = None
    beta: Array | None = None

    @staticmethod
    @jax.jit
    @own_settings
    def of(data: Array, prior: Any) -> "SeparationTarget":
        count, n_sources = len(data), prior.mixing.shape[1]
        source_mean = jnp.broadcast_to(prior.source_mean, (count, n_sources))
        rows = Rows(jnp.ones((count, 1), data.dtype), data - prior.offset, source_mean)
        conjugate = prior.column_covariance is not None
        whitener = small_inverse_cholesky(
            prior.column_covariance if conjugate else prior.coefficient_covariance
        )
        return SeparationTarget(rows, jnp.asarray(count, data.dtype), prior, whitener)

    @property
    def conjugate(self) -> bool:
        return self.prior.column_covariance is not None

    def tempered(self, beta: Array | None) -> "SeparationTarget":
        return self._replace(beta=beta)

    def _weighed(self, evidence: Array) -> Array:
        """Return a term that comes from the likelihood, times the inverse temperature."""
        return evidence if self.beta is None else self.beta * evidence

    def compressed(self) -> "SeparationTarget":
        """Return the same posterior of the parameters, on 2m + p + 1 rows.

        After a rotation of the samples, the data fill the first rows and are zero in the
        others. The sources in those are plain noise, whose scatter m rows can carry.
        """
        matrix, n_sources = self.rows.matrix(), self.rows.source_mean.shape[1]
        if len(matrix) <= matrix.shape[1] + n_sources:
            return self
        triangle = jnp.pad(jnp.linalg.qr(matrix, "r"), ((0, n_sources), (0, 0)))
        return self._replace(
            rows=self.rows.split(triangle), num_dropped=self.num_samples - matrix.shape[1]
        )

    def _residuals(self, position: Position, sources: Array) -> Array:
        shift = position["offset"] - self.prior.offset
        return (
            self.rows.data - self.rows.ones * shift[..., None, :] - sources @ position["mixing"].mT
        )

    def _noise_scatter(self, position: Position) -> Array:
        errors = self._residuals(position, position["sources"])
        return cross_products(errors, errors)

    def _deviation(self, position: Position) -> Array:
        """Return `C − C0`, whitened by `M` or by `Δ`."""
        change = jnp.column_stack(
            [position["offset"] - self.prior.offset, position["mixing"] - self.prior.mixing]
        )
        return change @ self.whitener.T if self.conjugate else self.whitener @ change.ravel()

    def coefficients_given(self, position: Position, normal: Array | None) -> Position:
        """Draw `C` from a standard `normal` (p, m + 1), or return its mode."""
        design = jnp.concatenate([self.rows.ones, position["sources"]], 1)
        moments = cross_products(self.rows.data - position["sources"] @ self.prior.mixing.T, design)
        gram, precision = cross_products(design, design), self.whitener.T @ self.whitener
        moments, gram = self._weighed(moments), self._weighed(gram)
        noise = jnp.zeros_like(moments) if normal is None else normal
        if self.conjugate:
            root = small_inverse_cholesky(precision + gram)
            change = (moments @ root.T + cholesky(position["noise_covariance"]) @ noise) @ root
        else:
            noise_whitener = small_inverse_cholesky(position["noise_covariance"])
            noise_precision = noise_whitener.T @ noise_whitener
            root = small_inverse_cholesky(precision + jnp.kron(noise_precision, gram))
            change = (root @ (noise_precision @ moments).ravel() + noise.ravel()) @ root
            change = change.reshape(moments.shape)
        return {
            "offset": self.prior.offset + change[:, 0],
            "mixing": self.prior.mixing + change[:, 1:],
        }

    def _prior_laws(self, position: Position) -> dict[str, tuple[Array, Array]]:
        """Return the inverse Wishart `df` and scale of each covariance, given `C` alone."""
        df, scale = self.prior.noise_df, self.prior.noise_scale
        if self.conjugate:
            deviation = self._deviation(position)
            df, scale = df + deviation.shape[1], scale + deviation @ deviation.T
        return {
            "noise_covariance": (df, scale),
            "source_covariance": (self.prior.source_df, self.prior.source_scale),
        }

    def covariance_laws(self, position: Position) -> dict[str, tuple[Array, Array]]:
        """Return the inverse Wishart `df` and scale of each covariance, given all the rest."""
        sources, noise = position["sources"] - self.rows.source_mean, self._noise_scatter(position)
        gains = {
            "noise_covariance": (self._weighed(self.num_samples), self._weighed(noise)),
            "source_covariance": (self.num_samples, cross_products(sources, sources)),
        }
        return {
            name: (df + gains[name][0], hermitian_part(scale + gains[name][1]))
            for name, (df, scale) in self._prior_laws(position).items()
        }

    def sources_given(
        self, position: Position, whitener_of: Callable[[Any], Any] = small_inverse_cholesky
    ) -> tuple[Array, Array]:
        """Return the mean of the sources, and `L` such that each has the covariance `Lᵀ L`.

        With a `whitener_of` that takes them, the position may have batch axes and be in NumPy.
        """
        noise_whitener = whitener_of(position["noise_covariance"])
        source_whitener = whitener_of(position["source_covariance"])
        seen = noise_whitener @ position["mixing"]
        root = whitener_of(source_whitener.mT @ source_whitener + self._weighed(seen.mT @ seen))
        gain = self._weighed(noise_whitener.mT @ (seen @ root.mT) @ root)
        return self.rows.source_mean + self._residuals(position, self.rows.source_mean) @ gain, root

    @jax.jit
    @own_settings
    def completed(self, position: Position) -> Position:
        """Fill in a start: parameters at the centre of their prior, and sources to match."""
        prior, (n_channels, n_sources) = self.prior, self.prior.mixing.shape
        start = {
            "mixing": prior.mixing,
            "offset": prior.offset,
            "noise_covariance": prior.noise_scale / (prior.noise_df + n_channels + 1),
            "source_covariance": prior.source_scale / (prior.source_df + n_sources + 1),
        } | position
        return {"sources": self.sources_given(start)[0]} | start

    def _logdensity_of(self, position: Position, laws: dict[str, tuple[Array, Array]]) -> Array:
        total = 0 if self.conjugate else -0.5 * jnp.sum(self._deviation(position) ** 2)
        for name, (df, scale) in laws.items():
            total += _scatter_logdensity(position[name], df + len(scale) + 1, scale)
        return total  # type: ignore[return-value]

    def logdensity(self, position: Position) -> Array:
        return self._logdensity_of(position, self.covariance_laws(position))

    def loglikelihood(self, position: Position) -> Array:
        """Return the log density of the data, given the sources."""
        covariance, count = position["noise_covariance"], self.num_samples
        constant = 0.5 * count * len(covariance) * math.log(2 * math.pi)
        return _scatter_logdensity(covariance, count, self._noise_scatter(position)) - constant

    def marginal_logdensity(self, position: Position) -> Array:
        """Return the log density of the parameters at `β = 1`, with the sources integrated out."""
        mixing, errors = position["mixing"], self._residuals(position, self.rows.source_mean)
        covariance = (
            mixing @ position["source_covariance"] @ mixing.T + position["noise_covariance"]
        )
        scatter = cross_products(errors, errors)
        likelihood = _scatter_logdensity(covariance, self.num_samples, scatter)
        return likelihood + self._logdensity_of(position, self._prior_laws(position))

    def move(self, pool: UniformPool, position: Position, scheme: Scheme) -> tuple[Position, Array]:
        """Draw `C`, then both covariances, then the sources."""
        n_channels, n_sources = self.prior.mixing.shape
        position = position | self.coefficients_given(
            position, pool.normal(n_channels, n_sources + 1)
        )
        for name, (df, scale) in self.covariance_laws(position).items():
            factor = _bartlett(pool, df, len(scale))
            position[name] = inverse_wishart_from(small_inverse_cholesky(factor @ factor.T), scale)
        mean, root = self.sources_given(position)
        noise = pool.normal(*mean.shape)
        if self.num_dropped is not None:
            noise = noise.at[-n_sources:].set(_bartlett(pool, self.num_dropped, n_sources).T)
        return position | {"sources": mean + noise @ root}, jnp.int32(0)

    def climb(self, position: Position) -> Position:
        """Set each block in turn to its conditional mode."""
        position = position | self.coefficients_given(position, None)
        for name, (df, scale) in self.covariance_laws(position).items():
            position[name] = scale / (df + len(scale) + 1)
        return position | {"sources": self.sources_given(position)[0]}


@top_level
def source_separation(
    data: ArrayLike, prior: SeparationPrior, *, inverse_temperature: ArrayLike = 1.0
) -> "_blackjax.SamplingAlgorithm":
    """Sample the posterior of the model `x = μ + Λ s + e`, by Rowe's Gibbs sampler.

    A step costs time linear in the number of samples.

    Parameters
    ----------
    data : (n_samples, n_channels)
        The real recording.
    prior : SeparationPrior
        It fixes the number of sources, and the form of the prior on `(μ, Λ)`.
    inverse_temperature : float
        The power `β ≥ 0` of the likelihood given the sources, which may be traced. Zero gives the
        prior.

    Returns
    -------
    blackjax.base.SamplingAlgorithm
        Its position is a dict of `"mixing"` (Λ), `"offset"` (μ), `"noise_covariance"`,
        `"source_covariance"` and `"sources"`. `init` takes any of them, or `{}`, and fills in
        the rest from the prior.

    See Also
    --------
    jaxjd.bayes.separate : The posterior of Rowe's model.

    References
    ----------
    D. B. Rowe (2001). Bayesian source separation with jointly distributed mean and mixing
    coefficients via MCMC and ICM. Caltech Social Science Working Paper 1119.

    Examples
    --------
    >>> import jax, numpy as np
    >>> from jaxjd.mcmc import SeparationPrior, source_separation
    >>> prior = SeparationPrior([[1], [2]], [0, 0], 5, np.eye(2), 5, [[1]], np.eye(2))
    >>> kernel = source_separation(np.random.default_rng(0).normal(size=(20, 2)), prior)
    >>> state, info = kernel.step(jax.random.key(0), kernel.init({}))
    >>> state.position["sources"].shape
    (20, 1)
    """
    recording = checks.read_signals("data", data)
    checks.require_axes("data", recording, "n_samples", "n_channels")
    (count, n_channels), dtype = recording.shape, recording.dtype
    target = SeparationTarget.of(recording, read_prior(prior, count, n_channels, dtype))
    n_sources = target.prior.mixing.shape[1]
    shapes = {
        "mixing": (n_channels, n_sources),
        "offset": (n_channels,),
        "noise_covariance": (n_channels, n_channels),
        "source_covariance": (n_sources, n_sources),
        "sources": (count, n_sources),
    }

    def read_position(position: Any) -> Position:
        if not isinstance(position, Mapping) or not set(position) <= set(shapes):
            raise ValueError(f"position must be a dict with no keys but {tuple(shapes)}")
        start = {
            name: checks.read_array(name, position[name], dtype, shapes[name]) for name in position
        }
        for name in start.keys() & {"noise_covariance", "source_covariance"}:
            checks.require_positive_definite(name, start[name])
        return target.completed(start)

    beta = read_inverse_temperature(inverse_temperature, dtype)
    return as_algorithm(target, beta, Scheme(), read_position)

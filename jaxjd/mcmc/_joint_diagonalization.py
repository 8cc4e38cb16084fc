"""The Gibbs sampler of Zhong and Girolami (2012)."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.warning import warn_caller
from jaxjd._numerics.linalg import epsilon, hermitian_part, magnitude
from jaxjd._numerics.settings import own_settings
from jaxjd.mcmc import _blackjax
from jaxjd.mcmc._algorithm import Scheme, read_entries
from jaxjd.mcmc._interface import as_algorithm, top_level
from jaxjd.mcmc._matrix_bmf import SchemeName, StiefelTarget
from jaxjd.mcmc._potential import Potential
from jaxjd.mcmc._tempering import concrete_in_numpy, read_inverse_temperature, refuse_unless
from jaxjd.mcmc._uniform_pool import UniformPool
from jaxjd.random._gamma import gammas_from

Position = dict[str, Array]

#: Two tries fail less than 0.1% of the time.
_GAMMA_TRIES = 2
#: The default `noise_scale`, as a share of the mean square entry of a matrix.
_NOISE_FLOOR = 1e-12


class DiagonalizationPrior(NamedTuple):
    """Inverse gamma priors, each with density `x^(−shape − 1) exp(−scale / x)`.

    Every field is a positive number, or one for each matrix.

    Attributes
    ----------
    noise_shape, noise_scale : float or (K,)
        Of the noise variance `σ_k²`. The default scale is 1e-12 of the mean square entry of
        `C_k`, which makes the prior flat in `log σ_k` whatever the unit of the data.
    variance_shape, variance_scale : float or (K,)
        Of `v_k²`, the variance of the eigenvalues in units of `σ_k²`. The defaults give the
        eigenvalues a multivariate Cauchy prior.

    See Also
    --------
    jaxjd.bayes.diagonalize : The sampler that takes it.
    """

    noise_shape: ArrayLike = 1e-3
    noise_scale: ArrayLike | None = None
    variance_shape: ArrayLike = 0.5
    variance_scale: ArrayLike = 0.5


def noisy_entries(size: int, symmetric: bool) -> float:
    """Return the number of entries of a matrix that have their own noise."""
    return size * (size + 1) / 2 if symmetric else size**2


class DiagonalizationTarget(NamedTuple):
    """The posterior. Its arrays are in `unit`s, and positions are in those of the data.

    `matrices` are the symmetric parts, and `skew` (K,) is the energy of the rest. `active`
    (M,), if given, switches components off, so that one compiled sampler serves every M.
    `beta`, if given, is the inverse temperature.
    """

    matrices: Array
    skew: Array
    num_entries: Array
    prior: Any
    unit: Array
    active: Array | None = None
    beta: Array | None = None

    @staticmethod
    @functools.partial(jax.jit, static_argnums=2)
    @own_settings
    def of(matrices: Array, prior: Any, symmetric: bool) -> "DiagonalizationTarget":
        size, unit = matrices.shape[-1], magnitude(matrices)
        matrices = matrices / unit
        if prior.noise_scale is None:
            power = jnp.mean(matrices**2, (1, 2))
            noise_scale = _NOISE_FLOOR * jnp.maximum(power, _NOISE_FLOOR)
        else:
            noise_scale = prior.noise_scale / unit / unit
        parts = hermitian_part(matrices)
        skew = jnp.sum((matrices - parts) ** 2, (1, 2)) * (not symmetric)
        num_entries = jnp.asarray(noisy_entries(size, symmetric), unit.dtype)
        return DiagonalizationTarget(
            parts, skew, num_entries, prior._replace(noise_scale=noise_scale), unit
        )

    def fit(self, rows: Array) -> tuple[Array, Array]:
        """Return the least-squares eigenvalues (..., K, M) and the energy (..., K) that they leave.

        This takes NumPy's arrays too.
        """
        flat = self.matrices.reshape(len(self.matrices), -1)
        projectors = (rows[..., None] * rows[..., None, :]).reshape(*rows.shape[:-1], -1)
        projectors = projectors if self.active is None else projectors * self.active[:, None]
        values = flat @ projectors.mT
        # `‖C‖² − ‖λ‖²` would lose a small residual to cancellation.
        residuals = flat - values @ projectors
        energies = residuals.__array_namespace__().einsum("...i,...i->...", residuals, residuals)
        return values, self.skew + energies

    def to_data_units(self, position: Position) -> Position:
        """Return a position in the units of the data."""
        return position | {
            "diagonals": position["diagonals"] * self.unit,
            "noise_variance": position["noise_variance"] * self.unit * self.unit,
        }

    def from_data_units(self, position: Position) -> Position:
        """Undo `to_data_units`."""
        _, values, noise, _ = self._unpack(position)
        return position | {"diagonals": values, "noise_variance": noise}

    def _unpack(self, position: Position) -> tuple[Array, Array, Array, Array]:
        noise = position["noise_variance"] / self.unit / self.unit
        # In float32 the variance of data in an extreme unit may not be representable.
        noise = jnp.where((noise == 0) | jnp.isinf(noise), 1, noise)
        values = position["diagonals"] / self.unit
        return position["diagonalizer"], values, noise, position["prior_variance"]

    def _num_components(self, rows: Array) -> Array | int:
        return len(rows) if self.active is None else jnp.sum(self.active)

    def _beta(self) -> Array | int:
        return 1 if self.beta is None else self.beta

    def tempered(self, beta: Array | None) -> "DiagonalizationTarget":
        return self._replace(beta=beta)

    @jax.jit
    @own_settings
    def position_at(self, rows: Array) -> Position:
        """Return a start with `rows` as its diagonalizer, and the rest fitted to it."""
        values, residual = self.fit(rows)
        noise = (residual + 2 * self.prior.noise_scale) / self.num_entries
        spread = 1 + jnp.mean(values**2, 1) / noise
        return self.to_data_units(
            {
                "diagonalizer": rows,
                "diagonals": values,
                "noise_variance": noise,
                "prior_variance": spread,
            }
        )

    def _misfit(self, rows: Array, values: Array) -> Array:
        """Return the energy (K,) of the noise."""
        fitted, residual = self.fit(rows)
        return residual + jnp.sum((values - fitted) ** 2, 1)

    def loglikelihood(self, position: Position) -> Array:
        """Return the log density of the matrices, in orthonormal coordinates and their own unit."""
        misfit = self._misfit(position["diagonalizer"], position["diagonals"] / self.unit)
        noise = position["noise_variance"]
        logs = self.num_entries * jnp.log(2 * np.pi * noise)
        return -0.5 * jnp.sum(misfit / (noise / self.unit / self.unit) + logs)

    def logdensity(self, position: Position) -> Array:
        rows, values, noise, spread = self._unpack(position)
        prior, count, beta = self.prior, self._num_components(rows), self._beta()
        energy = beta * self._misfit(rows, values) + jnp.sum(values**2, 1) / spread
        return -jnp.sum(
            (0.5 * energy + prior.noise_scale) / noise
            + (prior.noise_shape + 1 + 0.5 * (beta * self.num_entries + count)) * jnp.log(noise)
            + (prior.variance_shape + 1 + 0.5 * count) * jnp.log(spread)
            + prior.variance_scale / spread
        )

    def move(self, pool: UniformPool, position: Position, scheme: Scheme) -> tuple[Position, Array]:
        """Update `σ²` and `v²` with the eigenvalues integrated out, then draw those, `v²` and `B`.

        Without the eigenvalues `1 + β v²` is nearly inverse gamma, and a Metropolis step makes
        up the difference. The paper's draw of `v²` takes over where it is small.
        """
        rows, _, noise, spread = self._unpack(position)
        prior, count, dtype, beta = self.prior, len(noise), rows.dtype, self._beta()
        spread_shape = prior.variance_shape + 0.5 * self._num_components(rows)
        shapes = prior.noise_shape + 0.5 * beta * self.num_entries, spread_shape, spread_shape
        normals = pool.normal(3 * _GAMMA_TRIES + len(rows), count)
        gammas = gammas_from(
            jnp.stack([jnp.broadcast_to(shape, count) for shape in shapes]),
            normals[len(rows) :].reshape(_GAMMA_TRIES, 3, count),
            pool.uniform(_GAMMA_TRIES + 1, 3, count),
        )
        capped = jnp.isnan(gammas)

        fitted, residual = self.fit(rows)
        power = jnp.sum(fitted**2, 1)
        scale = prior.noise_scale + 0.5 * beta * (residual + power / (1 + beta * spread))
        noise = jnp.where(capped[0], noise, scale / gammas[0])

        def excess(spread: Array) -> Array:
            """Return the log of the target over the proposal."""
            pressure = prior.variance_scale / (spread * (1 + beta * spread))
            return (prior.variance_shape + 1) * jnp.log1p(1 / (beta * spread)) - pressure

        proposal = (prior.variance_scale + 0.5 * power / noise) / gammas[1] - 1 / beta
        accepted = pool.uniform(count) < jnp.exp(excess(proposal) - excess(spread))
        spread = jnp.where(accepted & (proposal > 0), proposal, spread)

        variance = 1 / (beta + 1 / spread[:, None])  # In units of `σ²`.
        deviations = jnp.sqrt(variance * noise[:, None]) * normals[: len(rows)].T
        values = beta * variance * fitted + deviations
        values = values if self.active is None else values * self.active
        scale = prior.variance_scale + 0.5 * jnp.sum(values**2, 1) / noise
        spread = jnp.where(capped[2], spread, scale / gammas[2])

        weights = (beta * values / noise[:, None]).T
        potential = Potential(self.matrices, weights)
        if count > len(rows):
            potential = Potential(
                jnp.tensordot(weights, self.matrices, 1), jnp.eye(len(rows), dtype=dtype)
            )
        columns, num_capped = StiefelTarget(potential).move(pool, rows.T, scheme)
        position = self.to_data_units(
            {
                "diagonalizer": columns.T,
                "diagonals": values,
                "noise_variance": noise,
                "prior_variance": spread,
            }
        )
        return position, num_capped + jnp.sum(capped)


def read_model(
    matrices: Any, prior: DiagonalizationPrior | None
) -> tuple[Any, DiagonalizationPrior]:
    """Return the checked stack (..., K, N, N) and prior."""
    stack = arrays.real_array("matrices", matrices)
    arrays.require_stack(stack)
    checks.require_finite("matrices", stack)
    prior = DiagonalizationPrior() if prior is None else prior
    if not isinstance(prior, DiagonalizationPrior):
        raise ValueError(f"prior must be a DiagonalizationPrior, not {type(prior).__name__}")
    fields = {}
    for name, value in prior._asdict().items():
        if value is not None or name != "noise_scale":
            fields[name] = checks.read_array(
                f"prior.{name}", value, stack.dtype, (), stack.shape[-3:-2]
            )
            checks.require_positive(f"prior.{name}", fields[name])
    return stack, DiagonalizationPrior(**fields)


def _read_beta(value: Any, prior: Any, num_entries: float, dtype: np.dtype) -> Array | None:
    """Return the inverse temperature, if the noise variances stay finite at it."""
    beta = read_inverse_temperature(value, dtype)
    if beta is None:
        return None
    # An inverse gamma variable exceeds `x` times its scale with a chance of about `x^(−shape)`.
    least = float(np.log(epsilon(dtype)) / -np.log(np.finfo(dtype).max))
    return refuse_unless(  # type: ignore[no-any-return]
        concrete_in_numpy(prior.noise_shape)[0] + 0.5 * num_entries * beta >= least,
        beta,
        f"inverse_temperature leaves the noise variances so vague that their draws overflow "
        f"{dtype}; raise it, or pass a prior with a noise_shape above {least:.2f}",
    )


@top_level
def joint_diagonalization(
    matrices: ArrayLike,
    *,
    n_components: int | None = None,
    prior: DiagonalizationPrior | None = None,
    symmetric: bool = False,
    scheme: SchemeName = "rotation",
    max_tries: int | None = None,
    inverse_temperature: ArrayLike = 1.0,
) -> "_blackjax.SamplingAlgorithm":
    """Sample the posterior of the model `C_k = Bᵀ diag(λ_k) B + E_k`.

    `B` (M, N) is uniform with orthonormal rows, `λ_k` is normal with variance `σ_k² v_k²`,
    and `E_k` has N² independent normal entries of variance `σ_k²`.

    Parameters
    ----------
    matrices : (K, N, N)
        Real. They may be indefinite and need not be symmetric.
    n_components : int, optional
        M ≤ N, by default that of the starting position.
    prior : DiagonalizationPrior, optional
        The default adapts to the unit of the data.
    symmetric : bool
        Model only the symmetric parts, with the noise `(E_k + E_kᵀ) / 2`. Symmetric matrices
        need it. Without it the chain collapses onto an exact fit of one of them, and a warning
        says so unless they are traced.
    scheme, max_tries : optional
        How the orthonormal columns are updated, as in `matrix_bmf`.
    inverse_temperature : float
        The power `β ≥ 0` of the likelihood, which may be traced. Zero gives the prior. Near zero
        the `noise_shape` must be at least 0.2, since the default prior has draws that overflow.

    Returns
    -------
    blackjax.base.SamplingAlgorithm
        Its position is a dict of `"diagonalizer"` (B), `"diagonals"` (λ), `"noise_variance"` (σ²)
        and `"prior_variance"` (v²). `init` needs only the diagonalizer. The rows come in any
        order and sign, and `jaxjd.bayes.diagonalize` aligns them.

    See Also
    --------
    jaxjd.bayes.diagonalize : The posterior for matrices with the same noise on every entry.

    References
    ----------
    M. Zhong and M. Girolami (2012). A Bayesian approach to approximate joint diagonalization
    of square matrices.
    https://doi.org/10.48550/arXiv.1206.4666

    Examples
    --------
    >>> import jax, numpy as np
    >>> from jaxjd.mcmc import joint_diagonalization
    >>> kernel = joint_diagonalization(np.random.default_rng(0).normal(size=(5, 3, 3)))
    >>> state, info = kernel.step(jax.random.key(0), kernel.init(np.eye(2, 3)))
    >>> state.position["diagonals"].shape
    (5, 2)
    """
    stack, checked = read_model(matrices, prior)
    checks.require_axes("matrices", stack, "K", "N", "N")
    size = stack.shape[-1]
    if n_components is not None:
        n_components = arrays.as_count("n_components", n_components, most=size)
    if not (symmetric or size == 1 or arrays.is_traced(stack)) and np.all(
        checks.symmetric_entries(np.asarray(stack))
    ):
        warn_caller(
            "the matrices are symmetric, but the model gives all N² entries their own noise, so "
            "the chain can collapse onto an exact fit of one matrix; pass symmetric=True"
        )
    target = DiagonalizationTarget.of(stack, checked, bool(symmetric))
    beta = _read_beta(inverse_temperature, checked, noisy_entries(size, symmetric), stack.dtype)

    def read_position(position: Any) -> Position:
        entries = read_entries(
            position, "diagonalizer", "diagonals", "noise_variance", "prior_variance"
        )
        rows = arrays.real_array("diagonalizer", entries.pop("diagonalizer"), stack.dtype)
        checks.require_axes("diagonalizer", rows, "M", "N")
        checks.require_shape("diagonalizer", rows, (n_components or min(len(rows), size), size))
        checks.require_orthonormal("diagonalizer", rows, "rows")
        start = target.position_at(rows)
        for name, value in entries.items():
            start[name] = checks.read_array(name, value, stack.dtype, np.shape(start[name]))
            if name != "diagonals":
                checks.require_positive(name, start[name])
        return start

    return as_algorithm(target, beta, Scheme.read(scheme, max_tries), read_position)

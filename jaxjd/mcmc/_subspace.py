"""The two subspace models of Besson, Dobigeon and Tourneret (2011)."""

import dataclasses
import functools
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.subspace_model import SubspaceModel
from jaxjd._numerics.long_sums import cross_products
from jaxjd._numerics.settings import own_settings
from jaxjd.mcmc import _blackjax
from jaxjd.mcmc._algorithm import Scheme, Target, keep_unless_accepted, read_entries
from jaxjd.mcmc._interface import as_algorithm, top_level
from jaxjd.mcmc._matrix_bmf import SchemeName, StiefelTarget
from jaxjd.mcmc._potential import Potential
from jaxjd.mcmc._tempering import concrete_in_numpy, read_inverse_temperature
from jaxjd.mcmc._uniform_pool import UniformPool
from jaxjd.random._gamma import propose_truncated_gamma

Position = dict[str, Array]
PriorName = Literal["bingham", "vmf"]

_GAMMA_TRIES = 12


def _terms(
    model: SubspaceModel, prior: str, beta: Array | None
) -> tuple[list[Array], Array | None]:
    """Return `β YᵀY / 2σ²` and the matrix of the prior, or else its linear term."""
    scaled = model.scaled_data()
    scatter, pull = cross_products(scaled, scaled), model.concentration * model.prior_basis.T
    scatter = scatter if beta is None else beta * scatter
    if prior == "vmf":
        return [scatter], pull
    return [scatter, model.prior_basis @ pull], None


class LinearTarget(NamedTuple):
    """The posterior of the basis, with the signals integrated out."""

    basis: StiefelTarget

    @staticmethod
    @functools.partial(jax.jit, static_argnums=1)
    @own_settings
    def of(model: SubspaceModel, prior: str, beta: Array | None = None) -> "LinearTarget":
        matrices, linear = _terms(model, prior, beta)
        matrix = jnp.sum(jnp.stack(matrices), 0, keepdims=True)
        return LinearTarget(
            StiefelTarget.of(Potential(matrix, jnp.ones((1, 1), matrix.dtype), linear))
        )

    def position_at(self, basis: Array) -> Position:
        return {"basis": basis}

    def logdensity(self, position: Position) -> Array:
        return self.basis.logdensity(position["basis"])

    def move(self, pool: UniformPool, position: Position, scheme: Scheme) -> tuple[Position, Array]:
        basis, num_capped = self.basis.move(pool, position["basis"], scheme)
        return {"basis": basis}, num_capped


def _start_between(bounds: Array, basis: Array) -> Position:
    return {"basis": basis, "gamma": jnp.full(basis.shape[1], jnp.mean(bounds))}


class CovarianceTarget(NamedTuple):
    """The posterior of the basis and of `γ`, whose prior is uniform between the `bounds`."""

    basis: StiefelTarget
    num_samples: Array
    bounds: Array

    @staticmethod
    @functools.partial(jax.jit, static_argnums=1)
    @own_settings
    def of(
        model: SubspaceModel, prior: str, bounds: Array, beta: Array | None = None
    ) -> "CovarianceTarget":
        matrices, linear = _terms(model, prior, beta)
        weights = jnp.ones((model.prior_basis.shape[1], len(matrices)), bounds.dtype)
        basis = StiefelTarget.of(Potential(jnp.stack(matrices), weights, linear))
        count = jnp.asarray(len(model.data), bounds.dtype)
        return CovarianceTarget(basis, count if beta is None else beta * count, bounds)

    def _given(self, gamma: Array) -> StiefelTarget:
        potential = self.basis.potential
        weights = potential.weights.at[:, 0].set(1 - gamma)
        return self.basis._replace(potential=potential._replace(weights=weights))

    def position_at(self, basis: Array) -> Position:
        return _start_between(self.bounds, basis)

    def logdensity(self, position: Position) -> Array:
        gamma = position["gamma"]
        volume = 0.5 * self.num_samples * jnp.sum(jnp.log(gamma))
        return self._given(gamma).logdensity(position["basis"]) + volume

    def move(self, pool: UniformPool, position: Position, scheme: Scheme) -> tuple[Position, Array]:
        gamma = position["gamma"]
        basis, num_capped = self._given(gamma).move(pool, position["basis"], scheme)
        rates = jnp.abs(jnp.sum(basis * (self.basis.potential.matrices[0] @ basis), 0))
        choice, place, test = pool.uniform(3, _GAMMA_TRIES, len(gamma))
        proposals, ratios = propose_truncated_gamma(
            0.5 * self.num_samples + 1, rates, self.bounds[0], self.bounds[1], choice, place
        )
        gamma, capped = keep_unless_accepted(proposals, ratios, test, gamma)
        return {"basis": basis, "gamma": gamma}, num_capped + jnp.sum(capped)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Snapshots:
    """The `Model` behind either target. The linear one has no `bounds`."""

    model: SubspaceModel
    bounds: Array | None
    prior: str = dataclasses.field(metadata={"static": True})

    def tempered(self, beta: Array | None) -> Target:
        if self.bounds is None:
            return LinearTarget.of(self.model, self.prior, beta)  # type: ignore[no-any-return]
        return CovarianceTarget.of(self.model, self.prior, self.bounds, beta)  # type: ignore[no-any-return]

    def loglikelihood(self, position: Position) -> Array:
        """Return the log density of the data, or in the linear model of their part outside `U`."""
        basis, noise = position["basis"], self.model.noise_variance
        (size, rank), half = basis.shape, 0.5 * len(self.model.data)
        # These few rows have the scatter of the data, which itself would lose a small residual.
        rows = jnp.linalg.qr(self.model.scaled_data(), "r")
        inside = rows @ basis
        total = jnp.sum((rows - inside @ basis.T) ** 2)
        total += half * (size - rank) * jnp.log(2 * np.pi * noise)
        if self.bounds is not None:
            gamma = position["gamma"]
            total += jnp.sum(gamma * inside**2) + half * jnp.sum(jnp.log(2 * np.pi * noise / gamma))
        return -total


def read_gamma_bounds(snr_bounds: Any, dtype: np.dtype) -> AnyArray:
    """Return the bounds on `γ = 1 / (1 + SNR)`."""
    (bounds,) = concrete_in_numpy(arrays.real_array("snr_bounds", snr_bounds, dtype))
    checks.require_shape("snr_bounds", bounds, (2,))
    if not arrays.is_traced(bounds) and not (0 <= bounds[0] <= bounds[1] and bounds[0] < np.inf):
        raise ValueError(
            "snr_bounds must be power ratios (not decibels) with 0 ≤ lowest ≤ highest, "
            f"not {tuple(bounds.tolist())}"
        )
    return 1 / (1 + bounds[::-1])


def _read_model(*arguments: Any, prior: str) -> SubspaceModel:
    checks.require_choice("prior", prior, "bingham", "vmf")
    model = SubspaceModel.read(*arguments)
    if model.batch:
        raise ValueError(f"a kernel takes one problem, not a batch {model.batch}; use jax.vmap")
    return model


def _read_basis(basis: Any, model: SubspaceModel) -> AnyArray:
    start = checks.read_array("basis", basis, model.data.dtype, model.prior_basis.shape)
    checks.require_orthonormal("basis", start)
    return start


@top_level
def subspace_linear(
    data: ArrayLike,
    prior_basis: ArrayLike,
    *,
    concentration: ArrayLike,
    noise_variance: ArrayLike,
    prior: PriorName = "bingham",
    scheme: SchemeName = "rotation",
    max_tries: int | None = None,
    inverse_temperature: ArrayLike = 1.0,
) -> "_blackjax.SamplingAlgorithm":
    """Sample the basis `U` of the model `y = U s + noise`, with a flat prior on `s`.

    Parameters
    ----------
    data : (n_samples, N)
        Real snapshots, which are not centred.
    prior_basis : (N, p)
        The guess `Ū`, with orthonormal columns.
    concentration : float
        How firmly the prior holds the guess, as `κ ≥ 0`.
    noise_variance : float
        The known variance `σ²` of the white noise.
    prior : {"bingham", "vmf"}
        `etr(κ Uᵀ Ū Ūᵀ U)`, which concerns the span of `U`, or `etr(κ Uᵀ Ū)`.
    scheme, max_tries : optional
        How the orthonormal columns are updated, as in `matrix_bmf`.
    inverse_temperature : float
        The power `β ≥ 0` of the likelihood, which may be traced. Zero gives the prior.

    Returns
    -------
    blackjax.base.SamplingAlgorithm
        Its position is a dict with the key `"basis"`. `init` also takes the bare (N, p) array.

    See Also
    --------
    jaxjd.bayes.subspace : The posterior of a subspace, for all models and priors.
    jaxjd.subspace.mmsd : The estimate in closed form.

    References
    ----------
    O. Besson, N. Dobigeon and J.-Y. Tourneret (2011). Minimum mean square distance
    estimation of a subspace.
    https://doi.org/10.48550/arXiv.1101.3462

    Examples
    --------
    >>> import jax, numpy as np
    >>> from jaxjd.mcmc import subspace_linear
    >>> kernel = subspace_linear([[3.0, 0, 1]], np.eye(3, 1), concentration=5, noise_variance=1)
    >>> state, info = kernel.step(jax.random.key(0), kernel.init(np.eye(3, 1)))
    >>> state.position["basis"].shape
    (3, 1)
    """
    model = _read_model(data, prior_basis, concentration, noise_variance, prior=prior)

    def read_position(position: Any) -> Position:
        return {"basis": _read_basis(read_entries(position, "basis")["basis"], model)}

    beta = read_inverse_temperature(inverse_temperature, model.data.dtype)
    return as_algorithm(
        _Snapshots(model, None, prior), beta, Scheme.read(scheme, max_tries), read_position
    )


@top_level
def subspace_covariance(
    data: ArrayLike,
    prior_basis: ArrayLike,
    *,
    concentration: ArrayLike,
    noise_variance: ArrayLike,
    prior: PriorName = "bingham",
    snr_bounds: tuple[float, float] | ArrayLike = (0.0, np.inf),
    scheme: SchemeName = "rotation",
    max_tries: int | None = None,
    inverse_temperature: ArrayLike = 1.0,
) -> "_blackjax.SamplingAlgorithm":
    """Sample the model in which `y` is normal with covariance `σ² (U diag(SNR) Uᵀ + I)`.

    Parameters
    ----------
    data : (n_samples, N)
        Real snapshots, which are not centred.
    prior_basis : (N, p)
        The guess `Ū`, with orthonormal columns.
    concentration : float
        How firmly the prior holds the guess, as `κ ≥ 0`.
    noise_variance : float
        The known variance `σ²` of the white noise.
    prior : {"bingham", "vmf"}
        `etr(κ Uᵀ Ū Ūᵀ U)`, which concerns the span of `U`, or `etr(κ Uᵀ Ū)`.
    snr_bounds : (lowest, highest)
        Power ratios, not decibels. The prior of `γ` is uniform on the interval they give.
    scheme, max_tries : optional
        How the orthonormal columns are updated, as in `matrix_bmf`.
    inverse_temperature : float
        The power `β ≥ 0` of the likelihood, which may be traced. Zero gives the prior.

    Returns
    -------
    blackjax.base.SamplingAlgorithm
        Its position is a dict of `"basis"` (N, p) and `"gamma"` (p,), which is `1 / (1 + SNR)`.
        `init` needs only the basis.

    See Also
    --------
    jaxjd.bayes.subspace : The posterior of a subspace, for all models and priors.

    Examples
    --------
    >>> import jax, numpy as np
    >>> from jaxjd.mcmc import subspace_covariance
    >>> data = [[3.0, 0, 1]]
    >>> kernel = subspace_covariance(data, np.eye(3, 1), concentration=5, noise_variance=1)
    >>> state, info = kernel.step(jax.random.key(0), kernel.init(np.eye(3, 1)))
    >>> state.position["gamma"].shape
    (1,)
    """
    model = _read_model(data, prior_basis, concentration, noise_variance, prior=prior)
    bounds = read_gamma_bounds(snr_bounds, model.data.dtype)

    def read_position(position: Any) -> Position:
        entries = read_entries(position, "basis", "gamma")
        start = _start_between(bounds, _read_basis(entries["basis"], model))
        if "gamma" in entries:
            start["gamma"] = checks.read_array(
                "gamma", entries["gamma"], model.data.dtype, start["gamma"].shape
            )
            checks.require_positive("gamma", start["gamma"])
        return start

    beta = read_inverse_temperature(inverse_temperature, model.data.dtype)
    return as_algorithm(
        _Snapshots(model, bounds, prior), beta, Scheme.read(scheme, max_tries), read_position
    )

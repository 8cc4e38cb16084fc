"""Common principal components under a Wishart likelihood."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxjd._arguments import arrays, checks
from jaxjd._numerics.linalg import hermitian_part, magnitude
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

#: Four tries fail less than once in 100,000 draws.
_GAMMA_TRIES = 4


def _require_a_proper_posterior(matrices: Any, counts: Any, prior_scale: Any) -> None:
    """An axis can lie where a singular covariance has no variance. Only a prior bounds that."""
    checks.require_positive("n_samples less one", counts - 1)
    if arrays.is_traced(prior_scale) or np.asarray(prior_scale) > 0:
        checks.require_semidefinite("matrices", matrices)
        return
    try:
        checks.require_positive(
            "n_samples less the number of channels", counts - matrices.shape[-1]
        )
        checks.require_positive_definite("matrices", matrices)
    except ValueError as error:
        raise ValueError(f"{error}. Singular covariances need a positive prior_scale") from None


class WishartModel(NamedTuple):
    """Sample covariances (K, N, N), their degrees of freedom (K,), and the inverse gamma prior."""

    matrices: Array
    freedom: Array
    prior_shape: Array
    prior_scale: Array

    @classmethod
    def read(
        cls, matrices: Any, n_samples: Any, prior_shape: Any, prior_scale: Any
    ) -> "WishartModel":
        """Check a user's arguments, which may have batch axes."""
        stack = arrays.real_array("matrices", checks.widened_symmetric(matrices))
        arrays.require_stack(stack)
        counts = arrays.real_array("n_samples", n_samples, stack.dtype)
        if counts.ndim:
            checks.require_shape("n_samples", counts, (*counts.shape[:-1], stack.shape[-3]))
        scale = checks.read_scalar("prior_scale", prior_scale, stack.dtype, zero=True)
        _require_a_proper_posterior(stack, counts, scale)
        return cls(
            stack,
            (counts if counts.ndim else counts[None].repeat(stack.shape[-3])) - 1,
            checks.read_scalar("prior_shape", prior_shape, stack.dtype, zero=True),
            scale,
        )

    def images(self, rows: Array) -> Array:
        """Return every `B C_k`."""
        return jnp.tensordot(self.matrices, rows, (2, 1)).mT

    def variances(self, rows: Array) -> Array:
        """Return the sample variances (K, N) along the axes."""
        return jnp.maximum(jnp.sum(self.images(rows) * rows, -1), 0)

    def conditional(self, rows: Array) -> tuple[Array, Array]:
        """Return the shape and the scale (K, N) of each eigenvalue's inverse gamma distribution."""
        half = 0.5 * self.freedom[:, None]
        scales = self.prior_scale + half * self.variances(rows)
        return jnp.broadcast_to(self.prior_shape + half, scales.shape), scales

    @jax.jit
    @own_settings
    def position_at(self, rows: Array) -> Position:
        shapes, scales = self.conditional(rows)
        return {"diagonalizer": rows, "diagonals": scales / shapes}

    def logdensity(self, position: Position) -> Array:
        (shapes, scales), values = self.conditional(position["diagonalizer"]), position["diagonals"]
        return -jnp.sum((shapes + 1) * jnp.log(values) + scales / values)

    def loglikelihood(self, position: Position) -> Array:
        """Return the log density of `n_k − 1` centred normal samples with each covariance."""
        values = position["diagonals"]
        terms = jnp.log(2 * np.pi * values) + self.variances(position["diagonalizer"]) / values
        return -0.5 * jnp.sum(self.freedom[:, None] * terms)

    def tempered(self, beta: Array | None) -> "WishartModel":
        return self if beta is None else self._replace(freedom=beta * self.freedom)

    def move(self, pool: UniformPool, position: Position, scheme: Scheme) -> tuple[Position, Array]:
        """Draw the eigenvalues given the axes, then the axes from their Bingham distribution."""
        shapes, scales = self.conditional(position["diagonalizer"])
        normals = pool.normal(_GAMMA_TRIES, *shapes.shape)
        gammas = gammas_from(shapes, normals, pool.uniform(_GAMMA_TRIES + 1, *shapes.shape))
        values = jnp.where(jnp.isnan(gammas), position["diagonals"], scales / gammas)
        unit = magnitude(self.matrices)
        potential = Potential(self.matrices / unit, -0.5 * self.freedom * (unit / values.T))
        columns, num_capped = StiefelTarget(potential).move(
            pool, position["diagonalizer"].T, scheme
        )
        return {"diagonalizer": columns.T, "diagonals": values}, num_capped + jnp.sum(
            jnp.isnan(gammas)
        )


OWN_AXES: Any = WishartModel(3, 1, 0, 0)  # type: ignore[arg-type]


@top_level
def common_components(
    matrices: ArrayLike,
    n_samples: ArrayLike,
    *,
    prior_shape: ArrayLike = 0.0,
    prior_scale: ArrayLike = 0.0,
    scheme: SchemeName = "rotation",
    max_tries: int | None = None,
    inverse_temperature: ArrayLike = 1.0,
) -> "_blackjax.SamplingAlgorithm":
    """Sample the common principal components of sample covariances.

    Group k is normal with the covariance `Bᵀ diag(λ_k) B`, so `(n_k − 1) C_k` is Wishart. `B` is
    uniform over the orthogonal matrices, and each eigenvalue has an inverse gamma prior.

    Parameters
    ----------
    matrices : (K, N, N)
        Unbiased sample covariances, as from `np.cov`. Without a `prior_scale` they must be
        positive definite.
    n_samples : (K,) or float
        The number of independent samples behind each, which without a `prior_scale` must exceed N.
    prior_shape, prior_scale : float
        The prior density is `λ^(−shape − 1) exp(−scale / λ)`. The default is flat in `log λ`.
    scheme, max_tries : optional
        How the axes are updated, as in `matrix_bmf`.
    inverse_temperature : float
        The power `β ≥ 0` of the likelihood, which may be traced. Zero gives the prior, which then
        needs a positive `prior_shape` and `prior_scale`. Where `prior_shape + β (n_k − 1) / 2` is
        below 0.2, eigenvalues may overflow to infinity, which leaves the law of the axes intact.

    Returns
    -------
    blackjax.base.SamplingAlgorithm
        Its position is a dict of `"diagonalizer"` (B) and `"diagonals"` (λ). `init` needs only the
        diagonalizer.

    See Also
    --------
    jaxjd.bayes.common_components : The posterior for sample covariances.

    Examples
    --------
    >>> import jax, numpy as np
    >>> from jaxjd.mcmc import common_components
    >>> kernel = common_components([np.diag([4.0, 1]), np.diag([1.0, 9])], 50)
    >>> state, info = kernel.step(jax.random.key(0), kernel.init(np.eye(2)))
    >>> state.position["diagonals"].shape
    (2, 2)
    """
    model = WishartModel.read(matrices, n_samples, prior_shape, prior_scale)
    checks.require_axes("matrices", model.matrices, "K", "N", "N")
    checks.require_axes("n_samples", model.freedom, "K")
    model, (count, size, _) = (
        model._replace(matrices=hermitian_part(model.matrices)),
        model.matrices.shape,
    )

    def read_position(position: Any) -> Position:
        entries, dtype = read_entries(position, "diagonalizer", "diagonals"), model.matrices.dtype
        rows = checks.read_array("diagonalizer", entries["diagonalizer"], dtype, (size, size))
        checks.require_orthonormal("diagonalizer", rows, "rows")
        start = model.position_at(rows)
        if "diagonals" in entries:
            start["diagonals"] = checks.read_array(
                "diagonals", entries["diagonals"], dtype, (count, size)
            )
            checks.require_positive("diagonals", start["diagonals"])
        return start  # type: ignore[no-any-return]

    beta = read_inverse_temperature(inverse_temperature, model.matrices.dtype)
    if beta is not None:
        shape, scale = concrete_in_numpy(model.prior_shape, model.prior_scale)
        beta = refuse_unless(
            (beta > 0) | ((shape > 0) & (scale > 0)),
            beta,
            "inverse_temperature=0 leaves only the prior, which is improper; pass a positive "
            "prior_shape and prior_scale",
        )
    return as_algorithm(model, beta, Scheme.read(scheme, max_tries), read_position)

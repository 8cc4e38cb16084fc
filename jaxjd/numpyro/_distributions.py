"""The distributions of `jaxjd.random` and `jaxjd.stats`, for NumPyro."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from jaxjd import random
from jaxjd._arguments import arrays, checks
from jaxjd._numerics.eigenspace import Spectrum, leading_basis
from jaxjd._numerics.linalg import diagonal, leading_signs, magnitude, nan_unless
from jaxjd._numerics.settings import own_settings
from jaxjd._parallel.sharding import on_any_mesh
from jaxjd.numpyro._constraints import sphere, stiefel, symmetric
from jaxjd.numpyro._transforms import direction_of, log_stiefel_volume
from jaxjd.stats import _input, bingham, von_mises_fisher
from jaxjd.stats._bingham_derivatives import without_shift
from jaxjd.stats._divergences import bingham_entropy, von_mises_fisher_entropy
from jaxjd.stats._von_mises_fisher_integral import variances

_Shapes = tuple[tuple[int, ...], tuple[int, ...]]


class _Law(Distribution):
    """What the distributions share. Each supplies `_draw`, `_log_density` and `_entropy`."""

    def _validates(self, validate_args: bool | None) -> bool:
        return bool(self._validate_args if validate_args is None else validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Return independent exact draws.

        Parameters
        ----------
        key : PRNG key
            The source of randomness.
        sample_shape : tuple of int
            The axes that come before the batch axes.

        Returns
        -------
        Array
            Draws of shape `sample_shape + batch_shape + event_shape`.
        """
        return self._draw(key, (*sample_shape, *self.batch_shape))  # type: ignore[no-any-return]

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """Return the log density.

        Parameters
        ----------
        value : array
            Values whose last axes are `event_shape`.

        Returns
        -------
        Array
            The log density of each. Outside the support it is `−inf` if arguments are validated,
            and NaN if not.
        """
        values = arrays.as_array("value", value)
        leading = values.shape[: -len(self.event_shape)]
        checks.require_shape("value", values, (*leading, *self.event_shape))
        return _traced_log_density(self, values)  # type: ignore[no-any-return]

    def entropy(self) -> Array:
        """Return the differential entropy, which is the mean of `−log_prob`.

        Returns
        -------
        Array
            The entropy in nats, of shape `batch_shape`.
        """
        return self._entropy()  # type: ignore[no-any-return]


@jax.jit
def _traced_log_density(law: _Law, values: Array) -> Array:
    """Under `jit` a value outside the support raises no error, which is what NumPyro expects."""
    return law._log_density(values)  # type: ignore[no-any-return]


@on_any_mesh
@jax.jit
@own_settings
def _leading_axis(matrix: Array) -> Array:
    def of_one(matrix: Array) -> Array:
        return leading_basis(1, matrix, Spectrum.of(matrix))[:, 0]

    good = symmetric(matrix)[..., None]
    shifted = jnp.where(good[..., None], without_shift(matrix)[1], 0)
    axis = jnp.vectorize(of_one, signature="(n,n)->(n)")(shifted / magnitude(shifted, (-2, -1)))
    return nan_unless(good, axis * leading_signs(axis))


class Bingham(_Law):
    """Unit vectors with density proportional to `exp(xᵀ A x)`, by surface area.

    Parameters
    ----------
    A : (..., N, N)
        Symmetric, of any rank and sign. The leading axes are the batch shape.
    validate_args : bool, optional
        Whether to check `A` and the values. The default is NumPyro's.

    See Also
    --------
    jaxjd.stats.bingham : The density, moments and fit of this distribution.
    jaxjd.random.bingham : Its draws, which have no derivative.

    Examples
    --------
    >>> import jax, numpy as np
    >>> from jaxjd.numpyro import Bingham
    >>> law = Bingham(np.diag([5.0, 2.0, 0.0]))
    >>> law.log_prob(law.sample(jax.random.key(0), (10,))).shape
    (10,)
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"A": symmetric}
    support = sphere

    def __init__(self, A: ArrayLike, *, validate_args: bool | None = None) -> None:
        self.A = _input.read_matrix(A, check_values=self._validates(validate_args))
        super().__init__(*self.infer_shapes(self.A.shape), validate_args=validate_args)

    @classmethod
    def infer_shapes(cls, A: tuple[int, ...]) -> _Shapes:
        """Return the batch shape and the event shape, given the shape of `A`."""
        return tuple(A[:-2]), tuple(A[-1:])

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        good = symmetric(self.A)[..., None]
        return nan_unless(good, random.bingham(key, self.A, shape))

    def _log_density(self, values: Array) -> Array:
        return bingham.logpdf(values, self.A)

    def _entropy(self) -> Array:
        return bingham_entropy(self.A)  # type: ignore[no-any-return]

    @property
    def mode(self) -> Array:
        """An eigenvector of the largest eigenvalue, with its largest entry positive."""
        return _leading_axis(self.A)  # type: ignore[no-any-return]

    @property
    def mean(self) -> Array:
        """Zero, since `x` and `−x` are equally likely."""
        return jnp.zeros(self.shape(), self.A.dtype)

    @property
    def variance(self) -> Array:
        """The variance of each coordinate."""
        return diagonal(bingham.scatter(self.A))


class VonMisesFisher(_Law):
    """Unit vectors with density proportional to `exp(cᵀ x)`, by surface area.

    Parameters
    ----------
    c : (..., N)
        The mode times the concentration. The leading axes are the batch shape.
    validate_args : bool, optional
        Whether to check `c` and the values. The default is NumPyro's.

    See Also
    --------
    jaxjd.stats.von_mises_fisher : The density, moments and fit of this distribution.
    jaxjd.random.von_mises_fisher : Its draws, which have a derivative in `c` for N > 1.

    Examples
    --------
    >>> from jaxjd.numpyro import VonMisesFisher
    >>> law = VonMisesFisher([0.0, 0.0, 10.0])
    >>> round(float(law.log_prob([0.0, 0.0, 1.0])), 2), round(float(law.mean[2]), 2)
    (0.46, 0.9)
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"c": constraints.real_vector}
    reparametrized_params: ClassVar[list[str]] = ["c"]
    support = sphere

    def __init__(self, c: ArrayLike, *, validate_args: bool | None = None) -> None:
        self.c = _input.read_vector(c, check_values=self._validates(validate_args))
        super().__init__(*self.infer_shapes(self.c.shape), validate_args=validate_args)

    @classmethod
    def infer_shapes(cls, c: tuple[int, ...]) -> _Shapes:
        """Return the batch shape and the event shape, given the shape of `c`."""
        return tuple(c[:-1]), tuple(c[-1:])

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.von_mises_fisher(key, self.c, shape)

    def _log_density(self, values: Array) -> Array:
        return von_mises_fisher.logpdf(values, self.c)

    def _entropy(self) -> Array:
        return von_mises_fisher_entropy(self.c)  # type: ignore[no-any-return]

    @property
    def mode(self) -> Array:
        """The direction of `c`. At zero every point is a mode, and this is the first axis."""
        return direction_of(self.c)  # type: ignore[no-any-return]

    @property
    def mean(self) -> Array:
        """The expectation, which lies inside the sphere."""
        return von_mises_fisher.mean(self.c)

    @property
    def variance(self) -> Array:
        """The variance of each coordinate."""
        return variances(self.c)  # type: ignore[no-any-return]


class UniformStiefel(_Law):
    """Uniform (N, p) matrices with orthonormal columns.

    The density is one over `2ᵖ π^(N p / 2) / Γ_p(N / 2)`, which is the product of the areas of the
    unit spheres in N, N − 1, …, N − p + 1 dimensions. So for one column it is by surface area.

    Parameters
    ----------
    N, p : int
        The numbers of rows and of columns, with p ≤ N.
    validate_args : bool, optional
        Whether to check the values. The default is NumPyro's.

    See Also
    --------
    jaxjd.mcmc.update_matrix_bmf : The update of such a site in `HMCGibbs`.
    jaxjd.random.uniform_stiefel : Its draws.

    Examples
    --------
    >>> import jax
    >>> from jaxjd.numpyro import UniformStiefel
    >>> UniformStiefel(5, 2).expand([3]).sample(jax.random.key(0)).shape
    (3, 5, 2)
    """

    support = stiefel

    def __init__(self, N: int, p: int, *, validate_args: bool | None = None) -> None:
        super().__init__(*self._shapes(N, p), validate_args=validate_args)

    @staticmethod
    def _shapes(N: int, p: int) -> _Shapes:
        size = arrays.as_count("N", N)
        return (), (size, arrays.as_count("p", p, most=size))

    @classmethod
    def infer_shapes(cls, N: int, p: int) -> _Shapes:
        """Return the batch shape and the event shape, given the integers `N` and `p` themselves.

        Their shapes do not tell the event shape. So those raise `NotImplementedError`, on which
        NumPyro's callers build the distribution instead.
        """
        if isinstance(N, tuple) or isinstance(p, tuple):
            raise NotImplementedError(
                "the event shape depends on the values of N and p; pass those"
            )
        return cls._shapes(N, p)

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        size, count = self.event_shape
        return random.uniform_stiefel(key, size, count, shape)

    def _log_density(self, values: Array) -> Array:
        constant = jnp.asarray(-log_stiefel_volume(*self.event_shape), arrays.working_dtype(values))
        return nan_unless(stiefel(values), constant)

    def _entropy(self) -> Array:
        return jnp.asarray(log_stiefel_volume(*self.event_shape), float)

    @property
    def mode(self) -> Array:
        """The first `p` columns of the identity, though every value is a mode."""
        return stiefel.feasible_like(self.mean)

    @property
    def mean(self) -> Array:
        """Zero, since `X` and `−X` are equally likely."""
        return jnp.zeros(self.shape())

    @property
    def variance(self) -> Array:
        """The variance of each entry, which is `1 / N`."""
        return jnp.full(self.shape(), 1 / self.event_shape[0])

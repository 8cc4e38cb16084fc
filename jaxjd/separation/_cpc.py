"""Common principal components."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.stats import chi2
from jax.typing import ArrayLike

from jaxjd._arguments import checks
from jaxjd._numerics.linalg import magnitude
from jaxjd._numerics.settings import own_settings
from jaxjd._parallel.batch_axes import over_batch
from jaxjd._solution import Solution
from jaxjd._solvers.api import diagonalize
from jaxjd.separation._classes import explained, read_labels, shrink


class CommonComponents(NamedTuple):
    """Common principal components, and Flury's test of whether the groups have them.

    Attributes
    ----------
    components : (..., M, N)
        Orthonormal rows, sorted by falling pooled variance.
    variances : (..., n_classes, M)
        The variance of each component in each group. Groups are sorted by label.
    statistic, df, p_value : (...)
        The likelihood ratio test against unrelated covariances, which is chi-square for
        large normal groups without shrinkage. A small `p_value` rejects common components.
    num_steps, status : (...)
        Those of the solver, as in `jaxjd.Solution`.
    """

    components: Array
    variances: Array
    statistic: Array
    df: Array
    p_value: Array
    num_steps: Array
    status: Array


@jax.jit
@own_settings
def _group_covariances(
    signals: Array, members: Array, shrinkage: Array
) -> tuple[Array, Array, Array]:
    """Return the unbiased covariances, their degrees of freedom, and the unit of the signals."""

    def of_one(arguments: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        signals, members = arguments
        shifted = signals - signals[0]
        unit = magnitude(shifted)

        def covariance(member: Array) -> Array:
            centred = member[:, None] * (shifted - member @ shifted / jnp.sum(member)) / unit
            return centred.T @ centred / (jnp.sum(member) - 1)

        return shrink(lax.map(covariance, members), shrinkage), jnp.sum(members, 1) - 1, unit

    return over_batch(of_one, (signals, members.astype(signals.dtype)), (2, 2))


@jax.jit
@own_settings
def _common_components(solution: Solution, freedom: Array, unit: Array) -> CommonComponents:
    count, size = solution.diagonals.shape[-2:]
    statistic = 2 * solution.loss * jnp.sum(freedom, -1)
    df = (count - 1) * size * (size - 1) // 2
    p_value = chi2.sf(statistic, df).astype(statistic.dtype) if df else 1 + 0 * statistic
    variances = solution.diagonals * unit[..., None, None] ** 2
    return CommonComponents(
        solution.diagonalizer,
        variances,
        statistic,
        jnp.full(statistic.shape, df),
        p_value,
        solution.num_steps,
        solution.status,
    )


def cpc(
    data: ArrayLike,
    labels: Any,
    *,
    n_components: int | None = None,
    shrinkage: ArrayLike = 0.0,
    n_classes: int | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
) -> CommonComponents:
    """Find principal axes that all groups share, by maximum likelihood.

    Parameters
    ----------
    data : (..., n_samples, N)
    labels : (..., n_samples)
        The group of each sample.
    n_components : int, optional
        Work in the leading subspace of the pooled covariance.
    shrinkage : float
        Between 0 and 1: the share of each covariance that its mean eigenvalue replaces. It
        is needed where a group's covariance is singular.
    n_classes, tol, max_steps : optional
        As in `csp`.

    References
    ----------
    B. Flury (1984). Common principal components in k groups.
    """
    signals = checks.read_signals("data", data)
    members = read_labels(labels, signals.shape[-2], n_classes, 2)
    covariances, freedom, unit = _group_covariances(
        signals, members, checks.read_share("shrinkage", shrinkage, signals.dtype)
    )
    with explained():
        solution = diagonalize(
            covariances,
            orthogonal=True,
            weights=freedom,
            n_components=n_components,
            tol=tol,
            max_steps=max_steps,
        )
    return _common_components(solution, freedom, unit)  # type: ignore[no-any-return]

"""The uncertainty of a solution, by leaving out matrices."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.entry import entry_point
from jaxjd._arguments.memory import bytes_of, require_memory
from jaxjd._arguments.precision import is_eager_call
from jaxjd._arguments.warning import expecting, warn_caller
from jaxjd._arrays import (
    belongs_on_host,
    call_solver,
    constant_scale,
    deliver,
    namespace,
    on_host,
    special_functions,
    widen,
)
from jaxjd._numerics.linalg import epsilon
from jaxjd._numerics.settings import own_settings
from jaxjd._solution import ConvergenceWarning, HasStatus, Solution, Status
from jaxjd._solvers.api import diagonalize
from jaxjd._solvers.call import Matrices
from jaxjd._solvers.stopping_rule import default_tol
from jaxjd._summary import Summary, central_levels

#: With this many groups, Student's 90% interval is only 5% wider than the normal one. More would
#: cost time in proportion, and shorter groups allow for less dependence between neighbours.
_USUAL_GROUPS = 20
#: A replicate needs two matrices, since many filters diagonalize a single one.
_FEWEST_GROUPS = 3
#: With fewer groups than this, the standard errors are themselves uncertain by 40% or more.
_ENOUGH_GROUPS = 5


def _effective_count(shares: NDArray) -> NDArray:
    """Return the number of equal groups that would be worth as much as these, after Kish."""
    return 1 / np.sum(widen(shares) ** 2, -1)  # type: ignore[no-any-return]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Jackknife(HasStatus):
    """A solution, and what it is without each of G groups of matrices. An immutable JAX pytree.

    Attributes
    ----------
    estimate : Solution
        The result for the whole set.
    diagonalizer : (..., G, M, N)
        The filters of each replicate, in the order of `estimate`. Each has unit norm, and the sign
        or phase that brings it closest to the estimate. Replicates scatter about √G times less
        than the estimate errs, so their quantiles are no intervals.
    mixing : (..., G, N, M)
        The patterns that go with those filters.
    shares : (..., G)
        The share of the weights that each replicate leaves out.
    status : (...)
        That of the estimate, or if it converged, that of a replicate that did not.

    See Also
    --------
    jackknife : The function that returns it.
    """

    estimate: Solution
    diagonalizer: Array
    mixing: Array
    shares: Array
    status: Array

    def __repr__(self) -> str:
        return f"Jackknife(diagonalizer: {np.shape(self.diagonalizer)}, status: {self.status})"

    def summary(self, probability: float = 0.95) -> Summary:
        """Return standard errors, and intervals from Student's t distribution.

        Parameters
        ----------
        probability : float
            The nominal coverage of each interval.

        Returns
        -------
        Summary
            The `mean`, `sd`, `lower` and `upper` of `"diagonalizer"` and `"mixing"`. `mean` is the
            estimate, and the others are NaN unless `converged`. For complex entries, `lower` and
            `upper` hold the ends of one interval for the real part and one for the imaginary part.
        """
        level, shares = central_levels(probability)[1], np.asarray(self.shares)
        count = np.where(self.converged, _effective_count(shares), np.nan)[..., None, None]
        quantile = special_functions(count).stdtrit(count - 1, level)
        used = ~(shares[..., None, None] == 0)

        def error(replicates: NDArray, mean: NDArray) -> NDArray:
            shifts, rounding = replicates - mean[..., None, :, :], epsilon(replicates.dtype) * mean
            # A shift that all replicates share is an error of the estimate, as from a loose `tol`.
            common = shifts.mean(-3, where=used)
            scatter = np.sum((shifts - common[..., None, :, :]) ** 2, -3, where=used)
            return np.sqrt((1 - 1 / count) * scatter + common**2 + rounding**2)  # type: ignore[no-any-return]

        def columns(name: str) -> dict[str, NDArray]:
            mean = widen(np.asarray(getattr(self.estimate, name)))
            replicates = np.asarray(getattr(self, name))
            errors = error(replicates.real, mean.real)
            if np.iscomplexobj(mean):
                errors = errors + 1j * error(replicates.imag, mean.imag)
            reach = quantile * errors
            return {"mean": mean, "sd": abs(errors), "lower": mean - reach, "upper": mean + reach}

        return Summary((name, columns(name)) for name in ("diagonalizer", "mixing"))


jax.export.register_pytree_node_serialization(
    Jackknife,
    serialized_name="jaxjd.Jackknife",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: (),
)


def _leave_out(weights: AnyArray, n_groups: int) -> tuple[AnyArray, AnyArray]:
    """Return the weights (G, ..., K) of the replicates, and the shares (..., G) that they lack.

    The matrices that have weight are dealt evenly. If they are too few, some groups stay empty.
    """
    xp, used = namespace(weights), weights > 0
    places = xp.cumsum(used, -1) - 1
    groups = places * n_groups // xp.maximum(used.sum(-1, keepdims=True), 1)
    left_out = groups == np.arange(n_groups).reshape(-1, *(1,) * weights.ndim)
    scaled = weights / constant_scale(weights, -1)
    shares = xp.where(left_out, scaled, 0).sum(-1) / scaled.sum(-1)
    return xp.where(left_out, 0, weights), xp.moveaxis(shares, 0, -1)


def _check_groups(weights: NDArray, n_groups: int) -> None:
    """Refuse too few matrices, and warn if the groups are few or their weights are uneven."""
    remedy = "split the data into more matrices, or resample it with separation.bootstrap"
    counts = np.count_nonzero(weights, axis=-1)
    if np.any(few := counts < _FEWEST_GROUPS):
        index = arrays.first_index(few)
        raise ValueError(
            f"the jackknife needs at least {_FEWEST_GROUPS} matrices of positive weight, but "
            f"{f'the set at {index}' if index else 'the set'} has {counts[index]}; {remedy}"
        )
    worth = _effective_count(_leave_out(weights, n_groups)[1]).min(initial=np.inf)
    if round(worth, 0) < _ENOUGH_GROUPS:
        warn_caller(
            f"the matrices count as only {worth:.2g} groups of equal weight, and with fewer than "
            f"{_ENOUGH_GROUPS} the intervals are wide and erratic; raise n_groups if you gave "
            f"it, even out the weights, {remedy}"
        )


@own_settings
def _replicate(
    solver: Callable[..., Solution],
    matrices: AnyArray,
    weights: AnyArray,
    n_groups: int,
    estimate: Solution,
    options: dict[str, Any],
) -> tuple[AnyArray, ...]:
    """Return the fields of a `Jackknife` that follow its `estimate`."""
    xp, batch = namespace(matrices), estimate.status.shape
    kept, shares = _leave_out(
        xp.broadcast_to(xp.asarray(weights), (*batch, weights.shape[-1])), n_groups
    )
    # A replicate starts close to its solution, so a loose tolerance could stop it at once.
    tol = default_tol(
        arrays.widest_dtype(on_host(matrices) or jax.enable_x64.value, matrices.dtype)
    )
    if options.get("tol") is not None:
        tol = xp.minimum(xp.asarray(options["tol"]), tol)
    own = {"weights": kept, "init": estimate.diagonalizer, "order": "init", "tol": tol}
    options = {name: value for name, value in options.items() if name != "n_starts"} | own
    try:
        with expecting(ConvergenceWarning):
            found = call_solver(solver, matrices, **options)
    except ValueError as error:
        raise ValueError(
            "the set has a solution, but not without each of its groups in turn, so the jackknife "
            f"needs more matrices or fewer n_components. Without one group, {error}"
        ) from None
    if found.status.shape != (n_groups, *batch):
        raise TypeError("solver must pass weights, init, order and tol on to a solver of jaxjd")
    enough = (shares > 0).sum(-1) >= _FEWEST_GROUPS
    status = xp.where(enough, found.status.max(0), Status.BAD_WEIGHTS.value)
    own_status = xp.asarray(estimate.status)
    status = xp.where(own_status == Status.CONVERGED.value, status, own_status)
    return xp.moveaxis(found.diagonalizer, 0, -3), xp.moveaxis(found.mixing, 0, -3), shares, status


def _warn_of_replicates(result: Jackknife) -> None:
    """Warn where a replicate did not converge. The solver has warned of the estimate."""
    statuses = np.asarray(result.status)
    if np.any(short := statuses != np.asarray(result.estimate.status)):
        index = arrays.first_index(short)
        warn_caller(
            f"a replicate{f' of the set at {index}' if index else ''} did not converge, so the "
            f"intervals are NaN. {Status(statuses[index]).advice}",
            ConvergenceWarning,
        )


@entry_point
def jackknife(
    matrices: Matrices,
    solver: Callable[..., Solution] = diagonalize,
    *,
    n_groups: int | None = None,
    **options: Any,
) -> Jackknife:
    """Measure the uncertainty of a solution, by solving again without each matrix in turn.

    Of more than 20 matrices, one of 20 groups of neighbours is left out at a time. All these
    replicates are solved as one batch, from the solution of the whole set.

    Parameters
    ----------
    matrices : (..., K, N, N)
        At least three matrices with independent errors, such as the covariances of trials or of
        consecutive blocks. With fewer than five the call warns.
    solver : callable
        `diagonalize`, `jadoc`, `pham`, `jacobi`, `ffdiag`, `uwedge`, `acdc`, `joint_eig`, or a
        function that passes `weights`, `init`, `order` and `tol` on to one of them.
    n_groups : int, optional
        The number of groups, by default K or 20, whichever is less. If neighbours share samples,
        choose it so that a group is several times as long as their overlap. Time grows in
        proportion to it.
    **options
        Passed on to `solver`. A matrix whose entry in `weights` is zero belongs to no group, and
        uneven weights leave fewer degrees of freedom. `init`, `order`, `n_starts` and a `tol`
        above the default apply only to the estimate.

    Returns
    -------
    Jackknife
        The estimate and the aligned replicates. Its `summary` gives the intervals.

    Warns
    -----
    ConvergenceWarning
        If the estimate or a replicate does not converge. The intervals are then NaN. Under `jit`
        there is no warning, and `status` tells the cause.

    See Also
    --------
    jaxjd.separation.bootstrap : Intervals from the recording itself, for any statistic.
    jaxjd.plot.intervals : Draw the intervals.

    Notes
    -----
    The intervals are for filters of unit norm and their inverse, as in a `Solution`.

    An error that all matrices share stays unseen, and makes the intervals too narrow. **So they are
    not valid for SOBI's lagged covariances or JADE's cumulants**, which all come from the same
    samples. On lags 0 to 12, 90% intervals covered under 80% of the truth, and 10% for slow
    sources. Use `separation.bootstrap` there. Nor do they include the error of a reference matrix
    by which the others were whitened, or a bias, such as that of `jadoc`'s truncation. Matrices
    without any noise get no width, even if many filters diagonalize them.

    References
    ----------
    B. Efron and C. Stein (1981). The jackknife estimate of variance.
    https://doi.org/10.1214/aos/1176345462

    Examples
    --------
    >>> import jaxjd, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> sources = rng.uniform(0.5, 2, (30, 2, 1)) * rng.normal(size=(30, 2, 200))
    >>> trials = [[1, 0.5], [0.4, 1]] @ sources
    >>> errors = jaxjd.jackknife(trials @ trials.mT / 200).summary(0.9)["diagonalizer"]["sd"]
    >>> errors.shape, bool(errors.max() < 0.02)
    ((2, 2), True)
    """
    if not callable(solver):
        raise TypeError(f"solver must be a function such as jaxjd.diagonalize, not {solver!r}")
    while isinstance(solver, functools.partial) and not solver.args:
        options, solver = solver.keywords | options, solver.func
    stack = arrays.as_array("matrices", matrices)
    arrays.require_stack(stack)
    count, host = stack.shape[-3], belongs_on_host(stack)
    n_groups = _USUAL_GROUPS if n_groups is None else n_groups
    n_groups = min(arrays.as_count("n_groups", n_groups, _FEWEST_GROUPS), count)
    estimate = solver(stack, **options)
    if not isinstance(estimate, Solution):
        raise TypeError(f"solver must return a Solution, not a {type(estimate).__name__}")
    # The replicates are held in double precision, and again as they are returned.
    require_memory("the replicates", 4 * n_groups * bytes_of(estimate), "lower n_groups")
    dtype = np.dtype(float) if host else arrays.working_dtype(stack)
    weights = checks.read_weights(options.get("weights"), count, dtype)
    _check_groups(np.ones(count) if arrays.is_traced(weights) else np.asarray(weights), n_groups)
    stack = np.asarray(stack) if host else jnp.asarray(stack)
    fields = _replicate(solver, stack, weights, n_groups, estimate, options)
    like = np.asarray(estimate.mixing) if host else estimate.mixing
    result = Jackknife(estimate, *deliver(fields, like))
    if is_eager_call():
        _warn_of_replicates(result)
    return result

"""Joint block diagonalization: the public function and its result."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.entry import entry_point
from jaxjd._arguments.memory import require_memory
from jaxjd._arguments.precision import is_eager_call
from jaxjd._arguments.warning import expecting, warn_caller
from jaxjd._arrays import belongs_on_host, deliver, for_each, namespace, placed, stop_gradient
from jaxjd._blocks.criteria import Mixed, Rotated
from jaxjd._blocks.significance import follow_counts
from jaxjd._blocks.solve import Choices, Problem, solve
from jaxjd._numerics.linalg import epsilon
from jaxjd._numerics.settings import own_settings
from jaxjd._solution import ConvergenceWarning, HasStatus, Status, has_result
from jaxjd._solvers.call import Matrices, Weights
from jaxjd._solvers.stopping_rule import default_tol

#: A problem is held about this many times, in double precision.
_COPIES = 12


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BlockSolution(HasStatus):
    """Filters that split a set into blocks, and how clear those are. An immutable JAX pytree.

    Attributes
    ----------
    diagonalizer : (..., N, N)
        `B`, with the filters of one block after the other in its rows. Within a block they make the
        `B C_k B*` as diagonal as they can, and are sorted and scaled as in a `Solution`.
    mixing : (..., N, N)
        The patterns: the inverse of `B`.
    labels : (..., N)
        The block of each row, counted from 0, so `np.bincount(labels)` gives the sizes. Blocks come
        in the order of `sizes`, or else the largest first. Those of one size are sorted by their
        mean diagonal. A failed batch element has -1.
    linkage : (..., N - 1, 4)
        The tree of the rows, as SciPy's `linkage` gives it. The two groups with the strongest
        coupling merge first. That is the RMS of the entries between them, or in the general form of
        the correlations, divided by the RMS norm of those matrices. A height is its `−log10`.
    loss : (...)
        The criterion at `B`, zero when every `B C_k B*` is block diagonal.
    gap : (...)
        The coupling of the weakest merge within the blocks, divided by that of the strongest
        between them. Chance reaches about 2 for ten matrices, and 5 for two. It is 1 for one block,
        and for blocks that no cut of the tree gives. If all have one row, the couplings of a random
        basis take the place of those within them.
    status : (...)
        Values of `Status`. They tell whether `B` is a local minimum for these blocks, and not
        whether the blocks are real.
    p_value : (...) or None
        With `n_samples`, the chance of a loss this large if the blocks are true. It is NaN if
        the positive `weights` are not about proportional to `n_samples`, as the test needs.

    See Also
    --------
    block_diagonalize : The function that returns it.
    jaxjd.plot.couplings : Draw the tree.
    """

    diagonalizer: Array
    mixing: Array
    labels: Array
    linkage: Array
    loss: Array
    gap: Array
    status: Array
    p_value: Array | None = None


jax.export.register_pytree_node_serialization(
    BlockSolution,
    serialized_name="jaxjd.BlockSolution",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: (),
)


def _fetched(value: Any) -> Any:
    """Return JAX's arrays as NumPy's, which can be widened while x64 is off."""
    return np.asarray(value) if isinstance(value, Array) else value


def _read_sizes(sizes: Any, size: int) -> tuple[int, ...]:
    if arrays.is_traced(sizes) or np.ndim(sizes) != 1:
        raise ValueError(f"sizes must be a sequence of integers (static under jit), not {sizes!r}")
    counts = tuple(arrays.as_count(f"sizes[{place}]", one) for place, one in enumerate(sizes))
    if sum(counts) != size:
        raise ValueError(f"sizes must sum to N = {size}, but {counts} sum to {sum(counts)}")
    return counts


def _read_n_samples(n_samples: Any, stack: AnyArray, real: np.dtype) -> AnyArray:
    """Return the counts (..., K). Traced ones that are too small become NaN."""
    counts, (count, size) = arrays.real_array("n_samples", n_samples, real), stack.shape[-3:-1]
    if counts.shape[-1:] not in ((), (count,)):
        raise ValueError(f"n_samples must be a number or (..., {count}), not {counts.shape}")
    checks.require_finite("n_samples", counts)
    if not arrays.is_traced(counts) and np.any(few := np.asarray(counts) < size):
        raise ValueError(
            f"{arrays.subscript('n_samples', arrays.first_index(few))} must be at least N = "
            f"{size}, or the covariance would be singular; omit it for regularized matrices"
        )
    return namespace(counts).where(counts >= size, counts, np.full(count, np.nan, real))


def _report(statuses: np.ndarray) -> None:
    """Raise or warn of the first problem that did not converge."""
    failed = ~has_result(statuses)
    index = arrays.first_index(failed if failed.any() else statuses > 0)
    message = f"{arrays.subscript('matrices', index)}: {Status(statuses[index]).advice}"
    if failed.any():
        raise ValueError(message)
    warn_caller(f"no convergence; returning the best point so far. {message}", ConvergenceWarning)


@entry_point
@own_settings
def block_diagonalize(
    matrices: Matrices,
    *,
    sizes: Sequence[int] | None = None,
    orthogonal: bool = False,
    n_samples: ArrayLike | Sequence[float] | None = None,
    weights: Weights | None = None,
    tol: ArrayLike | None = None,
    max_steps: int = 10_000,
) -> BlockSolution:
    """Find one `B` that makes every `D_k = B C_k B*` nearly block diagonal.

    Parameters
    ----------
    matrices : (..., K, N, N)
        Real or complex. Positive definite, unless `orthogonal`, which takes any square matrices.
        Leading axes are a batch of independent problems.
    sizes : sequence of int, optional
        The sizes of the blocks, which sum to N and are static under `jit`. By default the tree of
        couplings is cut at its widest gap, and a set without a clear gap is one block.
    orthogonal : bool
        Whether the rows of `B` must be orthonormal. If so, the loss is `Σ w_k ‖D_k − E_k‖²`, where
        `E_k` holds the blocks of `D_k`. Otherwise it is `½ Σ w_k (log det E_k − log det D_k)`.
    n_samples : float or (..., K), optional
        The number of independent samples behind each covariance, for the general form. A test then
        finds the sizes in place of the gap: two rows share a block if their correlations are
        significant at the level 0.01 for all pairs together. The result also gets a `p_value`.
    weights : (..., K), optional
        Non-negative, and normalized to sum to 1. By default they follow `n_samples`, or are equal.
    tol : float, optional
        Stop when no relative coupling that further steps could remove exceeds this. The default
        is 1e-7 in double and 1e-5 in single precision.
    max_steps : int
        The most steps to take once the blocks are chosen.

    Returns
    -------
    BlockSolution
        Its `diagonalizer`, `mixing` and `loss` are differentiable with respect to `matrices` and
        `weights`, with the blocks held fixed.

    Raises
    ------
    ValueError
        For bad input. Under `jit`, `vmap` or `grad`, bad values give a failing `status` and NaN in
        that element of the batch instead.

    Warns
    -----
    ConvergenceWarning
        If the descent stops short of `tol`. The best point so far is returned.

    See Also
    --------
    jaxjd.diagonalize : For sets whose blocks all have one row.
    jaxjd.plot.couplings : Draw the tree of couplings.

    Notes
    -----
    An exact set splits completely, also if it repeats a block, as the representations of a group
    do. Such a split is one of many, so only its loss has a meaningful derivative. The test of
    `n_samples` leaves repeated blocks merged. A real set gets real blocks, so pass it as complex to
    split it over the complex numbers.

    References
    ----------
    T. Maehara and K. Murota (2011). Algorithm for error-controlled simultaneous
    block-diagonalization of matrices. https://doi.org/10.1137/090779966

    Examples
    --------
    The permutations of three things leave their sum alone, and the plane across it.

    >>> import jaxjd, numpy as np
    >>> swap, cycle = np.eye(3)[[1, 0, 2]], np.eye(3)[[1, 2, 0]]
    >>> blocks = jaxjd.block_diagonalize([swap, cycle], orthogonal=True)
    >>> blocks.labels.tolist(), np.asarray(blocks.diagonalizer[2], float).round(3).tolist()
    ([0, 0, 1], [0.577, 0.577, 0.577])
    """
    stack = arrays.as_array("matrices", matrices)
    arrays.require_stack(stack)
    count, size = stack.shape[-3:-1]
    require_memory("matrices", 8 * _COPIES * count * size**2, "pass fewer or smaller matrices")
    host, like = belongs_on_host(stack), np.empty(0, arrays.working_dtype(stack))
    dtype = arrays.widest_dtype(host or jax.enable_x64.value, stack.dtype)
    stack = stack if orthogonal else checks.widened_symmetric(stack)
    stack = arrays.cast(placed(stack, host), dtype)
    real = np.dtype(float) if host else np.finfo(dtype).dtype
    if host:
        weights, n_samples, tol = map(_fetched, (weights, n_samples, tol))
    checks.require_finite("matrices", stack)
    if n_samples is not None:
        if orthogonal:
            raise ValueError("n_samples is for covariances; omit it, or omit orthogonal")
        n_samples = _read_n_samples(n_samples, stack, real)
    shares = checks.read_weights(n_samples if weights is None else weights, count, real)
    counts: AnyArray = shares if n_samples is None else n_samples
    checks.require_broadcast(
        matrices=stack.shape[:-3], weights=shares.shape[:-1], n_samples=counts.shape[:-1]
    )
    shares = placed(shares + 0 * counts, host)
    choices = Choices(
        None if sizes is None else _read_sizes(sizes, size), bool(orthogonal), epsilon(dtype)
    )
    limits = (
        checks.read_scalar("tol", default_tol(real) if tol is None else tol, real, zero=True),
        np.int32(min(arrays.as_count("max_steps", max_steps, 0), 2**31 - 1)),
    )
    # The starts need not converge, since the descent that follows does.
    with expecting(ConvergenceWarning):
        start = (Rotated if orthogonal else Mixed).diagonalize(*stop_gradient((stack, shares)))
        problem = Problem(stack, shares, n_samples, start.diagonalizer, start.status, *limits)
        axes = Problem(3, 1, None if n_samples is None else 1, 2, 0, 0, 0)
        fields = for_each(solve, choices, problem, axes)
    if n_samples is not None and weights is not None:
        valid = follow_counts(*stop_gradient((shares, n_samples)))
        fields["p_value"] = namespace(valid).where(valid, fields["p_value"], np.nan)
    result = BlockSolution(**(deliver(fields, like) if host else fields))
    if is_eager_call() and result.status.is_fully_addressable and np.any(fields["status"]):
        _report(np.asarray(result.status))
    return result

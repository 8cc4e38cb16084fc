"""What every solver returns."""

import dataclasses
import enum
from typing import Any

import jax
from jax import Array


class Status(enum.IntEnum):
    """How a solve ended.

    `MAX_STEPS`, `STALLED`, `SADDLE`, `NO_SOLUTION` and `NO_MINIMUM` come with the best point
    found, and an eager call warns. Every other failure means bad input: an eager call raises
    `ValueError`, and a traced call returns NaN.

    See Also
    --------
    Solution : The result that holds a status for each batch element.

    Examples
    --------
    >>> import jaxjd
    >>> jaxjd.Status(int(jaxjd.diagonalize([[[2, 1], [1, 2]]]).status)).advice
    'The solver met its tolerance.'
    """

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NOT_FINITE = 3
    BAD_WEIGHTS = 4
    NOT_SYMMETRIC = 5
    NOT_DEFINITE = 6
    BAD_INIT = 7
    BAD_OPTION = 8
    BREAKDOWN = 9
    NO_SOLUTION = 10
    DEFECTIVE = 11
    OUT_OF_RANGE = 12
    SADDLE = 13
    NO_MINIMUM = 14

    @property
    def advice(self) -> str:
        """A sentence that says what the status means and what to do about it."""
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "The solver met its tolerance.",
    Status.MAX_STEPS: "The solver ran out of steps; raise max_steps or tol.",
    Status.STALLED: (
        "Rounding errors stopped the solver short of tol; raise tol, or use double precision if "
        "the input was in single."
    ),
    Status.NOT_FINITE: "The matrices hold NaN or infinity; remove or repair those entries.",
    Status.BAD_WEIGHTS: "Weights must be finite and non-negative, and not all zero.",
    Status.NOT_SYMMETRIC: (
        "A matrix is not symmetric; pass its symmetric part if the rest is noise, or use "
        "joint_eig for common eigenvectors."
    ),
    Status.NOT_DEFINITE: (
        "A matrix is singular or indefinite; pass n_components if the matrices share a null "
        "space, and otherwise use diagonalize with criterion='least_squares'."
    ),
    Status.BAD_INIT: (
        "init must be finite with independent rows, orthonormal for an orthogonal solver."
    ),
    Status.BAD_OPTION: "tol, max_steps and regularization must be finite and non-negative.",
    Status.BREAKDOWN: "The iteration overflowed; use double precision or fewer n_components.",
    Status.NO_SOLUTION: (
        "The set is an indefinite pair with complex generalized eigenvalues, so no B makes both "
        "B C B* diagonal; joint_eig(np.linalg.solve(C[0], C[1])[None]) finds those eigenvalues, "
        "and orthogonal=True finds the best rotation."
    ),
    Status.DEFECTIVE: (
        "The set is defective, or too nearly so for its precision: it has no basis of common "
        "eigenvectors; scipy.linalg.schur of a random combination makes a commuting set triangular."
    ),
    Status.OUT_OF_RANGE: (
        "The matrices differ in size by more than their precision can span; scale the smallest "
        "up or give them no weight, or use double precision."
    ),
    Status.SADDLE: (
        "The solver stopped at a saddle point, where rotating two components would lower the "
        "loss; pass another init or n_starts=4, or raise max_steps if that was reached."
    ),
    Status.NO_MINIMUM: (
        "The fit has no minimum from this start, since it improves without end as two patterns "
        "merge; for acdc whiten the matrices by their mean first, or use uwedge, and for "
        "joint_eig omit init."
    ),
}


def has_result(status: Any) -> Any:
    """Return where an array of statuses comes with numbers rather than with NaN."""
    others = (status == Status.NO_SOLUTION.value) | (status >= Status.SADDLE.value)
    return (status <= Status.STALLED.value) | others


class ConvergenceWarning(UserWarning):
    """An iteration stopped before it met its tolerance, or Markov chains disagree.

    See Also
    --------
    Status : The ways in which a solve can end.
    """


class HasStatus:
    """The result of an iteration."""

    status: Array

    @property
    def converged(self) -> Array:
        """(...) True where `status` is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED.value


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution(HasStatus):
    """A joint diagonalizer and what follows from it. An immutable JAX pytree.

    Attributes
    ----------
    diagonalizer : (..., M, N)
        `B`, with filters in rows. Rows have unit norm, are sorted by falling weighted
        mean diagonal, and have their largest entry real and positive. With `order="init"`
        their order and their signs follow `init` instead.
    diagonals : (..., K, M)
        The diagonals of `B C_k B*`. They are complex for `joint_eig`, and for least squares on
        complex input. For `joint_eig`, `B C_k B⁻¹` stands for `B C_k B*` throughout.
    mixing : (..., N, M)
        The patterns: the inverse of `B`, or its pseudo-inverse where M < N.
    loss : (...)
        The solver's criterion at `B`, zero when every `B C_k B*` is diagonal.
    num_steps : (...)
        Steps taken: sweeps over all pairs for `pham` and `jacobi`, trial points for most others.
    status : (...)
        Values of `Status`.

    See Also
    --------
    diagonalize : The solver to start with.
    fill_failed : Replace the elements of a batch that failed.
    """

    diagonalizer: Array
    diagonals: Array
    mixing: Array
    loss: Array
    num_steps: Array
    status: Array


# Without this, `jax.export` could not serialize a function that returns a solution.
jax.export.register_pytree_node_serialization(
    Solution,
    serialized_name="jaxjd.Solution",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: (),
)

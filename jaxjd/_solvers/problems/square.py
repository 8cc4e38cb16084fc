"""Square matrices of any sign, as the least-squares loss takes them."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._numerics import loops
from jaxjd._numerics.eigenspace import Spectrum
from jaxjd._numerics.linalg import (
    adjoint,
    cholesky_diagonal,
    epsilon,
    hermitian_part,
    inverse_cholesky,
    magnitude,
    weighted_sum,
)
from jaxjd._solution import Status
from jaxjd._solvers.contracts import (
    Doubts,
    Findings,
    Iteration,
    Outcome,
    Problem,
    RefusedProblem,
    Search,
)
from jaxjd._solvers.problems import rank, starts
from jaxjd._solvers.problems.criteria import LeastSquares
from jaxjd._solvers.problems.kind import DenseKind
from jaxjd._solvers.problems.pencil import is_unsolvable_pair
from jaxjd._solvers.problems.saddles import doubts_of_pairs
from jaxjd._solvers.problems.sets import AnchoredSet, DenseSet, LevelFreeSet, without_common_level
from jaxjd._solvers.problems.spectra import refined

_ROUNDING_EPSILONS = 128


def complex_sides(matrices: Array, weights: Array) -> tuple[Array, Array]:
    """Return matrices whose Hermitian parts are the `H` and `S` of `C = H + iS`, and weights.

    The squared off-diagonal norm of `C` is the sum of theirs.
    """
    return jnp.concatenate([matrices, -1j * matrices]), 0.5 * jnp.tile(weights, 2)


class Square(DenseKind):
    """Any square matrices. Without orthogonality, the notes are the matrix to whiten by."""

    hermitian = False

    @property
    def _ignores_levels(self) -> bool:
        """Whether multiples of the identity have no say in the criterion."""
        return isinstance(self.criterion, LeastSquares) and self.criterion.orthogonal

    def sides(self, matrices: Array, weights: Array) -> tuple[Array, Array]:
        """The skew part of a real matrix has no diagonal to fit."""
        if self.hermitian or not jnp.iscomplexobj(matrices):
            return matrices, weights
        return complex_sides(matrices, weights)

    def hermitian_parts(self, problem: Problem) -> DenseSet:
        """Return Hermitian matrices with the same solution."""
        sides, weights = self.sides(problem.matrices, problem.weights)
        return DenseSet(hermitian_part(sides), weights)

    def subspace_matrix(self, problem: Problem) -> Array:
        # The mean of indefinite matrices can cancel; the mean of their squares cannot.
        parts = self.hermitian_parts(problem)
        return weighted_sum(parts.weights, parts.matrices @ parts.matrices)

    def subspace_spectrum(self, problem: Problem, cut: int) -> Spectrum:
        spectrum = Spectrum.of(self.subspace_matrix(problem))
        sides = self.sides(problem.given, problem.weights)
        matrices = AnchoredSet.of(adjoint(spectrum.vectors), *sides, orthogonal=True)
        # Refining resolves the roots of the eigenvalues as `eigh` resolves the eigenvalues.
        resolution = spectrum.resolution**2 / magnitude(spectrum.values)
        return refined(spectrum, matrices, cut, of_squares=True)._replace(resolution=resolution)

    def examine(self, problem: Problem, basis: Array | None) -> Findings:
        usable = jnp.ones(len(problem.weights), bool)
        if self.criterion.orthogonal:
            return Findings(usable)
        parts = self.hermitian_parts(problem)
        used = problem.weights[:, None, None] > 0
        # What a skew-symmetric set has of a symmetric part is rounding noise of full rank.
        symmetric = jnp.max(
            jnp.where(used, jnp.abs(problem.matrices + adjoint(problem.matrices)), 0)
        )
        if not jnp.iscomplexobj(problem.matrices):
            usable &= symmetric > _ROUNDING_EPSILONS * epsilon(symmetric.dtype)
        reference = problem._replace(matrices=_mean_absolute(parts)[None])
        definite = rank.definite_members(reference, basis)
        return Findings(usable & definite, reference.restrict(basis).matrices[0])

    def matrix_set(self, problem: Problem, findings: Findings) -> DenseSet:
        parts = self.hermitian_parts(problem)
        if self._ignores_levels:
            return LevelFreeSet(without_common_level(parts.matrices)[0], parts.weights)
        return parts

    def precise_set(self, rows: Array, problem: Problem, findings: Findings) -> AnchoredSet:
        orthogonal = self.criterion.orthogonal
        matrices = AnchoredSet.of(rows, *self.sides(problem.given, problem.weights), orthogonal)
        return matrices.level_free() if self._ignores_levels else matrices

    def default_start(self, matrices: DenseSet, findings: Findings) -> Array:
        if self.criterion.orthogonal:
            return starts.orthogonal_start(matrices)
        return starts.whitened_start(matrices, findings.notes)

    def search(self, iteration: Iteration, search: Search) -> Outcome:
        return self.review(super().search(iteration, search), search)

    def review(self, outcome: Outcome, search: Search) -> Outcome:
        """Return the outcome, with `NO_SOLUTION` for a pair that has none."""
        if self.criterion.orthogonal:
            return outcome
        whitener = inverse_cholesky(search.findings.notes)
        parts = self.hermitian_parts(search.problem.restrict(search.basis))
        unsolvable = is_unsolvable_pair(parts.transform(whitener))
        return outcome._replace(
            status=jnp.where(unsolvable, Status.NO_SOLUTION.value, outcome.status)
        )

    def without_levels(self, matrices: Array) -> tuple[Array, Array]:
        if not self._ignores_levels:
            return super().without_levels(matrices)
        # Only a level that outweighs the rest is subtracted exactly, and hides no weak component.
        rest, levels = without_common_level(matrices)
        common = 2 * jnp.max(jnp.abs(rest), (1, 2)) < jnp.abs(levels)
        return jnp.where(common[:, None, None], rest, matrices), jnp.where(common, levels, 0)

    def doubts(self, rows: Array, problem: Problem, findings: Findings, blur: Array) -> Doubts:
        if not self._ignores_levels:
            return super().doubts(rows, problem, findings, blur)
        _, frame, shares = self._frame(rows, problem.matrices, problem.weights)
        # A level that was too small to take out would still count in the size of a pair.
        sides = self.sides(self.without_levels(problem.matrices)[0], problem.weights)[0]
        levels = without_common_level(sides)[1].real
        frame = frame._replace(remainders=frame.remainders - levels[:, None])
        return doubts_of_pairs(self.criterion, frame, shares, rows, blur, minimized=True)

    def explain_unusable(self, refused: RefusedProblem) -> str:
        _, matrices = rank.members_in_use(refused)
        if (
            np.isrealobj(matrices)
            and np.abs(matrices + matrices.mT).max() < 2 * _ROUNDING_EPSILONS * refused.eps
        ):
            matrices = matrices - matrices.mT
        shared, message = rank.explain_null_space(refused, _absolute_values(matrices))
        with_skew_parts = rank.explain_null_space(refused, _absolute_values(matrices + 0j))[0]
        if with_skew_parts == shared:
            return message
        where = "" if shared == 0 else f" on a subspace of dimension {with_skew_parts - shared}"
        return (
            f"{refused.name()} are skew-symmetric{where}, so no real B gives them a diagonal "
            "there; pass matrices.astype(complex), or use joint_eig for common eigenvectors"
        )


class Symmetric(Square):
    """Hermitian matrices of any sign."""

    hermitian = True


def _mean_absolute(parts: DenseSet) -> Array:
    """Return `Σ w_k |C_k|`, which is singular exactly if the matrices share a null space.

    Channels are brought to one scale first, because `|C|` is only accurate relative to its norm.
    """
    entries = jnp.max(jnp.where(parts.weights[:, None, None] > 0, jnp.abs(parts.matrices), 0), 0)
    scales = jnp.sqrt(magnitude(entries, 1))
    scales = scales * scales.T
    indefinite = ~jnp.all(cholesky_diagonal(parts.matrices) > 0)

    def absolute() -> Array:
        values, vectors = jnp.linalg.eigh(parts.matrices * (1 / scales))
        absolutes = (vectors * jnp.abs(values)[:, None]) @ adjoint(vectors)
        mean = weighted_sum(parts.weights, absolutes) * scales
        return jnp.where(indefinite, mean, parts.mean())

    needed = loops.largest_in_batch(indefinite.astype(jnp.int32)) > 0
    return lax.cond(needed, absolute, parts.mean)  # type: ignore[no-any-return]


def _absolute_values(matrices: np.ndarray) -> np.ndarray:
    """Return on the host the sum of `|H|` over the Hermitian parts `H` of each matrix."""
    parts = np.array([matrices, -1j * matrices] if np.iscomplexobj(matrices) else [matrices])
    values, vectors = np.linalg.eigh(parts + parts.conj().mT)
    return np.sum((vectors * np.abs(values)[..., None, :]) @ vectors.conj().mT, 0)

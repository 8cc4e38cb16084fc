"""The families of input, and what each means for checks, starts and the loss."""

import abc
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.eigenspace import Spectrum, leading_basis
from jaxjd._numerics.linalg import (
    adjoint,
    cholesky_diagonal,
    congruence,
    diagonal,
    epsilon,
    hermitian_part,
    identity_like,
    magnitude,
    off_diagonal,
    singular_level,
    squared,
    weighted_sum,
)
from jaxjd._solvers.iterations.stopping import Iteration, Limits, Outcome
from jaxjd._solvers.pipeline.derivative import track_solution
from jaxjd._solvers.problems import starts
from jaxjd._solvers.problems.criteria import Criterion, LeastSquares, LogDet, nondiagonality
from jaxjd._solvers.problems.sets import DenseSet, FactoredSet, MatrixSet


def negative_level(size: int, eps: float) -> float:
    """Return how far below zero rounding may push an eigenvalue, relative to the largest."""
    return max(4 * size * eps, 1e-6)


class Data(NamedTuple):
    """One checked problem: matrices (K, N, N) of size near 1, and weights that sum to 1."""

    matrices: Array
    weights: Array
    regularization: Array

    def restrict(self, basis: Array | None) -> "Data":
        """Return the problem in the coordinates of an orthonormal (N, M) `basis`."""
        if basis is None:
            return self
        return self._replace(matrices=congruence(adjoint(basis), self.matrices))


class Survey(NamedTuple):
    """What a family learns about a problem before the solver runs.

    `usable` (K,) marks the matrices that the criterion is defined on.
    """

    usable: Array
    spectra: Spectrum | None = None
    reference: Array | None = None


class Whole(NamedTuple):
    """The problem before it was confined to `basis`, and whether the user gave the start."""

    data: Data
    basis: Array | None
    has_init: bool


@dataclasses.dataclass(frozen=True)
class Family(abc.ABC):
    """A kind of input, with the criterion that is solved on it."""

    criterion: Criterion

    #: Whether the input must be Hermitian.
    hermitian = True
    #: The power of the unit of the input that the loss carries.
    loss_degree = 0
    #: Whether the solution stays in the leading subspace, or only starts there.
    confined = True

    def subspace_matrix(self, data: Data) -> Array:
        """Return the matrix whose leading eigenvectors span the set's leading subspace."""
        return weighted_sum(data.weights, data.matrices)

    def subspace_spectrum(self, data: Data) -> Spectrum:
        """Return the spectrum of `subspace_matrix`."""
        return Spectrum.of(self.subspace_matrix(data))

    @abc.abstractmethod
    def survey(self, data: Data, basis: Array | None) -> Survey:
        """Examine the problem, within `basis` if there is one."""

    def rough_survey(self, data: Data, basis: Array | None) -> Survey:
        """Return a `survey` that is good enough for a search that stops early."""
        return self.survey(data, basis)

    @abc.abstractmethod
    def matrix_set(self, data: Data, survey: Survey) -> MatrixSet:
        """Return the set on which the criterion is stationary, differentiable in `data`."""

    def search_set(self, data: Data, survey: Survey) -> MatrixSet:
        """Return `matrix_set` in the form that is fastest to iterate on."""
        return self.matrix_set(data, survey)

    def start(self, matrices: MatrixSet, survey: Survey) -> Array:
        """Return the default starting point."""
        if isinstance(matrices, FactoredSet):
            return starts.factored_start(matrices)
        if self.criterion.orthogonal:
            return starts.orthogonal_start(matrices)
        reference = matrices.mean() if survey.reference is None else survey.reference
        return starts.whitened_start(matrices, reference)

    def search(
        self, iterate: Iteration, matrices: MatrixSet, start: Array, limits: Limits, whole: Whole
    ) -> Outcome:
        """Iterate from `start`, on `matrices` within the leading subspace."""
        outcome = iterate(self.criterion, matrices.transform(start), limits)
        return outcome._replace(rows=outcome.rows @ start)

    def track(self, rows: Array, data: Data, survey: Survey, solved: Array, tol: Array) -> Array:
        """Return the filters for the `rows` that `search` found, differentiable in `data`."""
        matrices = self.matrix_set(data, survey).transform(rows)
        origin = jnp.where(solved, matrices.origin(), jnp.nan)
        return track_solution(self.criterion, origin, matrices, tol) @ rows

    @abc.abstractmethod
    def measure(self, rows: Array, data: Data, survey: Survey) -> tuple[Array, Array]:
        """Return the diagonals (K, N) and the loss that the user sees, for unit-norm `rows`."""


class Definite(Family):
    """Positive definite matrices, with the log-det loss."""

    def survey(self, data: Data, basis: Array | None) -> Survey:
        # `C − τ diag C` has a Cholesky factor exactly if the correlation matrix of `C`
        # has all eigenvalues above τ. Unlike small pivots, that reveals rank.
        size, eps = data.matrices.shape[-1], epsilon(data.matrices.dtype)
        variances = jnp.abs(diagonal(data.matrices))
        if basis is not None:
            variances = variances + eps * jnp.mean(variances, -1, keepdims=True)
        shift = singular_level(size, eps) * variances[:, None] * identity_like(data.matrices)
        shifted = data._replace(matrices=data.matrices - shift).restrict(basis)
        return Survey(jnp.all(cholesky_diagonal(shifted.matrices) > 0, -1))

    def matrix_set(self, data: Data, survey: Survey) -> DenseSet:
        # Only a matrix of zero weight can be unusable here. The mean stands in for it.
        mean = lax.stop_gradient(weighted_sum(data.weights, data.matrices))
        return DenseSet(jnp.where(survey.usable[:, None, None], data.matrices, mean), data.weights)

    def measure(self, rows: Array, data: Data, survey: Survey) -> tuple[Array, Array]:
        transformed = congruence(rows, data.matrices)
        usable = jnp.where(survey.usable[:, None, None], transformed, identity_like(rows))
        return diagonal(transformed).real, jnp.sum(data.weights * nondiagonality(usable))


@dataclasses.dataclass(frozen=True)
class Semidefinite(Family):
    """Positive semidefinite matrices, cut to rank S and given a ridge as in JADOC."""

    rank: int

    def survey(self, data: Data, basis: Array | None) -> Survey:
        reduced = data.restrict(basis)
        spectra = Spectrum.of(reduced.matrices)
        size, eps = data.matrices.shape[-1], epsilon(data.matrices.dtype)
        largest = jnp.maximum(spectra.values[:, 0], jnp.max(diagonal(data.matrices).real, -1))
        semidefinite = spectra.values[:, -1] >= -negative_level(size, eps) * largest
        # With `regularization=0` the ridge may be too small to make the matrices definite.
        least = self._ridge(reduced, jnp.sum(spectra.values[:, : self.rank], -1))
        if self.rank == reduced.matrices.shape[-1]:
            least = least + spectra.values[:, -1]
        definite = (data.regularization > 0) | (least > singular_level(size, eps) * largest)
        return Survey(semidefinite & definite, spectra)

    def rough_survey(self, data: Data, basis: Array | None) -> Survey:
        # Subspace iteration beats `eigh` only on a small part of the spectrum.
        width, size = 2 * self.rank + 8, data.matrices.shape[-1]
        if basis is not None or 8 * width > size:
            return self.survey(data, basis)
        spectra = Spectrum.leading(data.matrices, self.rank, width)
        level = negative_level(size, epsilon(data.matrices.dtype))
        shifts = level * magnitude(spectra.values, -1)[..., None] * identity_like(data.matrices)
        return Survey(jnp.all(cholesky_diagonal(data.matrices + shifts) > 0, -1), spectra)

    def _ridge(self, data: Data, kept: Array) -> Array:
        """Return λ of equation 6, with `λ0` relative to the mean eigenvalue."""
        size = data.matrices.shape[-1]
        traces = jnp.sum(diagonal(data.matrices).real, -1)
        total = jnp.sum(data.weights * traces)
        dropped = jnp.sum(data.weights * (traces - kept)) if self.rank < size else 0
        # A set of zeros has no scale of its own.
        return (data.regularization * jnp.where(total > 0, total, 1) + dropped) / size

    def search_set(self, data: Data, survey: Survey) -> FactoredSet:
        assert survey.spectra is not None
        values = jnp.maximum(survey.spectra.values[:, : self.rank], 0)
        factors = survey.spectra.vectors[:, :, : self.rank] * jnp.sqrt(values)[:, None]
        ridge = self._ridge(data, jnp.sum(values, -1))
        factors = jnp.where(survey.usable[:, None, None], factors, 1)
        return FactoredSet(jnp.swapaxes(factors, 0, 1), None, ridge, data.weights)

    def matrix_set(self, data: Data, survey: Survey) -> FactoredSet:
        bases = jax.vmap(lambda matrix, spectrum: leading_basis(self.rank, matrix, spectrum))(
            data.matrices, survey.spectra
        )
        images = jnp.where(survey.usable[:, None, None], data.matrices @ bases, bases)
        ridge = self._ridge(data, jnp.sum((images * bases.conj()).real, (1, 2)))
        return FactoredSet(
            jnp.swapaxes(images, 0, 1), jnp.swapaxes(bases, 0, 1), ridge, data.weights
        )

    def measure(self, rows: Array, data: Data, survey: Survey) -> tuple[Array, Array]:
        factors = self.matrix_set(data, survey)
        value, _ = self.criterion.terms(factors.project(rows)[0], data.weights)
        diagonals = DenseSet(data.matrices, data.weights).diagonals(rows)
        return diagonals, value - 0.5 * factors.mean_logdet()


class Square(Family):
    """Any square matrices, with the least-squares loss."""

    hermitian = False
    loss_degree = 2

    def subspace_matrix(self, data: Data) -> Array:
        # The mean of indefinite matrices can cancel; the mean of their squares cannot.
        parts = self.matrix_set(data, None)
        return weighted_sum(parts.weights, parts.matrices @ parts.matrices)

    def subspace_spectrum(self, data: Data) -> Spectrum:
        parts = self.matrix_set(data, None)
        factor = parts.matrices * jnp.sqrt(parts.weights)[:, None, None]
        return Spectrum.of_gram(factor.reshape(-1, factor.shape[-1]))

    def survey(self, data: Data, basis: Array | None) -> Survey:
        usable = jnp.ones(len(data.weights), bool)
        if self.criterion.orthogonal:
            return Survey(usable)
        # `Σ w_k |C_k|` is singular exactly if the matrices share a null space. Channels are
        # brought to one scale first, because `|C|` is only accurate relative to its norm.
        parts = self.matrix_set(data, None)
        entries = jnp.max(
            jnp.where(parts.weights[:, None, None] > 0, jnp.abs(parts.matrices), 0), 0
        )
        scales = jnp.sqrt(jnp.max(entries, 1))
        scales = jnp.where(scales > 0, scales, 1)
        scales = scales[:, None] * scales

        def absolute() -> Array:
            values, vectors = jnp.linalg.eigh(parts.matrices / scales)
            return (
                weighted_sum(parts.weights, (vectors * jnp.abs(values)[:, None]) @ adjoint(vectors))
                * scales
            )

        positive = jnp.all(cholesky_diagonal(parts.matrices) > 0)
        reference = Data(lax.cond(positive, parts.mean, absolute)[None], *data[1:])
        definite = Definite(self.criterion).survey(reference, basis).usable
        return Survey(usable & definite, reference=reference.restrict(basis).matrices[0])

    def matrix_set(self, data: Data, survey: Survey | None) -> DenseSet:
        """Return Hermitian matrices with the same solution.

        A complex `C` is `H + iS` with Hermitian `H` and `S`, and its squared off-diagonal
        norm is the sum of theirs. The skew part of a real `C` has no diagonal to fit.
        """
        parts, weights = hermitian_part(data.matrices), data.weights
        if jnp.iscomplexobj(parts) and not self.hermitian:
            parts = jnp.concatenate([parts, hermitian_part(-1j * data.matrices)])
            weights = 0.5 * jnp.concatenate([weights, weights])
        return DenseSet(parts, weights)

    def measure(self, rows: Array, data: Data, survey: Survey) -> tuple[Array, Array]:
        transformed = congruence(rows, data.matrices)
        energies = jnp.sum(squared(off_diagonal(transformed)), (1, 2))
        return diagonal(transformed), jnp.sum(data.weights * energies)


class Symmetric(Square):
    """Hermitian matrices of any sign, with the least-squares loss."""

    hermitian = True

    def measure(self, rows: Array, data: Data, survey: Survey) -> tuple[Array, Array]:
        diagonals, loss = super().measure(rows, data, survey)
        return diagonals.real, loss


def family_of(criterion: str, orthogonal: bool) -> Family:
    """Return the family that a name of a criterion stands for."""
    if criterion == "logdet":
        return Definite(LogDet(orthogonal))
    if criterion == "least_squares":
        return Square(LeastSquares(orthogonal))
    raise ValueError(f"criterion must be 'logdet' or 'least_squares', not {criterion!r}")

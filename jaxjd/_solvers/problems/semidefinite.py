"""Positive semidefinite matrices, truncated to a low rank and given a ridge as in JADOC."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxjd._numerics.eigenspace import Spectrum, leading_basis
from jaxjd._numerics.linalg import (
    adjoint,
    cholesky_diagonal,
    diagonal,
    epsilon,
    hermitian_part,
    identity_like,
    is_single,
    magnitude,
    negative_level,
    singular_level,
    to_precision,
)
from jaxjd._solvers.contracts import (
    Doubts,
    Findings,
    Iteration,
    Outcome,
    Problem,
    RefusedProblem,
    Search,
)
from jaxjd._solvers.driver.stages import in_one_stage
from jaxjd._solvers.problems import starts
from jaxjd._solvers.problems.criteria import nondiagonality
from jaxjd._solvers.problems.frame import input_error
from jaxjd._solvers.problems.kind import CongruenceKind
from jaxjd._solvers.problems.rank import explain_indefinite
from jaxjd._solvers.problems.saddles import doubts_of_pairs
from jaxjd._solvers.problems.sets import AnchoredSet, FactoredSet, factor_error
from jaxjd._solvers.problems.spectra import refined


@dataclasses.dataclass(frozen=True)
class Semidefinite(CongruenceKind):
    """Matrices truncated to `rank`. The notes of its findings are their spectra."""

    rank: int

    def examine(self, problem: Problem, basis: Array | None) -> Findings:
        reduced = problem.restrict(basis)
        spectra = Spectrum.of(reduced.matrices)
        size, eps = problem.matrices.shape[-1], epsilon(problem.matrices.dtype)
        largest = jnp.maximum(spectra.values[:, 0], jnp.max(diagonal(problem.matrices).real, -1))
        semidefinite = spectra.values[:, -1] >= -negative_level(size, eps) * largest
        # With `regularization=0` the ridge may be too small to make the matrices definite.
        least = self._ridge(reduced, jnp.sum(spectra.values[:, : self.rank], -1))
        if self.rank == reduced.matrices.shape[-1]:
            least = least + spectra.values[:, -1]
        definite = (problem.regularization > 0) | (least > singular_level(size, eps) * largest)
        return Findings(semidefinite & definite, spectra)

    def _ridge(self, problem: Problem, kept: Array) -> Array:
        """Return λ of equation 6, with `λ0` relative to the mean eigenvalue."""
        size = problem.matrices.shape[-1]
        traces = jnp.sum(diagonal(problem.matrices).real, -1)
        total = jnp.sum(problem.weights * traces)
        dropped = jnp.sum(problem.weights * (traces - kept)) if self.rank < size else 0
        # A set of zeros has no scale of its own.
        return (problem.regularization * jnp.where(total > 0, total, 1) + dropped) / size

    def search_set(self, problem: Problem, findings: Findings) -> FactoredSet:
        values = jnp.maximum(findings.notes.values[:, : self.rank], 0)
        factors = findings.notes.vectors[:, :, : self.rank] * jnp.sqrt(values)[:, None]
        ridge = self._ridge(problem, jnp.sum(values, -1))
        factors = jnp.where(findings.usable[:, None, None], factors, 1)
        return FactoredSet(jnp.swapaxes(factors, 0, 1), None, ridge, problem.weights)

    def matrix_set(self, problem: Problem, findings: Findings) -> FactoredSet:
        bases = jax.vmap(lambda matrix, spectrum: leading_basis(self.rank, matrix, spectrum))(
            problem.matrices, findings.notes
        )
        images = jnp.where(findings.usable[:, None, None], problem.matrices @ bases, bases)
        ridge = self._ridge(problem, jnp.sum((images * bases.conj()).real, (1, 2)))
        return FactoredSet(
            jnp.swapaxes(images, 0, 1), jnp.swapaxes(bases, 0, 1), ridge, problem.weights
        )

    def precise_set(self, rows: Array, problem: Problem, findings: Findings) -> FactoredSet:
        return self.matrix_set(problem, findings).transform(rows)

    def precise_search_set(self, rows: Array, search: Search) -> AnchoredSet | FactoredSet:
        """Return the truncated matrices in the frame of `rows`.

        Factors round a component at its own size, which in single precision blurs close ones.
        There, what a matrix mostly keeps is taken from the matrix as given, less the dropped part.
        """
        problem, basis, (usable, spectra), *_ = search
        factors = self.search_set(problem.restrict(basis), search.findings)
        if not is_single(rows.dtype):
            return factors.transform(rows)
        filters, images = rows if basis is None else rows @ adjoint(basis), rows @ spectra.vectors
        given = jnp.where(usable[:, None, None], problem.given, 0)
        whole = AnchoredSet.of(filters, given, problem.weights, orthogonal=True)
        values = jnp.where(usable[:, None], spectra.values, 0)[:, None]
        kept_values = jnp.where(jnp.arange(len(rows)) < self.rank, jnp.maximum(values, 0), 0)
        kept, dropped = (
            images * part @ adjoint(images) for part in (kept_values, values - kept_values)
        )
        kept_powers, dropped_powers = (jnp.abs(diagonal(part)) for part in (kept, dropped))
        mostly = dropped_powers < kept_powers
        cut = AnchoredSet(
            jnp.where(mostly, whole.anchors, 0),
            jnp.where(mostly[:, :, None] & mostly[:, None], whole.rest - dropped, kept),
            jnp.where(
                mostly, whole.error + factor_error(dropped_powers), factor_error(kept_powers)
            ),
            problem.weights,
        )
        return cut.shifted(jnp.broadcast_to(factors.ridge, usable.shape))

    def default_start(self, matrices: FactoredSet, findings: Findings) -> Array:
        return starts.factored_start(matrices)

    def _refined(self, search: Search) -> Findings:
        """Return the findings, with each spectrum accurate at its truncation."""

        def refine(matrix: Array, spectrum: Spectrum) -> Spectrum:
            vectors = spectrum.vectors if search.basis is None else search.basis @ spectrum.vectors
            alone = AnchoredSet.of(adjoint(vectors), matrix[None], jnp.ones(1, "f4"), True)
            return refined(spectrum, alone, self.rank)

        spectra = jax.vmap(refine)(search.problem.given, search.findings.notes)
        return search.findings._replace(notes=spectra)

    def search(self, iteration: Iteration, search: Search) -> Outcome:
        if is_single(search.problem.weights.dtype):
            search = search._replace(findings=self._refined(search))
        return super().search(iteration, search)

    def measure(self, rows: Array, problem: Problem, findings: Findings) -> tuple[Array, Array]:
        images = jnp.tensordot(problem.matrices, adjoint(rows), 1)
        diagonals = jnp.sum((rows.T * images).real, 1)
        if self.rank == len(rows):
            # Uncut, the loss can be far smaller than the rounding of the two sums below.
            stack = jnp.where(findings.usable[:, None, None], rows @ images, identity_like(rows))
            ridge = self._ridge(problem, jnp.sum(diagonals, 1)) * identity_like(rows)
            return diagonals, problem.weights @ nondiagonality(hermitian_part(stack) + ridge)
        factors = self.matrix_set(problem, findings)
        value, _ = self.criterion.terms(factors.project(rows)[0], problem.weights)
        return diagonals, value - 0.5 * factors.mean_logdet()

    def doubts(self, rows: Array, problem: Problem, findings: Findings, blur: Array) -> Doubts:
        error = input_error(rows, problem.matrices)
        frame = self.search_set(problem, findings)._replace(error=error).frame(rows, True)
        return doubts_of_pairs(self.criterion, frame, problem.weights, rows, blur, minimized=True)

    def explain_unusable(self, refused: RefusedProblem) -> str:
        return (
            explain_indefinite(refused, "semidefinite", orthogonal=True)
            or f"{refused.name()} are singular; pass a positive regularization"
        )


class RoughSemidefinite(Semidefinite):
    """The same, examined and searched in single precision alone.

    That rounding is lost in the error of a deep truncation and an early stop, as long as the ridge
    is far above it.
    """

    def in_full(self) -> Semidefinite:  # type: ignore[override]
        return Semidefinite(self.criterion, self.rank)

    def examine(self, problem: Problem, basis: Array | None) -> Findings:
        given = problem.weights.dtype
        problem, basis = to_precision((problem, basis), jnp.float32)
        # Subspace iteration beats `eigh` only on a small part of the spectrum.
        width, size = 2 * self.rank + 8, problem.matrices.shape[-1]
        if basis is not None or 8 * width > size:
            return to_precision(super().examine(problem, basis), given)
        spectra = Spectrum.leading(problem.matrices, self.rank, width)
        levels = negative_level(size, epsilon(jnp.float32)) * magnitude(spectra.values, -1)
        shifted = problem.matrices + identity_like(problem.matrices) * levels[..., None]
        return to_precision(Findings(jnp.all(cholesky_diagonal(shifted) > 0, -1), spectra), given)

    def search(self, iteration: Iteration, search: Search) -> Outcome:
        single = to_precision(search, jnp.float32)
        (factors, start), rough = self.prepare(single), self.criterion.roughly()
        outcome = in_one_stage(iteration, rough, factors.transform, start, single.limits)
        return to_precision(outcome, search.limits.tol.dtype)


class PaperSemidefinite(Semidefinite):
    """The same, searched as the paper does: from the identity, and in one precision."""

    def default_start(self, matrices: FactoredSet, findings: Findings) -> Array:
        return matrices.origin()

    def doubts(self, rows: Array, problem: Problem, findings: Findings, blur: Array) -> Doubts:
        """The paper's `tol` bounds the product of a pair's coupling and gap, and not each one."""
        return super().doubts(rows, problem, findings, jnp.sqrt(blur))

    def search(self, iteration: Iteration, search: Search) -> Outcome:
        factors, start = self.prepare(search)
        return in_one_stage(iteration, self.criterion, factors.transform, start, search.limits)

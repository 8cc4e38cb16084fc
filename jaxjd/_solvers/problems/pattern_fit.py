"""AC-DC's criterion: the fit `Σ w_k ‖C_k − A Λ_k A*‖²`, with the best `Λ_k` put in.

Its points are the patterns, which are the columns of `A`, as the rows of an (M, N) matrix.

A step (M, N + M) has two blocks, `[S | X]`, and leads to `exp(X) Aᵀ + S`. Alternating least squares
gives `S`, and allows for patterns that are nearly parallel. It cannot turn two components with
nearly the same profile, since each would have to wait for the other. `X` does that, pair by pair.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.compensated import less, rounded_share, sliced_outer_sums
from jaxjd._numerics.exponential import expm1_series
from jaxjd._numerics.linalg import (
    adjoint,
    diagonal,
    epsilon,
    identity_like,
    inverse_cholesky,
    off_diagonal,
    squared,
    unit_rows,
)
from jaxjd._solvers.contracts import Evaluation
from jaxjd._solvers.problems.criteria import LeastSquares
from jaxjd._solvers.problems.curvature import ResolvedCurvature, without_noise
from jaxjd._solvers.problems.derivative import linearized_gradient
from jaxjd._solvers.problems.frame import Frame
from jaxjd._solvers.problems.pairs import evaluate_frame
from jaxjd._solvers.problems.sets import AnchoredSet

#: The rounding that a move leaves in a pattern, in epsilons.
_MOVE_EPSILONS = 4
#: A shift of a few epsilons goes unseen. The error counts a thousandth of it, since the default
#: `tol` is about that share of the 2° that a converged result may be off.
_UNSEEN_EPSILONS = 0.002


class PatternSet(NamedTuple):
    """The matrices in an orthonormal basis, and the patterns to start from."""

    matrices: AnchoredSet
    patterns: Array

    def origin(self) -> Array:
        """Return the point that stands for no change."""
        return self.patterns


def _across(step: Array, patterns: Array) -> Array:
    """Remove the free scale and phase of each pattern from a step."""
    along = jnp.sum(patterns.conj() * step, 1, keepdims=True)
    return step - patterns * along / jnp.sum(squared(patterns), 1, keepdims=True)


def _blocks(step: Array) -> tuple[Array, Array]:
    return step[:, : -len(step)], step[:, -len(step) :]


def _ridged_root(gram: Array) -> Array:
    """Return `inverse_cholesky`, with a ridge that keeps it finite whatever rounding has done."""
    ridge = 8 * len(gram) * epsilon(gram.dtype) * diagonal(gram).real
    return inverse_cholesky(gram + identity_like(gram) * ridge)


def _inflation(patterns: Array) -> Array:
    """Return how many times further the filters may be from a solution than a shift says.

    Where patterns are nearly dependent, new diagonals undo most of a shift, which flattens the
    loss by the variance inflation factor of their fit. And the filters move more than the patterns.
    """
    units = unit_rows(patterns)
    gram = units @ adjoint(units)
    of_fit, of_filters = (
        jnp.max(jnp.sum(squared(_ridged_root(matrix)), 0)) for matrix in (squared(gram), gram)
    )
    return of_fit * jnp.sqrt(of_filters)


class FitCurvature(NamedTuple):
    """The inverse Cholesky factor `root` of alternating least squares, and the `pairs`."""

    patterns: Array
    root: Array
    pairs: ResolvedCurvature
    inflation: Array

    def _shift(self, gradient: Array) -> Array:
        step = adjoint(self.root) @ (self.root @ _across(gradient, self.patterns))
        return _across(step, self.patterns)

    def _relative(self, shift: Array) -> Array:
        return jnp.sum(squared(shift), 1) / jnp.sum(squared(self.patterns), 1)

    def _excess(self) -> ResolvedCurvature:
        """Return the curvature whose inverse is what a shift falls short of that of the pairs."""

        def excess(values: Any) -> Array:
            return values / jnp.maximum(1 - values, epsilon(values.dtype))

        return self.pairs._replace(
            skew=excess(self.pairs.skew), hermitian=excess(self.pairs.hermitian)
        )

    def solve(self, gradient: Array, floor: Array) -> Array:
        free, paired = _blocks(gradient)
        return jnp.hstack([self._shift(free), self._excess().solve(paired, floor)])

    def pseudo_solve(self, gradient: Array) -> Array:
        free, paired = _blocks(gradient)
        return jnp.hstack([self._shift(free), self._excess().pseudo_solve(paired)])

    def floor(self, gradient: Array) -> Array:
        return self.pairs.floor(_blocks(gradient)[1])

    def error(self, gradient: Array) -> Array:
        """Return the larger of the error of the pairs, and the RMS entry of a relative shift."""
        free, paired = _blocks(gradient)
        shift = jnp.sqrt(jnp.sum(self._relative(self._shift(free))) / free.size)
        shift = self.inflation * (shift + _UNSEEN_EPSILONS * epsilon(shift.dtype))
        return jnp.maximum(shift, self.pairs.error(paired))

    def length(self, step: Array) -> Array:
        shift, turn = _blocks(step)
        return jnp.maximum(jnp.sqrt(jnp.max(self._relative(shift))), self.pairs.length(turn))


class Fit(NamedTuple):
    """The best `Λ_k` for some patterns, as `diagonals + corrections` (K, M).

    `images` (K, M, N) holds `R_k a_m` for the residuals `R_k`, and `loss` is their energy.
    """

    diagonals: Array
    corrections: Array
    images: Array
    loss: Array

    @classmethod
    def of(cls, patterns: Array, matrices: AnchoredSet) -> "Fit":
        """Fit twice: the second time to the residuals of the first, which are known exactly."""
        gram = patterns @ adjoint(patterns)
        root = inverse_cholesky(squared(gram))

        def best_for(stack: Array) -> Array:
            responses = jnp.sum((jnp.inner(stack, patterns) * adjoint(patterns)).real, 1)
            return responses @ root.T @ root

        diagonals = lax.stop_gradient(best_for(matrices.stack()))
        anchors = matrices.anchors[:, None] * matrices.origin()
        residuals = matrices.rest - less(sliced_outer_sums(diagonals, patterns), anchors)
        corrections = best_for(residuals)
        residuals -= jnp.tensordot(corrections[:, None] * patterns.T, patterns.conj(), 1)
        loss = matrices.weights @ jnp.sum(squared(residuals), (1, 2))
        return cls(diagonals, corrections, jnp.inner(residuals, patterns).mT, loss)


def _pair_block(
    patterns: Array, fit: Fit, matrices: AnchoredSet
) -> tuple[Array, ResolvedCurvature]:
    """Return the gradient and the curvature in `X`.

    For orthogonal patterns these are U-WEDGE's, with the residuals in place of the couplings.
    """
    gram = patterns @ adjoint(patterns)
    lengths = diagonal(gram).real
    sizes = jnp.outer(lengths, lengths)
    # Of the turn of two patterns at an angle, new diagonals make up for all but this share.
    overlaps = off_diagonal(squared(gram) / sizes)
    felt = jnp.maximum((1 - overlaps) ** 2 / (1 + overlaps), epsilon(gram.dtype))
    couplings = jnp.inner(fit.images, patterns.conj()) * (1 / (sizes * felt))
    shares = squared(patterns)
    to_components = shares.T / lengths**2
    churn = jnp.abs(fit.diagonals) @ shares @ to_components * rounded_share(patterns.T, 2)
    # The patterns themselves are rounded, so profiles count as equal within their last bit.
    error = jnp.maximum(
        matrices.error @ to_components, epsilon(gram.dtype) / 2 * jnp.abs(fit.diagonals)
    )
    frame = Frame(fit.diagonals, fit.corrections, None, off_diagonal(couplings), churn, error)
    _, gradient, pairs = evaluate_frame(LeastSquares(orthogonal=False), frame, matrices.weights)

    powers = matrices.weights @ frame.diagonals() ** 2
    unit = sizes * jnp.sqrt(jnp.outer(powers, powers))
    curvature = ResolvedCurvature(
        felt * pairs.skew, felt * pairs.hermitian, pairs.balance.T, unit, pairs.noise
    )
    return -gradient * (sizes * felt) * powers[:, None], curvature


class PatternFit(NamedTuple):
    """The `Criterion` to search with."""

    orthogonal: bool = False
    rough: bool = False

    def evaluate(self, patterns: Array, matrices: PatternSet) -> Evaluation:
        """Return a quarter of the loss, and its gradient."""
        fit, eps = Fit.of(patterns, matrices.matrices), epsilon(patterns.dtype)
        diagonals = fit.diagonals + fit.corrections
        slopes = matrices.matrices.weights[:, None] * diagonals
        pulls = slopes[:, :, None] * fit.images
        coupling = patterns @ adjoint(patterns) * (slopes.T @ diagonals)
        # A turn rounds each pattern at the size of the largest along an axis.
        terms = jnp.outer(jnp.sum(jnp.abs(coupling), 1), jnp.max(jnp.abs(patterns), 0))
        terms += jnp.sum(jnp.abs(pulls), 0)
        free = without_noise(-jnp.sum(pulls, 0), _MOVE_EPSILONS * eps * terms)
        paired, pairs = _pair_block(patterns, fit, matrices.matrices)
        curvature = FitCurvature(patterns, _ridged_root(coupling), pairs, _inflation(patterns))
        return Evaluation(0.25 * fit.loss, jnp.hstack([free, paired]), curvature)

    def move(self, step: Array, patterns: Array) -> Array:
        shift, turn = _blocks(step)
        return patterns + (expm1_series(turn, turn @ turn) @ patterns + shift)


class _ShiftCurvature(NamedTuple):
    """Both blocks of a `FitCurvature`, as one preconditioner for shifts."""

    blocks: FitCurvature

    def pseudo_solve(self, gradient: Array) -> Array:
        patterns = self.blocks.patterns
        gradient = _across(gradient, patterns)
        both = jnp.hstack([gradient, off_diagonal(gradient @ adjoint(patterns))])
        shift, turn = _blocks(self.blocks.pseudo_solve(both))
        return _across(shift + turn @ patterns, patterns)


class ShiftedFit(NamedTuple):
    """The same criterion for a derivative, whose linear system must have only one solution."""

    def evaluate(self, patterns: Array, matrices: PatternSet) -> Evaluation:
        value, gradient, curvature = PatternFit().evaluate(patterns, matrices)
        return Evaluation(value, _blocks(gradient)[0], _ShiftCurvature(curvature))

    def velocity(self, step: Array, patterns: Array) -> Array:
        return _across(step, patterns)

    def hessian(self, patterns: Array, matrices: PatternSet) -> Callable[[Array], Array]:
        return linearized_gradient(self, patterns, matrices)  # type: ignore[arg-type]

"""Large sets that are nearly diagonalizable, against methods that start from one eigenproblem.

Run `python -m benchmarks.nearly_exact [congruence] [orthogonal]`. Both rivals are written here in
NumPy, and neither checks its input or measures its result. Each is timed twice: by its own rule for
stopping, and when it is told after how many steps its residual has come down to ours.
"""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np

import jaxjd

_SEEDS, _COUNT = 3, 10
#: Residuals count as equal within the first factor, or within the second if they are rounding.
_EQUAL, _EQUAL_ROUNDING = 1.01, 2
#: He and Kressner stop RFFDIAG after this many steps, or after one that is this short.
_MOST_STEPS, _SHORT_STEP = 10, 1e-8

#: Yields the filters after each step. What a step leaves for the next is not computed before that.
Rival = Callable[[np.ndarray], Iterator[np.ndarray]]


def nearly_exact(seed: int, count: int, size: int, noise: float, kind: str) -> np.ndarray:
    """Return He and Kressner's sets `A D_k Aᵀ + noise E_k`, with `Σ ‖E_k‖² = 1`.

    The `kind` is "definite", "indefinite", or "orthogonal" for a definite set with such an `A`.
    """
    rng = np.random.default_rng(seed)
    mixing = rng.normal(size=(size, size))
    mixing = np.linalg.qr(mixing)[0] if kind == "orthogonal" else _unit_rows(mixing.T).T
    powers, errors = rng.normal(size=(count, 1, size)), rng.normal(size=(count, size, size))
    powers, errors = powers if kind == "indefinite" else np.abs(powers) + 0.01, errors + errors.mT
    return mixing * powers @ mixing.T + noise / np.linalg.norm(errors) * errors


def _unit_rows(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _combination(matrices: np.ndarray, seed: int) -> np.ndarray:
    return np.tensordot(np.random.default_rng(seed).normal(size=len(matrices)), matrices, 1)


def _congruence(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return rows @ (matrices.reshape(-1, len(rows)) @ rows.T).reshape(matrices.shape)


def _moments(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `Σ_k d_ki d_kj` and `Σ_k d_kj D_kij`, for the diagonals `d` of a stack `D`."""
    diagonals = np.einsum("kii->ki", stack)
    return diagonals.T @ diagonals, np.einsum("kij,kj->ij", stack, diagonals)


def rffdiag(matrices: np.ndarray) -> Iterator[np.ndarray]:
    """FFDIAG, from the generalized eigenvectors of a random combination and the mean.

    H. He and D. Kressner (2024). A randomized algorithm for simultaneously diagonalizing symmetric
    matrices by congruence. They take the start from the QZ algorithm, which is slower.
    """
    try:
        # SciPy would be as quick, but its threads and NumPy's get in each other's way.
        whitener = np.linalg.inv(np.linalg.cholesky(matrices.mean(0)))
        rows = np.linalg.eigh(whitener @ _combination(matrices, 0) @ whitener.T)[1].T @ whitener
    except np.linalg.LinAlgError:
        pencil = np.linalg.solve(_combination(matrices, 0), _combination(matrices, 1))
        # The real and imaginary parts of two conjugate eigenvectors span the same plane.
        rows = np.linalg.eig(pencil)[1].T
        rows = rows.real + rows.imag
    while True:
        yield rows
        gram, pulls = _moments(_congruence(rows, matrices))
        powers = np.diag(gram)[:, None]
        step = (gram * pulls.T - powers * pulls) / (powers * powers.T - gram**2 + np.eye(len(rows)))
        np.fill_diagonal(step, 0)
        rows = rows + step / max(np.linalg.norm(step, np.inf) / 0.9, 1) @ rows


def first_order_sweeps(matrices: np.ndarray) -> Iterator[np.ndarray]:
    """The eigenvectors of a random combination, and then all Jacobi angles at once, to first order.

    H. He and D. Kressner (2024). Randomized joint diagonalization of symmetric matrices.
    """
    rows, identity = np.linalg.eigh(_combination(matrices, 0))[1].T, np.eye(matrices.shape[-1])
    while True:
        yield rows
        gram, pulls = _moments(_congruence(rows, matrices))
        gaps = np.diag(gram) + np.diag(gram)[:, None] - 2 * gram + identity
        half_step = 0.5 * (pulls.T - pulls) / gaps
        rows = np.linalg.solve(identity - half_step, rows + half_step @ rows)


def after(rival: Rival, steps: int, matrices: np.ndarray) -> np.ndarray:
    return next(itertools.islice(rival(matrices), steps, None))


def residual(matrices: np.ndarray, rows: np.ndarray) -> float:
    """Return the share of the norm that is off the diagonals, for rows of unit norm."""
    stack = _congruence(_unit_rows(rows), matrices)
    return float(np.linalg.norm(stack * (1 - np.eye(len(rows)))) / np.linalg.norm(stack))


def _count_steps(rival: Rival, matrices: np.ndarray, enough: float) -> tuple[int, int]:
    """Return the steps that a rival takes by its own rule, and those that it needs."""
    filters = list(itertools.islice(rival(matrices), _MOST_STEPS + 1))
    needed = next(
        (n for n, rows in enumerate(filters) if residual(matrices, rows) <= enough), _MOST_STEPS
    )
    if rival is first_order_sweeps:
        return max(needed, 2), needed
    changes = np.linalg.norm(np.diff([_unit_rows(rows) for rows in filters], axis=0), axis=(1, 2))
    return 1 + int(np.argmax([*(changes[:-1] <= _SHORT_STEP), True])), needed


def compare(rival: Rival, *cases: tuple[str, float]) -> None:
    from benchmarks.timing import header, ratio, row, timed

    times = "ours, ms", "theirs, ms", "their steps", "speed-up", "if told when to stop"
    header("set", "noise", "N", *times, "our residual", "theirs")
    for (kind, noise), size in itertools.product(cases, (300, 500)):
        options, runs = {"criterion": "least_squares", "orthogonal": kind == "orthogonal"}, []
        for seed in range(_SEEDS):
            matrices = nearly_exact(seed, _COUNT, size, noise, kind)
            ours = timed(jaxjd.diagonalize, matrices, budget=0.4, **options)
            reached = residual(matrices, np.asarray(ours.result.diagonalizer))
            steps = _count_steps(rival, matrices, reached * (_EQUAL if noise else _EQUAL_ROUNDING))
            own, told = (
                timed(after, rival, n, matrices, budget=0.3, compiles=False) for n in steps
            )
            seconds = ours.seconds, own.seconds, told.seconds
            runs.append([*seconds, steps[0], reached, residual(matrices, own.result)])
        mine, theirs, least, taken, reached, left = np.median(runs, 0)
        cells = f"{1e3 * mine:.0f}", f"{1e3 * theirs:.0f}", f"{taken:.0f}"
        speed_ups = ratio(theirs / mine), ratio(least / mine)
        row([kind, f"{noise:g}", size, *cells, *speed_ups, f"{reached:.1e}", f"{left:.1e}"])


if __name__ == "__main__":
    from benchmarks.timing import main

    main(
        congruence=functools.partial(
            compare, rffdiag, ("definite", 0), ("definite", 1e-6), ("indefinite", 1e-6)
        ),
        orthogonal=functools.partial(
            compare, first_order_sweeps, *(("orthogonal", noise) for noise in (0, 1e-5, 1e-3))
        ),
    )

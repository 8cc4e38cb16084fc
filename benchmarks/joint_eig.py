"""Joint eigenvalues of noisy sets, against random combinations and against TensorLy.

Run `python -m benchmarks.joint_eig`. TensorLy is timed if `tensorly.utils.jointdiag` imports, which
is so on the branch of its pull request 571.
"""

import contextlib

import numpy as np
from scipy.optimize import linear_sum_assignment

import jaxjd

_SEEDS = 20


def commuting(
    seed: int, count: int, size: int, condition: float, noise: float = 0, complex_: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return matrices with common eigenvectors of this condition number, and their eigenvalues."""
    rng = np.random.default_rng(seed)

    def normal(*shape: int) -> np.ndarray:
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if complex_ else 0)

    left, right = np.linalg.qr(normal(2, size, size))[0]
    basis, values = left * np.geomspace(1, condition, size) @ right, normal(count, size)
    return basis * values[:, None] @ np.linalg.inv(basis) + noise * normal(
        count, size, size
    ), values


def eigenvalue_error(found: np.ndarray, values: np.ndarray) -> float:
    """Return the RMS error of joint eigenvalues (K, N), in the order that fits best."""
    costs = np.mean(np.abs(found[:, :, None] - values[:, None]) ** 2, 0)
    return float(np.sqrt(costs[linear_sum_assignment(costs)].mean()))


def by_combinations(matrices: np.ndarray) -> np.ndarray:
    """Return the two-sided Rayleigh quotients for the best of three complex random combinations.

    H. He, D. Kressner and B. Plestenjak (2024). Randomized methods for computing joint eigenvalues,
    with applications to multiparameter eigenvalue problems and root finding.
    """
    count, size, _ = matrices.shape
    shares = np.random.default_rng(0).normal(size=(3, 2 * count)).view(complex)
    bases = np.linalg.eig((shares @ matrices.reshape(count, -1)).reshape(3, 1, size, size))[1]
    stacks = np.linalg.inv(bases) @ matrices @ bases
    best = np.argmin(np.sum(np.abs(stacks * (1 - np.eye(size))) ** 2, (1, 2, 3)))
    return np.einsum("kii->ki", stacks[best])


def main() -> None:
    from benchmarks.timing import describe_machine, header, row, timed

    methods = {
        "`joint_eig`": lambda matrices: np.asarray(jaxjd.joint_eig(matrices).diagonals),
        "combinations": by_combinations,
    }
    with contextlib.suppress(ImportError):
        from tensorly.utils.jointdiag import joint_matrix_diagonalization

        methods["TensorLy"] = lambda matrices: np.einsum(
            "iik->ki", joint_matrix_diagonalization(np.moveaxis(matrices, 0, -1).copy())[0]
        )
    describe_machine()
    errors, times = ([f"{name}, {unit}" for name in methods] for unit in ("error", "ms"))
    header("K", "N", "condition", "noise", *errors, *times, "first call, s")
    for count, size, condition, noise in [
        (8, 6, 5, 0),
        (8, 6, 5, 0.01),
        (8, 6, 30, 0.01),
        (8, 6, 5, 0.1),
        (10, 20, 10, 0.01),
    ]:
        sets = [commuting(seed, count, size, condition, noise) for seed in range(_SEEDS)]
        errors, times, first = [], [], timed(jaxjd.joint_eig, sets[0][0], budget=0).first_seconds
        for method in methods.values():
            error = np.mean(
                [eigenvalue_error(method(matrices), values) for matrices, values in sets]
            )
            seconds = np.median([timed(method, one, budget=0.05).seconds for one, _ in sets[:5]])
            errors.append(f"{error:.2g}")
            times.append(f"{1e3 * seconds:.2f}")
        row([count, size, condition, noise, *errors, *times, f"{first:.2f}"])


if __name__ == "__main__":
    main()

"""Jointly diagonalize the ten class covariances of scikit-learn's handwritten digits."""

import numpy as np
from sklearn.datasets import load_digits

import jaxjd

pixels, digits = load_digits(return_X_y=True)
matrices = np.array([np.cov(pixels[digits == digit].T) for digit in range(10)])

# Some pixels never vary, so the covariances are singular. Least squares does not mind.
solution = jaxjd.diagonalize(matrices, criterion="least_squares", orthogonal=True)

before = jaxjd.metrics.off_diagonal_rms(matrices)
after = jaxjd.metrics.off_diagonal_rms(matrices, solution.diagonalizer)
print(f"10 covariances of 64 pixels, with ranks {np.linalg.matrix_rank(matrices).tolist()}")
print(f"{jaxjd.Status(int(solution.status)).name} after {solution.num_steps} steps")
print(f"off-diagonal RMS: {before:.3f} before, {after:.3f} after")
print("variance of the first five common components, for each digit:")
for digit, variances in enumerate(np.asarray(solution.diagonals)[:, :5]):
    print(f"  {digit}:", *(f"{variance:6.1f}" for variance in variances))

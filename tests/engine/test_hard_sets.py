"""The two paths in single precision, on sets that look like real ones.

The engine finishes in double precision, so it shows what the float32 numbers determine.
"""

import warnings

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxjd
from tests.engine.cases import NAMES
from tests.paths import on_path
from tests.sets import ORTHOGONAL, SOLVERS, degrees_off, hard_set

pytestmark = [pytest.mark.thorough, pytest.mark.usefixtures("x64_off")]


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=100)
@example(seed=0, log_fall=5, log_gap=-3, log_common=None, noise=0.1)
@example(seed=0, log_fall=0, log_gap=-6, log_common=None, noise=0)
@example(seed=0, log_fall=2, log_gap=0, log_common=4, noise=0.1)
@given(
    seed=st.integers(0, 10_000),
    log_fall=st.floats(0, 5),
    log_gap=st.floats(-6, 0),
    log_common=st.none() | st.floats(-1, 4),
    noise=st.sampled_from([0, 0.1]),
)
def test_both_paths_find_every_component(name, seed, log_fall, log_gap, log_common, noise):
    orthogonal = name in ORTHOGONAL
    matrices = hard_set(
        seed, orthogonal, log_fall=log_fall, log_gap=log_gap, log_common=log_common, noise=noise
    )
    try:
        with warnings.catch_warnings(action="ignore", category=jaxjd.ConvergenceWarning):
            engine = SOLVERS[name](matrices)
    except ValueError:
        with on_path("jax"), pytest.raises(ValueError, match=r"singular|null space"):
            SOLVERS[name](matrices)
        return
    with on_path("jax"):
        ours = SOLVERS[name](matrices)
    metric = None if orthogonal else matrices
    if degrees_off(ours.diagonalizer, engine.diagonalizer, metric) > 2:
        # Where rounding is all that tells components apart, the loss can have several minima.
        assert log_gap - (log_common or 0) - log_fall < -6
        engine = SOLVERS[name](matrices, init=ours.diagonalizer)
    assert degrees_off(ours.diagonalizer, engine.diagonalizer, metric) < 2
    largest = np.abs(engine.diagonals).max()
    assert_allclose(np.sort(ours.diagonals), np.sort(engine.diagonals), atol=0.01 * largest)

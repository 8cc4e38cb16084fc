"""The engine against the JAX code, which is the definition of every solver."""

import functools
import itertools
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxjd
from benchmarks.joint_eig import commuting
from jaxjd._native import loader
from tests.engine.cases import NAMES, NUM_GOOD, members, starts
from tests.paths import on_path
from tests.sets import SOLVERS, noisy_set

pytestmark = pytest.mark.thorough

#: Each solver meets each dtype and each size, though not in every combination.
SHAPES = [(2, 3, None), (7, 9, None), (5, 7, 5), (12, 18, None)]
CASES = [
    (name, dtype, *SHAPES[(index + turn) % 4])
    for (turn, name), (index, dtype) in itertools.product(
        enumerate(NAMES), enumerate(["f8", "c8", "f4", "c16"])
    )
    if (index + turn // 4) % 2 == 0
]


def on_both(function):
    results = []
    for path in ("engine", "jax"):
        with on_path(path):
            results.append(function())
    return results


def assert_same(engine, reference, unique):
    assert_array_equal(engine.status, reference.status)
    single = engine.loss.dtype == np.float32
    for field in ("diagonalizer", "diagonals", "mixing", "loss"):
        ours, theirs = (np.asarray(getattr(one, field)) for one in (engine, reference))
        assert ours.dtype == theirs.dtype
        assert_array_equal(np.isnan(ours), np.isnan(theirs))
        for member in range(unique):
            scale = np.abs(theirs[member]).max() if field != "loss" else 0
            atol = (2e-3 if single else 1e-5) * scale + (1e-6 if single else 1e-13)
            assert_allclose(ours[member], theirs[member], rtol=1e-3 * single + 1e-8, atol=atol)


@pytest.mark.parametrize(("name", "dtype", "count", "size", "n_components"), CASES)
def test_statuses_and_solutions_agree(name, dtype, count, size, n_components):
    # The start depends on the signs of a basis, so within one the paths may take different steps.
    tol = 1e-10 if n_components and dtype in ("f8", "c16") else None
    solver = functools.partial(SOLVERS[name], n_components=n_components, tol=tol)
    arguments = members(name, count, size, dtype, n_components)
    engine, reference = on_both(lambda: jax.jit(lambda given: solver(**given))(arguments))
    assert engine.converged[:NUM_GOOD].all() and not engine.converged[NUM_GOOD:10].any()
    assert_same(engine, reference, NUM_GOOD)


@pytest.mark.parametrize("name", ["logdet", "jacobi", "uwedge", "jadoc"])
def test_starts_and_messages_agree(name):
    batch = members(name, 4, 3, "f8")
    inits = starts(name, 3, "f8")
    calls = [
        {**jax.tree.map(lambda a, i=i: a[i], batch), "init": inits[0]}
        for i in range(len(batch["weights"]))
    ]
    calls += [{**calls[0], "init": init} for init in inits[1:]] + [{**calls[0], "max_steps": 1}]

    def verdict(arguments):
        try:
            with warnings.catch_warnings(action="error"):
                return f"{1e-7 + SOLVERS[name](**arguments).loss:.6g}"
        except (ValueError, jaxjd.ConvergenceWarning) as error:
            return repr(error)

    engine, reference = on_both(lambda: list(map(verdict, calls)))
    assert engine == reference
    assert len({text[:22] for text in engine}) > 6


def test_jadocs_shortcuts_agree():
    matrices = np.asarray(jaxjd.simulate.rotated(jax.random.key(0), 10, 81, 0.7).matrices)
    engine, reference = on_both(lambda: jaxjd.jadoc(matrices))
    assert engine.converged and float(engine.loss) == pytest.approx(float(reference.loss), rel=5e-3)


def test_joint_eigenvalues_agree_from_each_start():
    """The matrices and their coordinates differ in scale, and pure noise has many minima."""
    units, sizes = np.logspace(0, 3, 5), np.array([1, 1e-3, 0.5, 2])[:, None, None]
    sets = [commuting(seed, 4, 5, 4, noise)[0] for seed, noise in enumerate([0, 0.01, 0.1, 10])]
    batch = np.array([*sets, *(one * sizes * units / units[:, None] for one in sets[:3])])

    def solve(max_steps):
        return jaxjd.joint_eig(batch, weights=[1, 2, 0, 1], n_starts=3, max_steps=max_steps)

    with warnings.catch_warnings(action="ignore", category=jaxjd.ConvergenceWarning):
        results = on_both(lambda: [solve(0), solve(1000)])
    for engine, reference in zip(*results, strict=True):
        assert_same(engine, reference, len(batch))


def test_the_engine_runs_with_jit_disabled():
    expected = jaxjd.diagonalize(noisy_set(0)).loss
    with jax.disable_jit():
        assert_array_equal(jaxjd.diagonalize(noisy_set(0)).loss, expected)


def test_the_engine_serves_one_cpu_and_nothing_else():
    def loss(matrices):
        return jaxjd.diagonalize(matrices).loss.sum()

    matrices = np.array([noisy_set(0)] * 2)
    for function in (loss, jax.vmap(loss), jax.grad(loss)):
        assert loader.TARGET in jax.jit(function).lower(matrices).as_text()
    call = f"custom_call @{loader.TARGET}"
    assert call not in jax.jit(loss).trace(matrices).lower(lowering_platforms=("cuda",)).as_text()
    assert call not in jax.export.export(jax.jit(loss))(matrices).mlir_module()
    assert "while" not in jax.jit(jaxjd.diagonalize).lower(matrices).as_text()

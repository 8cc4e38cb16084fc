"""A call gives the same result in each of JAX's modes. `tests/parallel` has those of devices."""

import inspect
import pickle
import subprocess
import sys
import threading
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import serialize_executable
from numpy.testing import assert_allclose

import jaxjd
from jaxjd import random
from jaxjd._arguments.warning import expecting, warn_caller
from tests.paths import on_path
from tests.sets import SOLVERS, noisy_set
from tests.uses import KEY, SIGNALS, USES

pytestmark = [pytest.mark.thorough, pytest.mark.usefixtures("x64_off")]
STACK = noisy_set(0).astype("f4")
MATRIX = np.diag([30.0, 5, 0, -20])
#: Eager calls, whose arrays are on the device.
CALLS = {
    "diagonalize": (jaxjd.diagonalize, STACK),
    "watched": (lambda stack: jaxjd.diagonalize(stack, progress=True), STACK),
    "one complex matrix": (SOLVERS["wedge"], STACK[:1].astype("c8")),
    "sobi": (jaxjd.separation.sobi, SIGNALS),
    "bootstrap": (lambda x: jaxjd.separation.bootstrap(KEY, x, num_draws=3), SIGNALS),
    "von_mises_fisher": (lambda c: random.von_mises_fisher(KEY, c), np.array([0, 0, 3.0])),
    "logdet_loss": (jaxjd.metrics.logdet_loss, STACK),
    "log_normalizer": (jaxjd.stats.von_mises_fisher.log_normalizer, np.zeros(3)),
}


@pytest.mark.parametrize("name", CALLS)
def test_checks_for_nan_and_for_transfers_change_nothing(name):
    function, given = CALLS[name]
    expected = function(given := jax.device_put(given))
    with jax.debug_nans(True), jax.debug_infs(True), jax.transfer_guard("disallow"):
        actual = function(given)
        with jax.disable_jit():
            by_steps = function(given)
    chex.assert_trees_all_equal(actual, expected)
    chex.assert_trees_all_close(by_steps, expected, atol=1e-4, rtol=1e-4)


def test_bad_input_is_still_named_under_debug_nans():
    with jax.debug_nans(True), pytest.raises(ValueError, match="null space"):
        jaxjd.diagonalize(np.ones((3, 2, 2)))


def test_every_function_of_the_modules_that_compute_is_an_entry_point():
    names = "bayes", "kernels", "mcmc", "metrics", "random", "separation", "simulate", "subspace"
    modules = [getattr(jaxjd, name) for name in names]
    modules += [jaxjd.stats.bingham, jaxjd.stats.von_mises_fisher]
    functions = [getattr(module, name) for module in modules for name in module.__all__]
    plain = [
        one
        for one in functions
        if inspect.isfunction(one) and "entry" not in one.__code__.co_filename
    ]
    assert not plain


def on_sets(solver, **options):
    return lambda x: solver(jaxjd.separation.block_covariances(x, 4), **options)


#: JAX cannot lower its random numbers and special functions in this mode, which rules out the rest.
IN_DOUBLE = {
    "acdc": on_sets(jaxjd.acdc),
    "joint_eig": on_sets(jaxjd.joint_eig),
    "n_starts": on_sets(jaxjd.diagonalize, n_starts=2),
    **{name: USES[name] for name in ("sobi", "jade", "nonstationary", "spectral", "csp", "shared")},
    **{name: USES[name] for name in ("mmsd", "kernels", "metrics", "convolutive", "adaptive")},
    **{name: use for name, use in USES.items() if name.startswith("stats")},
}


@pytest.mark.parametrize("name", IN_DOUBLE)
def test_x64_may_be_turned_on_inside_jit(name):
    def layer(signals):
        with jax.enable_x64(True):
            leaves = jax.tree.leaves(IN_DOUBLE[name](signals.astype(float)))
            return sum(jnp.sum(abs(leaf)).astype("f4") for leaf in leaves)

    assert "f64" in jax.jit(layer).lower(SIGNALS).as_text()


@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
def test_keys_of_other_generators_give_the_same_draws_under_vmap(generator):
    keys = jax.random.split(jax.random.key(0, impl=generator), 1000)
    kernel = jaxjd.mcmc.vector_bmf(MATRIX)
    for draw in (
        lambda key: random.bingham(key, MATRIX),
        lambda key: random.truncated_gamma(key, 9, 1, 5, 9),
        lambda key: kernel.step(key, kernel.init(np.full(4, 0.5)))[0].position,
    ):
        draws = jax.jit(jax.vmap(draw))(keys)
        assert np.isfinite(draws).all() and len(np.unique(draws, axis=0)) > 990
        assert_allclose(draws[7], draw(keys[7]), atol=1e-4)


def run(code, given=b""):
    done = subprocess.run([sys.executable, "-c", code], input=given, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()[-2000:]
    return float(done.stdout)


def test_a_stored_executable_needs_only_the_import():
    with on_path("engine"):
        compiled = jax.jit(lambda stack: jaxjd.diagonalize(stack).loss).lower(STACK).compile()
    code = """import sys, pickle, jax, jaxjd
from jax.experimental.serialize_executable import deserialize_and_load
stored, stack = pickle.load(sys.stdin.buffer)
print(deserialize_and_load(*stored)(stack))"""
    given = pickle.dumps((serialize_executable.serialize(compiled), STACK))
    assert_allclose(run(code, given), compiled(STACK), rtol=1e-6)


def test_the_import_starts_no_backend_and_needs_no_old_registry():
    code = """import jax.interpreters.batching as batching
del batching.primitive_batchers, batching.defvectorized
import jax, jaxjd, jaxjd.random, jaxjd.stats
jax.config.update("jax_num_cpu_devices", 3)
print(jax.device_count())"""
    assert run(code) == 3


def test_a_warning_that_one_thread_expects_still_comes_in_another():
    with pytest.warns(jaxjd.ConvergenceWarning) as caught, expecting(jaxjd.ConvergenceWarning):
        filters = list(warnings.filters)
        warn_caller("here", jaxjd.ConvergenceWarning)
        other = threading.Thread(target=warn_caller, args=["there", jaxjd.ConvergenceWarning])
        other.start()
        other.join()
        assert warnings.filters == filters
    assert [str(one.message) for one in caught] == ["there"]

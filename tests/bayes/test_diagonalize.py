"""Bayesian joint diagonalization, on the design of Zhong and Girolami."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_wine

import jaxjd
from jaxjd import bayes, mcmc, metrics, simulate
from tests.monte_carlo import KEY, run

pytestmark = pytest.mark.thorough

SHORT = {"num_warmup": 50, "num_draws": 300}


def paper_set(rank, variance):
    return simulate.common_eigenvectors(jax.random.key(1), 100, 10, rank, noise_variance=variance)


@pytest.fixture(scope="module")
def small():
    matrices, mixing = simulate.common_eigenvectors(jax.random.key(2), 12, 4, 3)
    return (
        np.asarray(matrices),
        np.asarray(mixing),
        bayes.diagonalize(KEY, matrices, n_components=3, **SHORT),
    )


@pytest.mark.parametrize("rank", [5, 10])
def test_the_papers_design(rank):
    for variance in (0.01, 0.1, 0.5, 1):
        matrices, mixing = paper_set(rank, variance)
        posterior = bayes.diagonalize(KEY, matrices, n_components=rank)
        assert max(rhat.max() for rhat in posterior.rhat.values()) < 1.01
        assert posterior.ess["diagonalizer"].min() >= 0.4 * posterior.logdensity.size
        assert posterior.mean["noise_variance"].mean() == pytest.approx(variance, rel=0.07)
        if rank == 10:
            ours, jacobi = (
                metrics.amari_index(rows @ mixing)
                for rows in (posterior.mean["diagonalizer"], jaxjd.jacobi(matrices).diagonalizer)
            )
            assert ours <= 1.1 * jacobi


def test_bic_finds_the_rank_with_one_compile(caplog):
    for variance in (0.01, 1):
        selection = bayes.select_n_components(KEY, paper_set(5, variance).matrices)
        assert selection.n_components == 5
        assert selection.bic.shape == (10,)
    matrices = paper_set(3, 0.1).matrices
    with jax.log_compiles():
        other = bayes.select_n_components(KEY, matrices, candidates=range(10, 0, -1), num_draws=50)
    assert other.n_components == 3 and "Compiling" not in caplog.text


@pytest.mark.parametrize("symmetric", [False, True])
def test_intervals_cover_the_truth_in_a_batch(symmetric):
    draw = jax.vmap(lambda key: simulate.common_eigenvectors(key, 12, 4))
    matrices, mixing = jax.device_get(draw(jax.random.split(KEY, 40)))
    matrices = (matrices + matrices.mT) / 2 if symmetric else matrices
    posterior = jax.jit(
        lambda given: bayes.diagonalize(KEY, given, symmetric=symmetric, num_chains=1, **SHORT)
    )(matrices)
    truth = np.round(posterior.mean["diagonalizer"] @ mixing) @ mixing.mT
    columns = posterior.summary(0.8)["diagonalizer"]
    assert 0.72 < np.mean((columns["lower"] < truth) & (truth < columns["upper"])) < 0.88


def test_the_posterior_is_aligned_and_consistent(small):
    matrices, _, posterior = small
    rows, draws = posterior.mean["diagonalizer"], posterior.draws
    assert draws["diagonalizer"].shape == (4, 300, 3, 4)
    assert_allclose(rows @ rows.T, np.eye(3), atol=1e-12)
    assert np.abs(draws["diagonalizer"] - rows).max() < 0.2
    assert np.all(np.diff(posterior.mean["diagonals"].mean(0)) < 0)
    assert_allclose(
        posterior.mean["diagonals"], np.einsum("mi,kij,mj->km", rows, matrices, rows), atol=0.4
    )
    kernel = mcmc.joint_diagonalization(matrices)
    last = {name: array[-1, -1] for name, array in draws.items()}
    assert kernel.init(last).logdensity == pytest.approx(float(posterior.logdensity[-1, -1]))
    assert "noise_variance[11]" in repr(posterior.summary())


def test_arviz_agrees_on_the_diagnostics(small):
    arviz = pytest.importorskip("arviz")
    posterior = small[2]
    exported = posterior.to_arviz()
    # The two middle draws are equally far from the median. ArviZ sees that tie only if its
    # subtraction is exact, which it is for numbers with few digits.
    short = np.asarray(exported.posterior["diagonals"], "f4").astype("f8")
    expected = np.transpose([[arviz.rhat(one) for one in part] for part in short.T.swapaxes(2, 3)])
    assert_allclose(expected, posterior.rhat["diagonals"], rtol=1e-6)
    assert_allclose(arviz.ess(exported)["diagonals"], posterior.ess["diagonals"], rtol=0.05)


def test_units_do_not_matter_in_float32(small):
    matrices, _, posterior = small
    for unit in (1e-26, 1e-10, 1e12):
        scaled = bayes.diagonalize(KEY, (unit * matrices).astype("f4"), n_components=3, **SHORT)
        assert scaled.mean["diagonalizer"].dtype == "f4"
        assert_allclose(scaled.mean["diagonalizer"], posterior.mean["diagonalizer"], atol=0.01)
        assert_allclose(scaled.mean["diagonals"] / unit, posterior.mean["diagonals"], atol=0.1)


def test_an_exact_set_with_a_zero_matrix(small):
    mixing = small[1]
    matrices = (mixing * np.random.default_rng(0).normal(size=(12, 1, 3))) @ mixing.T
    matrices[0] = 0
    posterior = bayes.diagonalize(KEY, matrices, n_components=3, **SHORT)
    assert metrics.amari_index(posterior.mean["diagonalizer"] @ mixing) < 1e-5


def test_thinning_keeps_every_other_step_and_progress_is_shown(small, capsys):
    matrices, _, posterior = small
    thinned = bayes.diagonalize(
        KEY, matrices, n_components=3, num_warmup=50, num_draws=150, thin=2, progress=True
    )
    assert_allclose(thinned.logdensity, posterior.logdensity[:, 1::2], rtol=1e-6)
    jax.effects_barrier()
    assert "350/350" in capsys.readouterr().err


def test_chains_that_disagree_are_reported(small):
    with pytest.warns(jaxjd.ConvergenceWarning, match="chains disagree"):
        bayes.diagonalize(KEY, small[0], n_components=3, num_warmup=0, num_draws=4)


def test_a_symmetric_matrix_is_modelled_as_one_without_being_told(small):
    matrices = (small[0] + small[0].mT) / 2
    found, told = (
        bayes.diagonalize(KEY, matrices, n_components=3, symmetric=symmetric, **SHORT)
        for symmetric in (False, True)
    )
    assert_allclose(found.draws["diagonalizer"], told.draws["diagonalizer"], atol=1e-8)
    # Among others that are not symmetric, too, as a covariance at lag 0 is.
    mixed = bayes.diagonalize(KEY, [matrices[0], *small[0][1:]], n_components=3, **SHORT)
    assert mixed.observed["num_entries"].tolist() == [10] + 11 * [16]
    assert_allclose(mixed.mean["noise_variance"][0], told.mean["noise_variance"][0], rtol=0.2)


@pytest.mark.parametrize("scheme", ["rotation", "rejection", "grid"])
def test_every_scheme_runs_in_blackjax_and_finds_the_posterior(small, scheme):
    matrices, mixing, posterior = small
    draws, _ = run(mcmc.joint_diagonalization(matrices, scheme=scheme), mixing.T, 300, chains=4)
    assert draws["noise_variance"][:, 50:].mean() == pytest.approx(
        float(posterior.mean["noise_variance"].mean()), rel=0.03
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda C: bayes.diagonalize(KEY, C * np.nan), r"matrices\[0, 0, 0\] is NaN"),
        (
            lambda C: bayes.diagonalize(KEY, C, n_components=4),
            "n_components must be between 1 and 3",
        ),
        (lambda C: bayes.diagonalize(KEY, C.T), "moveaxis"),
        (lambda C: bayes.diagonalize(KEY, C * 1j), "must be real"),
        (lambda C: bayes.diagonalize(0, C), "key must come from"),
        (lambda C: bayes.diagonalize(KEY, C, prior=bayes.DiagonalizationPrior(-1)), "noise_shape"),
        (lambda C: bayes.select_n_components(KEY, C, candidates=[4]), "candidates must be between"),
        (lambda C: mcmc.joint_diagonalization(C).init(np.ones((2, 3))), "orthonormal rows"),
        (
            lambda C: mcmc.joint_diagonalization(C, n_components=2).init(np.eye(3)),
            r"shape \(2, 3\)",
        ),
        (lambda C: mcmc.joint_diagonalization(C).init({"B": np.eye(3)}), "must have the key"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.ones((5, 3, 3)))


def test_the_rank_of_the_wine_data_does_not_depend_on_the_key(x64_off):
    data, labels = load_wine(return_X_y=True)
    matrices = np.array([np.cov((data / data.std(0))[labels == k].T) for k in range(3)])
    first, second = (
        bayes.select_n_components(
            jax.random.key(seed), matrices, symmetric=True, candidates=[3, 4, 5, 7], num_draws=20
        )
        for seed in range(2)
    )
    assert_allclose(first.bic, second.bic, atol=0.5)
    assert first.n_components == second.n_components != first.runner_up
    assert_allclose(first.margin, np.diff(np.sort(first.bic))[0])


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_rank_of_exact_sets_and_of_noise(dtype):
    rng = np.random.default_rng(0)
    rows = np.linalg.qr(rng.normal(size=(12, 1, 6, 6)))[0][:, :, :3]
    exact = np.float32(rows.mT * rng.normal(size=(12, 20, 1, 3)) @ rows)
    sets = np.concatenate([exact, rng.normal(size=(3, 20, 6, 6))]).astype(dtype)
    selection = bayes.select_n_components(KEY, sets, num_chains=1, num_warmup=10, num_draws=10)
    assert selection.n_components.tolist() == [3] * 12 + [0] * 3


def test_noise_alone_is_a_candidate_with_a_closed_form():
    noise = np.random.default_rng(0).normal(size=(20, 6, 6))
    selection = bayes.select_n_components(KEY, noise, candidates=[1, 0], num_warmup=5, num_draws=5)
    expected = -18 * np.sum(1 + np.log(2 * np.pi * np.mean(noise**2, (1, 2))))
    assert selection.n_components == 0 and selection.runner_up == 1
    assert_allclose(selection.loglikelihood[1], expected)


@pytest.mark.filterwarnings("ignore:the data do not decide")
@pytest.mark.parametrize(("count", "size"), [(10, 2), (3, 4)])
def test_the_noise_of_small_symmetric_sets_is_no_component(count, size, x64_off):
    noise = np.random.default_rng(0).normal(size=(30, count, size, size))
    short = {"num_chains": 1, "num_warmup": 10, "num_draws": 10}
    found = bayes.select_n_components(KEY, noise + noise.mT, symmetric=True, **short).n_components
    assert np.mean(found > 0) <= 0.2

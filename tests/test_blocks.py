"""`block_diagonalize` finds the blocks that were put in, and minimizes what it says."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.cluster import hierarchy
from scipy.linalg import block_diag, expm

import jaxjd
from jaxjd import Status, block_diagonalize
from tests.block_sets import (
    GROUPS,
    leakage,
    mixed_blocks,
    normal,
    regular,
    rotated_blocks,
    sizes_of,
)

SEEDS, SIZES = st.integers(0, 10**6), st.lists(st.integers(1, 4), min_size=2, max_size=4)
FORMS = pytest.mark.parametrize("orthogonal", [True, False])


def noisy(orthogonal, sizes=(3, 2, 1), seed=0, complex_=False):
    rng = np.random.default_rng(seed)
    if orthogonal:
        return rotated_blocks(rng, sizes, 8, 0.02, complex_, symmetric=not complex_)
    return mixed_blocks(rng, sizes, 8, 5000, complex_)


def loss_of(matrices, rows, labels, orthogonal):
    seen, same = rows @ matrices @ rows.conj().T, labels == labels[:, None]
    if orthogonal:
        return np.sum(abs(seen[:, ~same]) ** 2) / len(seen)
    return np.mean(np.linalg.slogdet(seen * same)[1] - np.linalg.slogdet(seen)[1]) / 2


def assert_local_minimum(matrices, blocks, orthogonal):
    """The gradient and the Hessian come from differences of the loss, for a real set."""
    rows, labels = np.asarray(blocks.diagonalizer), np.asarray(blocks.labels)
    free = np.argwhere(labels[:, None] < labels if orthogonal else labels[:, None] != labels)
    steps = np.zeros((len(free), *rows.shape))
    steps[np.arange(len(free)), *free.T] = 1e-4
    steps = steps - steps.mT if orthogonal else steps
    rows = rows if orthogonal else rows / np.diag(rows @ matrices.mean(0) @ rows.T)[:, None] ** 0.5

    def loss(step):
        return loss_of(matrices, expm(step) @ rows, labels, orthogonal)

    assert blocks.converged
    assert_allclose(blocks.loss, loss(0 * rows), rtol=1e-9)
    hessian = [
        [loss(a + b) - loss(a - b) - loss(b - a) + loss(-a - b) for a in steps] for b in steps
    ]
    curvatures = np.linalg.eigvalsh(hessian) / 4e-8
    assert curvatures[0] > -1e-5 * curvatures[-1]
    assert max(abs(loss(step) - loss(-step)) / 2e-4 for step in steps) < 1e-6 * curvatures[-1]


@given(SEEDS, SIZES, st.booleans(), st.booleans())
def test_an_exact_set_splits_into_its_blocks(seed, sizes, orthogonal, complex_):
    rng, sizes = np.random.default_rng(seed), [*sizes, *[1] * (-sum(sizes) % 8)]
    if orthogonal:
        matrices, mixing = rotated_blocks(rng, sizes, 4, 0, complex_, symmetric=seed % 2)
    else:
        matrices, mixing = mixed_blocks(rng, sizes, 4, None, complex_)
    blocks = block_diagonalize(matrices, orthogonal=orthogonal)
    assert np.bincount(blocks.labels).tolist() == sorted(sizes, reverse=True)
    assert leakage(blocks.diagonalizer, blocks.labels, mixing, sizes) < 1e-6 < 1e5 < blocks.gap
    assert_allclose(
        np.asarray(blocks.diagonalizer) @ np.asarray(blocks.mixing), np.eye(sum(sizes)), atol=1e-9
    )


@given(SEEDS, st.permutations([4, 3, 1]))
def test_given_sizes_keep_their_order_and_may_join_true_blocks(seed, sizes):
    matrices = rotated_blocks(np.random.default_rng(seed), (2, 2, 3, 1), 4)[0]
    blocks = block_diagonalize(matrices, sizes=sizes, orthogonal=True)
    assert_array_equal(blocks.labels, np.repeat(range(3), sizes))
    assert (
        loss_of(matrices, np.asarray(blocks.diagonalizer), np.asarray(blocks.labels), True) < 1e-12
    )


@pytest.mark.parametrize("name", GROUPS)
def test_a_regular_representation_splits_into_the_irreducible_ones(name):
    generators, real, complex_ = GROUPS[name]
    group = regular(*generators)
    few = group[: len(generators)]
    for matrices, expected in [(group, real), (few.astype("f4"), real), (few + 0j, complex_)]:
        blocks = block_diagonalize(matrices, orthogonal=True)
        assert sizes_of(blocks.labels) == expected and blocks.loss < 1e-10


def test_repeated_blocks_split_in_symmetric_sets_and_in_covariances():
    group, rng = regular(*GROUPS["S4"][0]), np.random.default_rng(0)
    assert sizes_of(block_diagonalize(group + group.mT, orthogonal=True).labels) == GROUPS["S4"][1]
    mixing = normal(rng, (9, 9))
    matrices = mixing @ np.kron(np.eye(3), mixed_blocks(rng, [3], 5)[0]) @ mixing.T
    assert sizes_of(block_diagonalize(matrices).labels) == [3, 3, 3]


@FORMS
@pytest.mark.parametrize("sizes", [(3, 2, 1), (1,) * 6, (6,), (8, 6, 6, 4, 4, 4, 3, 2, 1, 1, 1)])
def test_noisy_sets_get_their_sizes(orthogonal, sizes):
    matrices, mixing = noisy(orthogonal, sizes)
    for options in [{"orthogonal": True}] if orthogonal else [{}, {"n_samples": 5000}]:
        blocks = block_diagonalize(matrices, **options)
        assert sizes_of(blocks.labels) == sorted(sizes)
        assert leakage(blocks.diagonalizer, blocks.labels, mixing, sizes) < 0.06
        assert blocks.gap == 1 if len(sizes) == 1 else blocks.gap > 3


@FORMS
@pytest.mark.parametrize("sizes", [(3, 2, 1), (2, 4), (2, 2, 2)])
def test_the_result_is_a_local_minimum_also_for_wrong_sizes(orthogonal, sizes):
    matrices = noisy(orthogonal)[0]
    blocks = block_diagonalize(matrices, sizes=sizes, orthogonal=orthogonal)
    assert_local_minimum(matrices, blocks, orthogonal)


@pytest.mark.parametrize(("name", "sizes"), [("S3", (1, 1, 1, 3)), ("C5", (1, 1, 1, 1, 1))])
def test_symmetry_does_not_hold_it_at_a_saddle_point(name, sizes):
    matrices = regular(*GROUPS[name][0])[:2] * [[[1]], [[2]]]
    assert_local_minimum(matrices, block_diagonalize(matrices, sizes=sizes, orthogonal=True), True)


def test_blocks_of_one_row_and_one_block_of_all_give_the_rows_of_diagonalize():
    matrices = noisy(False, (1,) * 6)[0]
    for sizes in [(1,) * 6, (6,)]:
        rows = block_diagonalize(matrices, sizes=sizes).diagonalizer
        assert_allclose(rows, jaxjd.diagonalize(matrices).diagonalizer, atol=1e-5)


def test_the_linkage_is_scipys_for_the_squared_couplings():
    matrices = noisy(True)[0]
    blocks = block_diagonalize(matrices, orthogonal=True)
    rows, linkage = np.asarray(blocks.diagonalizer), np.asarray(blocks.linkage)
    powers = np.mean((rows @ matrices @ rows.T) ** 2, 0)
    expected = hierarchy.linkage(1 - (powers / powers.sum())[np.triu_indices(6, 1)], "average")
    assert hierarchy.is_valid_linkage(linkage)
    assert_array_equal(np.sort(linkage[:, :2]), expected[:, :2])
    assert_array_equal(linkage[:, 3], expected[:, 3])
    assert_allclose(100 ** -linkage[:, 2], 1 - expected[:, 2], rtol=1e-6)
    assert_allclose(blocks.gap, 10 ** (linkage[3, 2] - linkage[2, 2]))


@pytest.mark.parametrize("complex_", [False, True])
def test_the_p_value_is_uniform_for_true_blocks_and_rejects_others(complex_):
    rng = np.random.default_rng(0)
    sets = np.array([mixed_blocks(rng, (3, 2, 1), 8, 200, complex_)[0] for _ in range(40)])
    chances = block_diagonalize(sets, sizes=(3, 2, 1), n_samples=200).p_value
    assert stats.kstest(chances, "uniform").pvalue > 0.01
    assert block_diagonalize(sets[0], sizes=(2, 2, 2), n_samples=200).p_value < 1e-6


def test_noise_alone_shows_no_blocks():
    samples = np.random.default_rng(0).normal(size=(8, 6, 100))
    covariances = samples @ samples.mT / 100
    assert sizes_of(block_diagonalize(covariances, n_samples=100).labels) == [1] * 6
    for orthogonal in (True, False):
        assert sizes_of(block_diagonalize(covariances, orthogonal=orthogonal).labels) == [6]
        assert block_diagonalize(covariances, sizes=(3, 3), orthogonal=orthogonal).gap < 1.6


@pytest.mark.thorough
def test_eeg_has_no_clear_blocks(recording):
    covariances = np.asarray(jaxjd.separation.block_covariances(recording("eeg"), 30))
    assert sizes_of(block_diagonalize(covariances).labels) == [32]
    blocks = block_diagonalize(covariances, sizes=[4] * 8, n_samples=512)
    assert blocks.converged and blocks.gap < 1.6 and blocks.p_value < 1e-6
    assert blocks.loss < 0.9 * jaxjd.diagonalize(covariances).loss


@FORMS
@pytest.mark.usefixtures("x64_off")
def test_units_and_weights_of_zero_do_not_matter(orthogonal):
    matrices = noisy(orthogonal, complex_=True)[0]
    expected = block_diagonalize(matrices, orthogonal=orthogonal)
    assert expected.diagonalizer.dtype == "c8" and sizes_of(expected.labels) == [1, 2, 3]
    padded = np.concatenate([matrices, -1e20 * np.tri(6)[None]])
    for unit in (1e-26, 1e12):
        found = block_diagonalize(
            (unit * padded).astype("c8"), orthogonal=orthogonal, weights=[3] * 8 + [0]
        )
        assert_allclose(found.diagonalizer, expected.diagonalizer, atol=1e-3)


def test_the_general_form_ignores_the_scales_of_channels_and_of_matrices():
    (matrices, mixing), scales = noisy(False), np.logspace(-3, 3, 6)[:, None]
    blocks = block_diagonalize(scales * matrices * scales.T * np.logspace(0, 7, 8)[:, None, None])
    assert leakage(blocks.diagonalizer, blocks.labels, scales * mixing, (3, 2, 1)) < 0.02
    assert_allclose(blocks.loss, block_diagonalize(matrices).loss, rtol=1e-6)


@FORMS
@pytest.mark.parametrize(
    "matrices",
    [
        [[[2]], [[3]]],
        [[[2, 1, 0], [1, 2, 1], [0, 1, 2]]],
        [np.diag([1, 2, 3]), np.diag([3, 1, 1]), np.eye(3)],
        [np.eye(3) + 1, 2 * np.eye(3) + 2, np.eye(3) + 1],
        [np.eye(3)] * 3,
    ],
)
def test_plain_sets_split_into_single_rows(matrices, orthogonal):
    size = len(matrices[0])
    for options in [{"orthogonal": True}] if orthogonal else [{}, {"n_samples": 10}]:
        blocks = block_diagonalize(matrices, **options)
        assert blocks.labels.tolist() == list(range(size)) and blocks.loss < 1e-14
        assert all(np.isfinite(field).all() for field in jax.tree.leaves(blocks))
        assert block_diagonalize(matrices, sizes=[size], **options).converged


def test_a_dead_channel_is_a_block_of_its_own():
    matrices = np.array([block_diag(one, 0) for one in noisy(True)[0]])
    assert sizes_of(block_diagonalize(matrices, orthogonal=True).labels) == [1, 1, 2, 3]
    assert sizes_of(block_diagonalize(0 * matrices, orthogonal=True).labels) == [1] * 7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sizes": (3, 2)}, "sum to N = 6"),
        ({"sizes": (6, 0)}, r"sizes\[1\] must be at least 1"),
        ({"sizes": 3}, "sequence of integers"),
        ({"n_samples": 5}, "at least N = 6"),
        ({"n_samples": [50, 50]}, "a number or"),
        ({"n_samples": 50, "orthogonal": True}, "is for covariances"),
        ({"weights": [-1] + [1] * 7}, r"weights\[0\]"),
        ({"matrices": [np.eye(2), -np.eye(2)]}, r"matrices\[1\]"),
        ({"matrices": [[[1j, np.nan], [0, 1]]], "orthogonal": True}, r"matrices\[0, 0, 1\]"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        block_diagonalize(**{"matrices": noisy(False)[0]} | options)


def test_running_out_of_steps_warns():
    with pytest.warns(jaxjd.ConvergenceWarning, match="max_steps"):
        assert block_diagonalize(noisy(False)[0], max_steps=1).status == Status.MAX_STEPS


@pytest.mark.thorough
@pytest.mark.usefixtures("x64_off")
def test_a_traced_batch_finds_the_same_blocks_and_a_bad_element_spoils_only_itself():
    sets = np.array([noisy(True, sizes)[0] for sizes in [(3, 2, 1), (4, 2), (6,), (6,)]])
    sets[1] *= 1e-26
    sets[2] = regular(*GROUPS["S3"][0])[[0, 1] * 4]
    expected, sets[3, 0, 0, 0] = block_diagonalize(sets[:3], orthogonal=True), np.nan
    found = jax.jit(block_diagonalize, static_argnames="orthogonal")(sets, orthogonal=True)
    assert found.status.tolist() == [0, 0, 0, Status.NOT_FINITE]
    assert_array_equal(found.labels, [*expected.labels, [-1] * 6])
    assert_allclose(found.diagonalizer[:2], expected.diagonalizer[:2], atol=1e-3)
    assert np.isnan(found.mixing[3]).all() and np.isfinite(jaxjd.fill_failed(found).mixing).all()


@pytest.mark.thorough
@FORMS
def test_gradients_match_differences_of_eager_calls(orthogonal):
    """The orthogonal set is complex and not Hermitian. The other has a bad batch element."""
    rng, matrices = np.random.default_rng(1), noisy(orthogonal, complex_=orthogonal)[0]
    weights, probe = rng.uniform(1, 2, 8), rng.normal(size=(6, 6))
    change, shift = normal(rng, matrices.shape, orthogonal), rng.normal(size=8)
    change = change if orthogonal else matrices @ (change + change.mT) @ matrices / 100
    options = {"orthogonal": True} if orthogonal else {"n_samples": 5000}

    def score(matrices, weights):
        blocks = block_diagonalize(matrices, sizes=(2, 3, 1), weights=weights, tol=1e-11, **options)
        projector = blocks.mixing[..., :2] @ blocks.diagonalizer[..., :2, :]
        scores = 100 * blocks.loss + (probe * (projector + blocks.diagonalizer)).real.sum((-2, -1))
        return jnp.where(blocks.converged, scores, 0).sum()

    given = matrices if orthogonal else np.stack([matrices, -matrices])
    value, slopes = jax.jit(jax.value_and_grad(score, (0, 1)))(given, weights)
    assert_allclose(value, score(matrices, weights), rtol=1e-6)
    assert orthogonal or not np.any(slopes[0][1])
    for slope, (first, second) in [
        (np.sum(slopes[0] * change).real, (1e-4 * change, 0)),
        (slopes[1] @ shift, (0, 1e-4 * shift)),
    ]:
        ends = [score(matrices + sign * first, weights + sign * second) for sign in (1, -1)]
        assert_allclose(slope, (ends[0] - ends[1]) / 2e-4, rtol=1e-3)


def grouped_covariances():
    rng = np.random.default_rng(0)
    groups = [rng.normal(size=(8, size, size)) @ rng.normal(size=(8, size, 200)) for size in (3, 2)]
    trials = rng.normal(size=(5, 5)) @ np.concatenate(groups, 1)
    return trials @ trials.mT / 200


def test_there_is_no_p_value_for_weights_that_the_test_does_not_hold_for():
    weights = [np.full(8, 3.0), np.arange(8) % 4 > 0, np.arange(1, 9)]
    result = jaxjd.block_diagonalize(
        grouped_covariances(), sizes=(3, 2), n_samples=200, weights=np.array(weights, float)
    )
    assert np.isnan(result.p_value).tolist() == [False, False, True]


def test_tol_holds_within_the_blocks_too():
    matrices = grouped_covariances()
    rows = np.asarray(jaxjd.block_diagonalize(matrices, sizes=(3, 2), tol=1e-13).diagonalizer)[:3]
    block = rows @ matrices @ rows.T
    gradient = np.mean(block / np.linalg.diagonal(block)[:, :, None], 0)
    assert np.abs(gradient - np.eye(3)).max() < 1e-10

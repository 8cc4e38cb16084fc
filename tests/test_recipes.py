"""The functions of docs/recipes.md, against true factors, NumPy, SciPy and MNE.

Every call of `joint_eig` here has the shape of the page's examples, (3, 4, 4).
"""

import jax
import mne
import numpy as np
import pytest
from mne.decoding import SPoC
from scipy import linalg

import jaxjd
from benchmarks.recipes import RATE, alternating_least_squares, cp_residual, mne_ssd, recipes

#: The error of an exact problem, with room for the condition numbers of random factors.
TOLERANCES = {"f8": 1e-9, "f4": 2e-4}


@pytest.fixture(params=["f8", "f4", "f8 with x64 off"])
def precision(request):
    """The type of the input, and the error that its results may have."""
    with jax.enable_x64(request.param == "f8"):
        yield request.param[:2], TOLERANCES["f8" if request.param == "f8" else "f4"]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def draw(rng, *shape, complex_=False):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if complex_ else 0)


def cast(array, dtype):
    return array.astype(np.promote_types(dtype, "c8") if np.iscomplexobj(array) else dtype)


def composed(factors):
    return np.einsum("ir,jr,kr->ijk", *factors)


def worst_angle(truth, found):
    """Return the largest angle, in radians, from a true column to the nearest that was found."""
    truth, found = np.asarray(truth, complex), np.asarray(found, complex)
    return max(
        min(linalg.subspace_angles(one[:, None], other[:, None])[0] for other in found.T)
        for one in truth.T
    )


@pytest.mark.thorough
class TestCP:
    @pytest.mark.parametrize("complex_", [False, True])
    @pytest.mark.parametrize("unit", [1, 1e-26, 1e12])
    def test_finds_more_factors_than_slices(self, rng, precision, unit, complex_):
        dtype, tolerance = precision
        factors = [draw(rng, length, 4, complex_=complex_) for length in (9, 6, 3)]
        found = recipes.cp(cast(unit * composed(factors), dtype), 4)
        assert all(np.iscomplexobj(one) == complex_ for one in found)
        assert max(map(worst_angle, factors, found)) < tolerance
        assert cp_residual(composed(factors), [found[0] / unit, *found[1:]]) < tolerance

    def test_takes_singular_slices_and_integers(self, rng):
        third = np.array([[1, 0, 0, 1], [0, 1, 0, 1], [0, 0, 1, 0]])
        factors = [rng.integers(9, size=(8, 4)), rng.integers(9, size=(7, 4)), third]
        found = recipes.cp(composed(factors).astype("u2"), 4)
        assert max(map(worst_angle, factors, found)) < TOLERANCES["f8"]

    def test_a_noisy_fit_is_near_the_optimum(self, rng, precision):
        factors = [draw(rng, length, 4) for length in (20, 15, 3)]
        tensor = composed(factors) + 0.05 * draw(rng, 20, 15, 3)
        least = cp_residual(tensor, alternating_least_squares(tensor, factors))
        assert cp_residual(tensor, recipes.cp(tensor.astype(precision[0]), 4)) < 1.2 * least

    def test_a_conjugate_pair_needs_complex_input(self, rng, precision):
        dtype, tolerance = precision
        pairing = linalg.block_diag(np.eye(2), [[1, 1], [1j, -1j]])
        factors = [draw(rng, length, 4) @ pairing for length in (9, 6, 3)]
        tensor = composed(factors).real
        found = recipes.cp(cast(tensor + 0j, dtype), 4)
        assert max(map(worst_angle, factors, found)) < tolerance

        real = recipes.cp(cast(tensor, dtype), 4)
        assert all(np.isrealobj(one) for one in real) and 0.01 < cp_residual(tensor, real) < 1
        for truth, one in zip(factors[1:], real[1:], strict=True):
            assert worst_angle(truth[:, :2], one) < tolerance

    @pytest.mark.parametrize("size", [4, 7])
    def test_a_complex_symmetric_set(self, rng, precision, size):
        dtype, tolerance = precision
        mixing = draw(rng, size, 4, complex_=True)
        matrices = mixing * draw(rng, 3, 1, 4, complex_=True) @ mixing.T
        filters, transformed = recipes.diagonalize_symmetric(cast(matrices, dtype), 4)
        assert worst_angle(np.eye(4), filters @ mixing) < tolerance
        diagonals = np.einsum("in,knm,im->ki", filters, matrices, filters)
        assert abs(transformed - diagonals[:, None] * np.eye(4)).max() < (
            tolerance * abs(diagonals).max()
        )


@pytest.mark.parametrize(("shape", "rank"), [((9, 3, 9), 4), ((3, 3, 9), 4), ((9, 6, 3), 3)])
def test_cp_refuses_a_rank_that_the_slices_lack(rng, precision, shape, rank):
    tensor = composed([draw(rng, length, rank) for length in shape])
    with pytest.raises(ValueError, match="lower the rank"):
        recipes.cp(tensor.astype(precision[0]), 4)


def test_a_joint_svd_refuses_too_high_a_rank_and_complex_input():
    for matrices in np.ones((2, 9, 3)), np.ones((2, 9, 4), complex):
        with pytest.raises(ValueError, match="must be real, with at least"):
            recipes.joint_svd(matrices, 4)


@pytest.mark.parametrize("shape", [(7, 4), (4, 7)])
def test_the_joint_svd_of_one_matrix_is_its_svd(rng, precision, shape):
    dtype, tolerance = precision
    matrix = draw(rng, *shape)
    left, diagonals, right = recipes.joint_svd(matrix[None].astype(dtype), 4)
    expected = np.linalg.svd(matrix, full_matrices=False)
    np.testing.assert_allclose(abs(diagonals[0]), expected.S, rtol=tolerance)
    np.testing.assert_allclose(abs(left.T @ expected.U), np.eye(4), atol=tolerance)
    np.testing.assert_allclose(abs(expected.Vh @ right), np.eye(4), atol=tolerance)


DIAGONALS = {
    "a mean of zero": [[1, 2, 3, 4], [2, -3, 1, -1], [-3, 1, -4, -3]],
    "equal strengths": [[1, 2, 3, -3], [2, 3, 1, 1], [3, 1, 2, 2]],
    "repeated components": [[1, 1, -1, 2], [2, 2, -2, 1], [3, 3, -3, 1]],
    "too low a rank": [[1, 2, 0, 0], [2, -1, 0, 0], [3, 1, 0, 0]],
    "tiny units": 1e-26 * np.array([[1, 2, 3, 4], [4, 1, 2, 3], [2, 4, 1, 1]]),
}


@pytest.mark.parametrize("name", DIAGONALS)
def test_a_joint_svd_rebuilds_an_exact_set(rng, precision, name):
    dtype, tolerance = precision
    left, right = (np.linalg.qr(draw(rng, length, 4)).Q for length in (9, 6))
    matrices = left * np.array(DIAGONALS[name])[:, None] @ right.T
    left, diagonals, right = recipes.joint_svd(matrices.astype(dtype), 4)
    rebuilt = left * diagonals[:, None] @ right.T
    np.testing.assert_allclose(rebuilt, matrices, atol=tolerance * abs(matrices).max())
    np.testing.assert_allclose([left.T @ left, right.T @ right], [np.eye(4)] * 2, atol=tolerance)


def test_a_noisy_joint_svd_is_stationary_and_near_the_truth(rng, precision):
    left, right = np.linalg.qr(draw(rng, 2, 4, 4)).Q
    matrices = left * np.array(DIAGONALS["a mean of zero"])[:, None] @ right.T
    matrices += 0.1 * draw(rng, 3, 4, 4)
    found, diagonals, other = recipes.joint_svd(matrices.astype(precision[0]), 4)
    assert worst_angle(left, found) < 0.1 and worst_angle(right, other) < 0.1
    # At a maximum of the squared diagonals, no rotation of either side changes them.
    for stack in (core := found.T @ matrices @ other), core.mT:
        slope = np.sum(stack * diagonals[:, None], 0)
        assert abs(slope - slope.T).max() < 1e-4 * abs(slope).max()


@pytest.mark.parametrize("complex_", [False, True])
def test_tall_factors_give_the_result_of_n_components(rng, precision, complex_):
    mixing = draw(rng, 30, 4, complex_=complex_)
    factors = [
        mixing * rng.lognormal(size=4) @ draw(rng, 4, width) + 0.1 * draw(rng, 30, width)
        for width in (6, 9, 12)
    ]
    filters, patterns = recipes.diagonalize_tall([cast(one, precision[0]) for one in factors], 4)
    expected = jaxjd.diagonalize([one @ one.conj().T for one in factors], n_components=4)
    overlap = abs(filters @ np.asarray(expected.mixing))
    np.testing.assert_allclose([overlap, filters @ patterns], [np.eye(4)] * 2, atol=2e-4)
    assert worst_angle(expected.mixing, patterns) < 2e-4


def test_narrow_factors_need_least_squares(rng, precision):
    mixing = draw(rng, 30, 4)
    factors = [np.delete(mixing * rng.uniform(1, 2, 4), index, 1) for index in range(4)]
    factors = np.array(factors, precision[0])
    with pytest.raises(ValueError, match="positive definite"):
        recipes.diagonalize_tall(factors, 4)
    patterns = recipes.diagonalize_tall(factors, 4, criterion="least_squares")[1]
    assert worst_angle(mixing, patterns) < precision[1]


def modulated(rng):
    """Return a mixing, the powers (4, 40) of its sources, and their epochs."""
    mixing, powers = draw(rng, 4, 4), rng.uniform(0.2, 2, (40, 4))
    return mixing, powers.T, mixing @ (np.sqrt(powers)[..., None] * draw(rng, 40, 4, 500))


def test_pooled_spoc_has_the_filters_of_mne(rng, precision):
    _, powers, epochs = modulated(rng)
    with mne.use_log_level("error"):
        expected = SPoC().fit(epochs, powers[0])
    covariances = (epochs @ epochs.mT).astype(precision[0])
    filters, patterns, _ = recipes.spoc(covariances, powers[0], pooled=True)
    assert worst_angle(expected.filters_.T, filters.T) < 1e-3
    assert worst_angle(expected.patterns_.T, patterns) < 1e-3


@pytest.mark.parametrize("pooled", [False, True])
def test_spoc_finds_the_source_of_each_target_in_dependent_channels(rng, precision, pooled):
    mixing, powers, epochs = modulated(rng)
    spread = 1e-13 * draw(rng, 6, 4)
    covariances = (spread @ epochs @ epochs.mT @ spread.T).astype(precision[0])
    _, patterns, correlations = recipes.spoc(
        covariances, powers * [[1], [-1], [1e6], [1]], pooled, n_components=4
    )
    best = abs(correlations).argmax(1)
    np.testing.assert_allclose(correlations[range(4), best], [1, -1, 1, 1], atol=0.03)
    for truth, found in zip((spread @ mixing).T, patterns[:, best].T, strict=True):
        assert worst_angle(truth[:, None], found[:, None]) < 0.1


def rhythms(rng):
    """Return a mixing, and a recording whose first two sources have rhythms at 10 and 21 Hz."""
    mixing, sources = draw(rng, 4, 4), draw(rng, 8000, 4)
    sources[:, :2] += np.sin(2 * np.pi * np.arange(8000)[:, None] / RATE * [10, 21])
    return mixing, sources @ mixing.T


def test_ssd_of_one_band_is_that_of_mne(rng, precision):
    """The two pad the ends of the recording differently, so they agree only roughly."""
    recording = rhythms(rng)[1]
    with mne.use_log_level("error"):
        expected = mne_ssd(recording.T, (8, 12))
    filters, _, ratios = recipes.ssd(recording.astype(precision[0]), RATE, [(8, 12)])
    np.testing.assert_allclose(np.sort(ratios[0])[::-1], expected.evals_, rtol=0.03)
    assert worst_angle(expected.filters_[:1].T, filters[[ratios.argmax()]].T) < 0.01


def test_ssd_finds_the_rhythm_of_each_band_in_integers(rng, precision):
    mixing, recording = rhythms(rng)
    integers = (30_000 + 20_000 * recording / abs(recording).max()).astype("u2")
    _, patterns, ratios = recipes.ssd(integers, RATE, [(8, 12), (18, 24)])
    for truth, best in zip(mixing.T, ratios.argmax(1), strict=False):
        assert worst_angle(truth[:, None], patterns[:, [best]]) < 0.1


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("unit", [1, 1e-26])
def test_match_undoes_order_scale_and_phase(rng, precision, unit, complex_):
    earlier, order = draw(rng, 8, 5, complex_=complex_), [3, 0, 4, 1]
    later = earlier[:, order] * draw(rng, 4, complex_=complex_)
    old, new, cosines = recipes.match(*(cast(unit * one, precision[0]) for one in (earlier, later)))
    assert old.tolist() == [0, 1, 3, 4] and new.tolist() == [1, 3, 0, 2]
    factors = later[:, new] * np.sign(cosines) / earlier[:, old]
    np.testing.assert_allclose(np.angle(factors), 0, atol=1e-5)
    np.testing.assert_allclose(abs(cosines), 1, atol=1e-5)

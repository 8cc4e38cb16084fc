"""The pictures show the numbers that they are given."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.cluster.hierarchy import leaves_list

import jaxjd
from jaxjd import bayes, plot, separation
from tests.block_sets import rotated_blocks
from tests.sets import exact_set, noisy_set
from tests.signals import mixture

plt.switch_backend("agg")


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_matrices_shows_both_stages(ax):
    matrices = exact_set(0)[0]
    assert plot.matrices(matrices, jaxjd.diagonalize(matrices), max_matrices=2, ax=ax) is ax
    before, _, after, _ = (image.get_array() for image in ax.images)
    assert_allclose(before, matrices[0] / np.abs(matrices[0]).max())
    assert_allclose(after, np.diag(np.diag(after)), atol=1e-9)


def test_sources_have_a_lane_each_and_a_time_axis(ax):
    plot.sources([[0, 5], [1, 5], [-1, 5]], sample_rate=2, labels=["a", "b"], ax=ax)
    assert_allclose(ax.lines[0].get_xydata(), [[0, 0], [0.5, 0.48], [1, -0.48]])
    assert_allclose(ax.lines[1].get_ydata(), -1)


def test_intervals_and_traces_show_the_draws(ax):
    draws = np.linspace(0, 1, 202).reshape(2, 101, 1) * [1, 2]
    mean, ones = {"x": draws.mean((0, 1))}, {"x": np.ones(2)}
    posterior = bayes.Posterior({"x": draws}, mean, mean, ones, ones, np.zeros((2, 101)), 0, {})
    plot.intervals(posterior, "x", probability=0.5, truth=[0, 1], ax=ax)
    assert_allclose(ax.collections[0].get_segments()[1], [[1, 0.5], [1, 1.5]])
    assert_allclose(plot.traces(posterior, "x").lines[3].get_ydata(), draws[1, :, 1])


def test_bic_is_sorted_and_marked(ax):
    plot.bic(bayes.Selection(2, np.array([9.0, 5, 4]), np.array([3, 1, 2]), None), ax=ax)
    assert_allclose(ax.lines[0].get_xydata(), [[1, 1], [2, 0], [3, 5]])
    assert ax.lines[1].get_xdata()[0] == 2


def test_a_bootstrap_has_intervals_and_a_box_for_each_source(ax):
    result = separation.bootstrap(jax.random.key(0), mixture()[0], num_draws=20)
    lower, upper = np.quantile(result.mixing[:, 0, 1], [0.025, 0.975])
    segments = plot.intervals(result, "mixing", ax=ax).collections[0].get_segments()
    assert_allclose(segments[1], [[1, lower], [1, upper]])
    boxes = plot.stability(result)
    assert len(boxes.get_xticks()) == 3 and 0.9 < boxes.dataLim.y0 < result.stability.min()


def test_a_jackknife_has_intervals_unless_it_is_a_batch(ax):
    result = jaxjd.jackknife(noisy_set(0))
    ends = result.summary()["mixing"]
    segments = plot.intervals(result, "mixing", ax=ax).collections[0].get_segments()
    assert_allclose(segments[1], [[1, ends["lower"][0, 1]], [1, ends["upper"][0, 1]]])
    with pytest.raises(ValueError, match="batch axes"):
        plot.intervals(jax.tree.map(lambda leaf: leaf[None], result), "mixing", ax=ax)


def test_couplings_draws_each_merge_at_its_height_and_colours_the_blocks(ax):
    matrices = rotated_blocks(np.random.default_rng(0), (3, 2, 1), 5, 0.01)[0]
    blocks = jaxjd.block_diagonalize(matrices, orthogonal=True)
    assert plot.couplings(blocks, ax=ax) is ax
    assert_allclose([line.get_ydata()[1] for line in ax.lines], 10 ** -blocks.linkage[:, 2])
    assert [int(tick.get_text()) for tick in ax.get_xticklabels()] == list(
        leaves_list(blocks.linkage)
    )
    assert sorted(line.get_color() for line in ax.lines) == ["0.6", "0.6", "C0", "C0", "C1"]
    assert not plot.couplings(jaxjd.block_diagonalize([[[1]]])).lines
    with pytest.raises(ValueError, match="batch axes"):
        plot.couplings(jax.tree.map(lambda field: np.asarray(field)[None], blocks))

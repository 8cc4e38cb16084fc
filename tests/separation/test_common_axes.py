"""The robust test of common axes."""

import jax
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from sklearn.datasets import load_iris

from benchmarks.common_axes import DESIGNS
from jaxjd import separation
from jaxjd.estimators import CommonPCA

pytestmark = pytest.mark.usefixtures("x64_off")
FLOWERS, SPECIES = load_iris(return_X_y=True)


@pytest.mark.parametrize(
    "name",
    [
        "multivariate t, 5 degrees of freedom",
        "500 normal, 50 t(5) and 200 t(8) samples",
        "independent t(5) components across the axes",
    ],
)
def test_it_holds_its_level_under_heavy_tails(name):
    """The margin is three standard errors of 300 data sets."""
    p_values = DESIGNS[name].p_values("robust", 300)
    assert abs(np.mean(p_values < 0.05) - 0.05) < 0.038
    assert scipy.stats.kstest(p_values, "uniform").pvalue > 1e-3


def test_it_agrees_with_flurys_on_large_normal_groups():
    design = DESIGNS["normal"]._replace(sizes=(5000, 4000, 3000), angle=0.02)
    assert_allclose(design.p_values("robust", 10), design.p_values("flury", 10), atol=0.05)


def test_the_estimator_gives_the_same_and_the_axes_stay():
    found = separation.cpc(FLOWERS, SPECIES, test="robust")
    model = CommonPCA(test="robust").fit(FLOWERS, SPECIES)
    assert_allclose([model.statistic_, model.df_, model.p_value_], found[2:5], rtol=1e-5)
    assert model.p_value_ == pytest.approx(scipy.stats.chi2.sf(model.statistic_, model.df_))
    assert_allclose(found.components, separation.cpc(FLOWERS, SPECIES).components)
    assert separation.cpc(FLOWERS[:, :1], SPECIES, test="robust").p_value == 1
    with pytest.raises(ValueError, match="test must be one of 'flury', 'robust'"):
        CommonPCA(test="t").fit(FLOWERS, SPECIES)


@pytest.mark.thorough
def test_it_is_the_same_under_jit_in_any_unit():
    expected = separation.cpc(FLOWERS, SPECIES, test="robust")[2:5]
    test = jax.jit(lambda data, labels: separation.cpc(data, labels, test="robust", n_classes=3))
    for unit in (1, 1e-26, 1e12):
        assert_allclose(test(unit * FLOWERS, SPECIES)[2:5], expected, rtol=1e-3)

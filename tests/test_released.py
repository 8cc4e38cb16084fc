"""Programs and files from each release keep working. `released/` has a folder for each."""

import importlib
import inspect
import json
import pickle
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

pytestmark = [
    pytest.mark.parametrize(
        "release",
        sorted((Path(__file__).parent / "released").iterdir()),
        ids=lambda path: path.name,
    ),
    pytest.mark.filterwarnings("ignore:Trying to unpickle estimator"),
    pytest.mark.usefixtures("x64_off"),
]


def without_address(default):
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(default))


def stored(release):
    return pickle.loads((release / "objects.pickle").read_bytes())


def test_every_signature_still_holds(release):
    for name, released in json.loads((release / "signatures.json").read_text()).items():
        module_name, _, attribute = name.rpartition(".")
        module = importlib.import_module(module_name)
        assert attribute in module.__all__, name
        if not released:
            continue
        parameters = inspect.signature(getattr(module, attribute)).parameters.values()
        today = [[one.name, one.kind.name, without_address(one.default)] for one in parameters]
        positional = [one for one in released if "POSITIONAL" in one[1]]
        assert today[: len(positional)] == positional, name
        assert all(one in today for one in released), name
        required = repr(inspect.Parameter.empty)
        added = [one for one in today if one not in released and not one[1].startswith("VAR")]
        assert all(default != required for *_, default in added), name


def test_stored_results_open_whole(release):
    results = stored(release)["results"]
    for name, result in results.items():
        leaves, structure = jax.tree.flatten(result)
        assert leaves and all(np.isfinite(leaf).all() for leaf in leaves), name
        assert repr(jax.tree.unflatten(structure, leaves)), name
    assert results["solution"].converged and results["mode"].converged
    for name in ("posterior", "subspace", "separate"):
        assert "rhat" in repr(results[name].summary())
        assert results[name].to_arviz().posterior


def test_stored_estimators_give_their_output_and_fit_again(release):
    for model, data, output in stored(release)["estimators"]:
        assert_allclose(model.transform(data), output, atol=1e-12)
        assert model.get_params() == clone(model).get_params()
        assert type(model).__name__ in repr(model)
        assert model.fit_transform(data, np.arange(len(data)) % 2).shape == output.shape

"""What the package imports, and what it offers."""

import ast
import builtins
import doctest
import graphlib
import inspect
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple, get_type_hints

from blackjax.base import SamplingAlgorithm
from numpydoc.validate import validate

import jaxjd
from jaxjd._native import build

PACKAGE = Path(jaxjd.__file__).parent

WITHOUT_EXTRAS = """
import sys
for name in ("sklearn", "matplotlib", "arviz", "mne", "numpyro"):
    sys.modules[name] = None
import jax, jaxjd
jaxjd.mcmc.update_matrix_bmf
assert not {"blackjax", "optax", "jaxjd.bayes"} & set(sys.modules)
from jaxjd import *
assert not jax.config.jax_enable_x64
for extra, use in {
    "sklearn": lambda: jaxjd.estimators,
    "mne": lambda: jaxjd.mne,
    "numpyro": lambda: jaxjd.numpyro,
    "plot": lambda: plot.sources([[0.0], [1.0]]),
    "arviz": lambda: bayes.Posterior.to_arviz(None),
}.items():
    try:
        use()
    except ImportError as error:
        assert f"jaxjd[{extra}]" in str(error), error
    else:
        raise SystemExit(f"{extra} was not missed")
"""


def test_imports_are_lazy_and_a_missing_extra_is_named():
    subprocess.run([sys.executable, "-c", WITHOUT_EXTRAS], check=True, cwd=PACKAGE.parent)


#: A module may import from its own layer and from earlier ones.
LAYERS = [
    ["_numerics", "_parallel", "_solution"],
    ["_arguments"],
    ["_summary", "_progress", "_failures", "_mne_private"],
    ["_arrays"],
    ["_solvers.contracts", "_solvers.stopping_rule", "random", "stats"],
    ["_solvers.iterations", "_solvers.driver", "_solvers.problems", "mcmc"],
    ["_solvers.pipeline"],
    ["_native"],
    ["_solvers", "kernels", "metrics", "simulate", "_config"],
    ["_recordings", "_jackknife", "_blocks"],
    ["separation", "subspace", "optim", "compat"],
    ["bayes"],
    ["estimators", "plot", "numpyro"],
    ["mne"],
    [""],
]


def layer_of(module):
    inner = module.removeprefix("jaxjd").removeprefix(".")
    return next(
        index
        for index, names in enumerate(LAYERS)
        if any(f"{inner}.".startswith(f"{name}.") for name in names)
    )


def test_imports_run_one_way():
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {
        name: {
            inner if (inner := f"{node.module}.{alias.name}") in paths else node.module
            for node in ast.parse(path.read_text(encoding="utf-8")).body
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxjd")
            for alias in node.names
        }
        for name, path in paths.items()
    }
    graphlib.TopologicalSorter(graph).prepare()
    for name, imported in graph.items():
        assert all(layer_of(other) <= layer_of(name) for other in imported), name
        if not name.startswith("jaxjd.separation"):
            assert not any(other.startswith("jaxjd.separation._") for other in imported), name


def test_only_one_module_asks_jax_for_an_svd():
    """Each of these calls can hang jaxlib 0.9.2 in a batch, which `linalg.svd` avoids."""
    call = re.compile(r"\b(?:xp|jnp|lax|scipy)\.linalg\.(?:svd|pinv|lstsq|matrix_rank|cond)")
    found = [
        (path.name, name)
        for path in PACKAGE.rglob("*.py")
        for name in call.findall(path.read_text(encoding="utf-8"))
    ]
    assert set(found) == {("linalg.py", "lax.linalg.svd")}


#: A file of C++ may include from its own folder and from earlier ones.
FOLDERS = ["base", "runtime", "linalg", "problems", "iterations", "joint_eig", "pipeline", "ffi"]


def test_includes_run_one_way():
    for path in build.engine_sources():
        included = re.findall(r'#include "(?!xla/)([^/"]*)', path.read_text(encoding="utf-8"))
        assert set(included) <= set(FOLDERS[: FOLDERS.index(path.parent.name) + 1]), path


def test_every_file_of_the_engine_is_in_the_name_of_its_library(tmp_path, monkeypatch):
    monkeypatch.setattr(build, "SOURCES", shutil.copytree(build.SOURCES, tmp_path / "src"))
    names = {build.Target.here().library_name("baseline")}
    paths = [path for folder in FOLDERS for path in (build.SOURCES / folder).iterdir()]
    for path in [*paths, build.SOURCES / "base" / "new" / "added.h"]:
        path.parent.mkdir(exist_ok=True)
        path.write_text(f"// {path.name}")
        names.add(build.Target.here().library_name("baseline"))
    assert len(names) == len(paths) + 2 > 50


def public_names():
    """Return every public function, class and method, by its dotted name."""
    members = [getattr(jaxjd, name) for name in [*jaxjd.__all__, "estimators", "mne", "numpyro"]]
    members += [getattr(jaxjd.stats, name) for name in jaxjd.stats.__all__]
    named = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in [jaxjd, *filter(inspect.ismodule, members)]
        for name in module.__all__
    }
    methods = {
        f"{owner}.{name}": method
        for owner, kind in named.items()
        if inspect.isclass(kind)
        for name, method in inspect.getmembers(kind, inspect.isfunction)
        if name[0] != "_" and inspect.unwrap(method).__module__.startswith("jaxjd")
    }
    return {name: one for name, one in named.items() if not inspect.ismodule(one)} | methods


def docstring_faults(name, member):
    # The summary starts on the first line, and neither more prose nor "See Also" is required.
    waived = {"GL01", "GL02", "ES01", "SA01", "EX01"}
    fields = getattr(member, "_fields", None) or getattr(member, "__dataclass_fields__", None)
    faults = []
    if inspect.isclass(member):
        # Python generates a `__doc__` for records, so the source is asked.
        written = ast.get_docstring(ast.parse(inspect.getsource(member)).body[0])
        faults += [] if written else ["no docstring"]
        if fields or member is jaxjd.Status:
            waived.add("PR01")
            described = "".join(base.__doc__ or "" for base in member.__mro__)
            listed = re.findall(r"\w+", " ".join(re.findall(r"^ *([\w, ]+) : ", described, re.M)))
            faults += [f"{field} is not described" for field in fields or () if field not in listed]
    return faults + [text for code, text in validate(name)["errors"] if code not in waived]


def test_the_annotations_of_the_kernels_resolve():
    kernels = [name for name in jaxjd.mcmc.__all__ if name.islower() and "update" not in name]
    returned = {get_type_hints(getattr(jaxjd.mcmc, name))["return"] for name in kernels}
    assert returned == {SamplingAlgorithm}


def test_every_public_name_has_a_full_docstring():
    faults = {name: docstring_faults(name, member) for name, member in public_names().items()}
    assert {name: found for name, found in faults.items() if found} == {}


class Undescribed(NamedTuple):
    value: int


def test_a_generated_docstring_does_not_count():
    assert Undescribed.__doc__
    assert "no docstring" in docstring_faults(f"{__name__}.Undescribed", Undescribed)


def test_the_overview_lists_every_public_name():
    overview = (PACKAGE.parent / "docs" / "api.md").read_text(encoding="utf-8")
    rows = dict(re.findall(r"^\| `([\w.]+)` \|(.*)", overview, re.M))
    for dotted in public_names():
        module, _, name = dotted.rpartition(".")
        assert module.split(".")[-1][0].isupper() or f"`{name}`" in rows[module], dotted


def unbound_names(docstring):
    """Return the names that the examples of a docstring use, but neither import nor define."""
    source = "".join(example.source for example in doctest.DocTestParser().get_examples(docstring))
    used, bound = set(), set(dir(builtins))
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Name):
            (used if isinstance(node.ctx, ast.Load) else bound).add(node.id)
        elif isinstance(node, ast.alias):
            bound.add(node.asname or node.name.partition(".")[0])
        elif isinstance(node, ast.arg | ast.FunctionDef):
            bound.add(node.arg if isinstance(node, ast.arg) else node.name)
    return used - bound


def test_every_example_imports_what_it_uses():
    """A doctest sees the names of its module, but a user who pastes it does not."""
    members = public_names() | {name: getattr(jaxjd, name) for name in jaxjd.__all__}
    unbound = {name: unbound_names(member.__doc__ or "") for name, member in members.items()}
    assert {name: names for name, names in unbound.items() if names} == {}
    assert unbound_names(">>> import numpy as np\n>>> sobi(np.eye(2))") == {"sobi"}

"""What the package imports, and what it offers."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import jaxjd

PACKAGE = Path(jaxjd.__file__).parent

WITHOUT_EXTRAS = """
import sys
for name in ("sklearn", "matplotlib", "arviz"):
    sys.modules[name] = None
import jax, jaxjd
assert not {"blackjax", "optax", "jaxjd.bayes"} & set(sys.modules)
from jaxjd import *
assert not jax.config.jax_enable_x64
for extra, use in {
    "sklearn": lambda: jaxjd.estimators,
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
    ["_solvers.contracts", "random"],
    ["_solvers.iterations", "_solvers.problems", "mcmc"],
    ["_solvers.pipeline", "_solvers.cpu"],
    ["_solvers", "kernels", "metrics", "simulate", "_config"],
    ["separation", "subspace", "optim", "compat"],
    ["bayes"],
    ["estimators", "plot"],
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


def test_every_public_name_is_documented():
    reference = (PACKAGE.parent / "docs" / "api.md").read_text(encoding="utf-8")
    members = [getattr(jaxjd, name) for name in [*jaxjd.__all__, "estimators"]]
    for module in [jaxjd, *(member for member in members if hasattr(member, "__all__"))]:
        for name in module.__all__:
            assert getattr(module, name).__doc__, name
            assert f"`{name}`" in reference or f"`jaxjd.{name}`" in reference, name

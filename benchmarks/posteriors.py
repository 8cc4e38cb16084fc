"""What the functions of `bayes` cost in float32, each in a new process.

Run `python -m benchmarks.posteriors [first] [chains] [mixing] [threads]`.
"""

import tempfile

from benchmarks.recordings import in_new_process
from benchmarks.timing import header, main, recording, row

PRELUDE = """
import os, resource, time, warnings, jax, numpy as np
from sklearn import datasets
from jaxjd import bayes
warnings.simplefilter("ignore")
key, rng = jax.random.key(0), np.random.default_rng(0)
def by_class(data, labels):
    return np.array([np.cov(data[labels == label].T) for label in np.unique(labels)])
def seconds(call):
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result
iris = by_class(*datasets.load_iris(return_X_y=True))
axes = np.linalg.qr(rng.normal(size=(5, 5)))[0]
matrices = axes * rng.normal(size=(20, 1, 5)) @ axes.T + 0.1 * rng.normal(size=(20, 5, 5))
snapshots = 3 * rng.normal(size=(10, 2)) @ np.eye(2, 8) + rng.normal(size=(10, 8))
signals = np.sin(np.outer(np.arange(2000), [0.1, 1])) @ rng.normal(size=(2, 4))
signals += 0.1 * rng.normal(size=signals.shape)
"""
SMALL_CALLS = {
    "diagonalize": "matrices",
    "select_n_components": "matrices",
    "common_components": "iris, 50",
    "subspace": "snapshots, np.eye(8, 2), concentration=5, noise_variance=1",
    "separate": "signals, 2",
}
CACHE = """
jax.config.update("jax_compilation_cache_dir", {!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
"""
EEG_GROUPS = """
parts = np.split(np.load(os.environ["JAXJD_DATA_DIR"] + "/eeg.npy").astype(float), 4)
groups, counts = np.array([np.cov(part.T) for part in parts]), 1000
"""
DIGIT_GROUPS = """
data, labels = datasets.load_digits(return_X_y=True)
data = data @ np.linalg.eigh(np.cov(data.T))[1][:, -30:]
groups, counts = by_class(data, labels), np.bincount(labels)
"""
MIXING = """
for _ in range(2):
    time_taken, posterior = seconds(lambda: bayes.common_components(key, groups, counts))
worst = lambda pick, values: pick([pick(one) for one in values.values()])
print(time_taken, worst(np.max, posterior.rhat), worst(np.min, posterior.ess))
"""


def warm_and_first(name: str, before: str = "") -> tuple[float, float]:
    call = f"seconds(lambda: bayes.{name}(key, {SMALL_CALLS[name]}))[0]"
    first, *later = in_new_process(f"{before}{PRELUDE}print(*[{call} for _ in range(4)])")
    return sorted(later)[1], first


def first() -> None:
    header("small problem", "first call, s", "with a filled cache, s", "warm call, s")
    for name, arguments in SMALL_CALLS.items():
        warm, cold = warm_and_first(name)
        call = f"print(seconds(lambda: bayes.{name}(key, {arguments}))[0])"
        with tempfile.TemporaryDirectory() as folder:
            program = PRELUDE + CACHE.format(folder) + call
            in_new_process(program, 1)
            (cached,) = in_new_process(program)
        row([f"`bayes.{name}`", f"{cold:.2f}", f"{cached:.2f}", f"{warm:.3f}"])


def chains() -> None:
    header("chains on the iris data", "first call, s", "draws, MB", "peak of the process, MB")
    for count in (512, 1024):
        program = f"""{PRELUDE}
taken, posterior = seconds(lambda: bayes.common_components(key, iris, 50, num_chains={count}))
print(taken, sum(one.nbytes for one in posterior.draws.values()) / 1e6)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)
"""
        taken, *megabytes = in_new_process(program, 1)
        row([count, f"{taken:.1f}", *(f"{size:.0f}" for size in megabytes)])


def mixing() -> None:
    header("`common_components` of", "warm call, s", "largest R-hat", "least ESS", "a second")
    sets = {"10 digits in 30 components": DIGIT_GROUPS}
    if recording("eeg") is not None:
        sets["4 parts of the EEG"] = EEG_GROUPS
    for name, groups in sets.items():
        taken, rhat, ess = in_new_process(PRELUDE + groups + MIXING, 1)
        row([name, f"{taken:.1f}", f"{rhat:.3f}", f"{ess:.0f}", f"{ess / taken:.0f}"])


def threads() -> None:
    header("BLAS threads", "warm `separate`, s")
    for count in (1, 2):
        setting = f"import os; os.environ['OPENBLAS_NUM_THREADS'] = '{count}'"
        row([count, f"{warm_and_first('separate', setting)[0]:.3f}"])


if __name__ == "__main__":
    main(first=first, chains=chains, mixing=mixing, threads=threads)

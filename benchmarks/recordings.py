"""The estimators on recordings: their time in a new process, and their memory.

Run `python -m benchmarks.recordings [csp] [sobi] [memory]`. The first two need the real EEG.
"""

import subprocess
import sys

import numpy as np

from benchmarks import peers
from benchmarks.timing import header, main, ratio, recording, row

EEG = """
import os, time, warnings, numpy as np
warnings.simplefilter("ignore")
eeg = np.load(os.environ["JAXJD_DATA_DIR"] + "/eeg.npy").astype(float)
"""
CROSS_VALIDATIONS = """
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
{imports}
epochs, start = eeg.reshape(120, 128, 32).mT, time.perf_counter()
for count in (80, 90, 100, 110, 120):
    model = make_pipeline({steps}, LinearDiscriminantAnalysis())
    cross_val_score(model, epochs[:count], np.arange(count) % {n_classes}, error_score="raise")
print(time.perf_counter() - start)
"""
CSP = {"imports": "from jaxjd.estimators import CSP", "steps": "CSP(4)"}
PYRIEMANNS_CSP = {
    "imports": "from pyriemann import estimation, spatialfilters",
    "steps": "estimation.Covariances(), spatialfilters.CSP(4)",
}
FIRST_SOBI = """
from jaxjd.estimators import SOBI
start = time.perf_counter()
SOBI().fit_transform(eeg)
print(time.perf_counter() - start)
"""


def in_new_process(program: str, repeats: int = 3) -> np.ndarray:
    """Return the medians of the numbers that a program prints."""
    printed = (subprocess.check_output([sys.executable, "-c", program]) for _ in range(repeats))
    return np.median([np.array(text.split(), float) for text in printed], 0)


def csp() -> None:
    if recording("eeg") is None:
        return
    header("five 5-fold cross-validations", "ours, s", "pyRiemann, s", "speed-up")
    for n_classes in (2, 4):
        (ours,), (theirs,) = (
            in_new_process(EEG + CROSS_VALIDATIONS.format(n_classes=n_classes, **steps), repeats)
            for steps, repeats in [(CSP, 3), (PYRIEMANNS_CSP, 3 if n_classes == 2 else 1)]
        )
        row([f"{n_classes} classes", f"{ours:.2f}", f"{theirs:.2f}", ratio(theirs / ours)])


def sobi() -> None:
    eeg, peer = recording("eeg"), peers.in_r("JADE", "SOBI(t(input), maxiter = 1000)$W")
    if eeg is None or peer is None:
        return
    (ours,), theirs = in_new_process(EEG + FIRST_SOBI), peer(eeg).first_seconds
    header("SOBI on the EEG, first call: ours, s", "R's JADE, s", "speed-up")
    row([f"{ours:.2f}", f"{theirs:.2f}", ratio(theirs / ours)])


MEASURED = """
import resource, time, numpy as np
from jaxjd import estimators, metrics
rng, peak = np.random.default_rng(0), lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
mixing, data = rng.normal(size=({size}, {size})), np.empty(({count}, {size}))
for part in np.split(data, 100):
    noise = rng.gamma(np.geomspace(0.1, 4, {size}), size=(len(part) + 1, {size}))
    part[:] = (noise[1:] + {memory} * np.linspace(-0.7, 0.7, {size}) * noise[:-1]) @ mixing.T
before, start = peak(), time.perf_counter()
model = estimators.{estimator}.fit(data)
print(time.perf_counter() - start, (peak() - before) / 1e3, peak() / 1e3, data.nbytes / 1e6)
print(metrics.md_index(model.components_ @ mixing))
"""


def memory() -> None:
    header("fit", "s", "MB on top", "whole process, MB", "recording, MB", "minimum distance index")
    for estimator, count, size, lagged in [
        ("SOBI()", 1_000_000, 64, 1),
        ("JADE(band=1)", 50_000, 128, 0),
    ]:
        program = MEASURED.format(estimator=estimator, count=count, size=size, memory=lagged)
        seconds, *megabytes, index = in_new_process(program, 1)
        sizes = (f"{size:.0f}" for size in megabytes)
        row([f"`{estimator}`, {count:,} × {size}", f"{seconds:.1f}", *sizes, f"{index:.3f}"])


if __name__ == "__main__":
    main(csp=csp, sobi=sobi, memory=memory)

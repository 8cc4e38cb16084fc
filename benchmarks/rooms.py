"""`separation.convolutive` against pyroomacoustics, in simulated rooms.

Run `python -m benchmarks.rooms [speech] [sounds] [variations] [taper] [first_call]`. All but the
last need the real recordings. Every method goes from samples to samples with the same frames.
"""

import functools
import subprocess
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyroomacoustics as pra
from scipy import fft, linalg, optimize, signal

from benchmarks.timing import header, main, ratio, recording, row, timed
from jaxjd import separation

RATE, PEER_ITERATIONS = 8000, 50
#: BSS Eval forgives a filter of this many taps.
_ALLOWED_TAPS = 512
#: The constants of `convolutive` were chosen in other rooms than those that these seeds draw.
_FIRST_SEED = 100


class Scene(NamedTuple):
    """What is recorded, and how. The room and the places in it are drawn."""

    name: str = "speech"
    n_sources: int = 2
    rt60: float = 0.3
    spare_microphones: int = 0
    spacing: float = 0.08
    noise_db: float = -np.inf
    seconds: float | None = None
    rate: int = RATE

    @property
    def window(self) -> int:
        return 1024 * self.rate // RATE


def dry_sounds(scene: Scene, rng: np.random.Generator) -> np.ndarray:
    """Return tracks of unit variance. Beyond three, they are played backwards and slower."""
    tracks = rng.permutation(recording(scene.name).astype(float), axis=1)
    tracks = (tracks - tracks.mean(0)) / tracks.std(0)
    tracks = np.hstack([tracks, signal.resample_poly(tracks[::-1], 7, 6)[: len(tracks)]])
    tracks = [np.roll(one, rng.integers(len(one))) for one in tracks.T[: scene.n_sources]]
    chosen = np.transpose(tracks)[: scene.seconds and round(scene.seconds * RATE)]
    return signal.resample_poly(chosen, scene.rate, RATE)


def record(scene: Scene, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return what the microphones hear, and each source as the first of them hears it."""
    rng, count = np.random.default_rng(seed), scene.n_sources
    sounds, size = dry_sounds(scene, rng), count + scene.spare_microphones
    walls = rng.uniform([4.5, 4, 2.5], [7, 6, 3.2])
    absorption, order = pra.inverse_sabine(scene.rt60, walls)
    room = pra.ShoeBox(walls, scene.rate, materials=pra.Material(absorption), max_order=order)
    centre = np.append(walls[:2] / 2 + rng.uniform(-0.3, 0.3, 2), 1.3)

    def place(distance: float, angle: float, height: float = 0) -> np.ndarray:
        return centre + np.array([distance * np.cos(angle), distance * np.sin(angle), height])

    radius = scene.spacing / 2 / np.sin(np.pi / size)
    room.add_microphone_array(
        np.transpose([place(radius, 2 * np.pi * n / size) for n in range(size)])
    )
    # A pair of microphones cannot tell front from back, so few sources share a half circle.
    sector = (np.pi if count <= 3 else 2 * np.pi) / count
    for index, sound in enumerate(sounds.T):
        angle = sector * (index + rng.uniform(0.25, 0.75))
        room.add_source(place(rng.uniform(0.9, 1.6), angle, rng.uniform(0, 0.3)), signal=sound)
    images = room.simulate(return_premix=True)[..., : len(sounds)]
    data = images.sum(0).T
    noise = 10 ** (scene.noise_db / 20) * data.std() * rng.normal(size=data.shape)
    return np.ascontiguousarray(data + noise), images[:, 0].T


def sdr(truth: np.ndarray, found: np.ndarray) -> float:
    """Return the mean signal-to-distortion ratio of BSS Eval in dB, for the best pairing."""
    found, length = np.asarray(found, float), fft.next_fast_len(len(truth) + _ALLOWED_TAPS, True)
    spectra, explained = fft.rfft(found.T, length), []
    for own in fft.rfft(truth.T, length):
        lags = fft.irfft(abs(own) ** 2, length)[:_ALLOWED_TAPS]
        crossed = fft.irfft(spectra * own.conj(), length)[:, :_ALLOWED_TAPS].T
        explained.append((linalg.solve_toeplitz(lags, crossed) * crossed).sum(0))
    ratios = 10 * np.log10(explained / ((found**2).sum(0) - explained))
    return float(ratios[optimize.linear_sum_assignment(ratios, maximize=True)].mean())


def ours(data: np.ndarray, scene: Scene) -> np.ndarray:
    return separation.convolutive(data, n_sources=scene.n_sources, window=scene.window).sources


def peer(name: str, data: np.ndarray, scene: Scene, flat: bool = False) -> np.ndarray:
    """Run pyroomacoustics with Hann's taper as in its examples, or with our `flat` one."""
    window, hop, stft = scene.window, scene.window // 4, pra.transform.stft
    taper = np.sqrt(signal.windows.cosine(window)) if flat else pra.hann(window)
    # ILRMA takes no spare microphones.
    channels = data[:, : scene.n_sources] if name == "ilrma" else data
    spectra = stft.analysis(np.pad(channels, ((0, window), (0, 0))), window, hop, win=taper)
    # ILRMA and FastMNMF2 draw their starts from NumPy's global generator.
    np.random.seed(0)  # noqa: NPY002
    outputs = getattr(pra.bss, name)(spectra, n_src=scene.n_sources, n_iter=PEER_ITERATIONS)
    sources = stft.synthesis(outputs, window, hop, win=stft.compute_synthesis_window(taper, hop))
    return sources[window - hop :][: len(data)]


Method = Callable[[np.ndarray, Scene], np.ndarray]
PEERS: dict[str, Method] = {name: functools.partial(peer, name) for name in ("auxiva", "ilrma")}


def compare(scenes: dict[str, Scene], n_rooms: int, peers: dict[str, Method] = PEERS) -> None:
    """Print the mean SDR and the median time over the rooms. Our first calls are among them."""
    if any(recording(name) is None for name in {scene.name for scene in scenes.values()}):
        return
    methods = {"ours": ours, **peers}
    titles = [f"{name}, {unit}" for unit in ("dB", "s") for name in methods]
    header(f"rooms: {n_rooms}", *titles, "over the better, dB", "rooms lost", "over the faster")
    for title, scene in scenes.items():
        results = np.empty((2, len(methods), n_rooms))
        for room in range(n_rooms):
            data, truth = record(scene, _FIRST_SEED + room)
            for index, method in enumerate(methods.values()):
                timing = timed(method, data, scene, budget=0, compiles=False)
                results[:, index, room] = sdr(truth, timing.result), timing.first_seconds
        quality, seconds = results[0].mean(1), np.median(results[1], 1)
        lost = np.count_nonzero(results[0, 0] < results[0, 1:].max(0))
        cells = [f"{one:.1f}" for one in quality] + [f"{one:.2f}" for one in seconds]
        gain, speed = quality[0] - quality[1:].max(), seconds[1:].min() / seconds[0]
        row([title, *cells, f"{gain:+.1f}", lost, ratio(speed)])


def _by_rt60(name: str, *times: float) -> dict[str, Scene]:
    return {
        f"{name}, {count} sources, RT60 {rt60} s": Scene(name, count, rt60)
        for count in (2, 3)
        for rt60 in times
    }


def speech() -> None:
    compare(_by_rt60("speech", 0.3), 6)
    compare(_by_rt60("speech", 0.15, 0.6), 3)


def sounds() -> None:
    compare(_by_rt60("sounds", 0.15, 0.3, 0.6), 3)


def variations() -> None:
    """Two speakers at an RT60 of 0.3 s, with one thing changed."""
    scenes = {
        "4 microphones": Scene(spare_microphones=2),
        "microphones 2 cm apart": Scene(spacing=0.02),
        "microphones 50 cm apart": Scene(spacing=0.5),
        "sensor noise at −20 dB": Scene(noise_db=-20),
        "3 s long": Scene(seconds=3),
        "resampled to 16 kHz": Scene(rate=16000),
    }
    compare(scenes, 3)
    compare({"6 speakers": Scene(n_sources=6)}, 1)
    compare({"2 speakers": Scene()}, 2, {"fastmnmf2": functools.partial(peer, "fastmnmf2")})


def taper() -> None:
    """Show how much of the lead is due to the taper, which the peers can be given too."""
    flat = {f"{name} with our taper": functools.partial(peer, name, flat=True) for name in PEERS}
    compare(_by_rt60("speech", 0.3), 6, flat)


FIRST_CALLS = """
import time, numpy as np
from jaxjd import separation
rng = np.random.default_rng(0)
data = rng.normal(size=(76000, {size})) * rng.uniform(size=(76, {size})).repeat(1000, 0)
data = data @ rng.normal(size=({size}, {size}))
for length in (76000, 76000, 70000):
    start = time.perf_counter()
    separation.convolutive(data[:length]).sources.block_until_ready()
    print(time.perf_counter() - start)
"""


def first_call() -> None:
    header("in a new process", "first call, s", "second call, s", "another length, s")
    for size in (2, 3):
        printed = subprocess.check_output([sys.executable, "-c", FIRST_CALLS.format(size=size)])
        row([f"{size} channels of 9.5 s", *(f"{float(one):.2f}" for one in printed.split())])


if __name__ == "__main__":
    main(speech=speech, sounds=sounds, variations=variations, taper=taper, first_call=first_call)

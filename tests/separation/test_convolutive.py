"""Separation in a room: its parts against independent references, and the whole on hard input."""

import functools
import tracemalloc
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, signal

import jaxjd
from jaxjd._arguments import memory
from jaxjd.separation import _convolutive, convolutive
from jaxjd.separation._convolutive import bin_order, bins, short_time
from jaxjd.separation._convolutive.bin_order import activities_of, find_order
from jaxjd.separation._convolutive.short_time import ShortTime
from tests.paths import on_fastest_path, on_path

WINDOW, LENGTH = 64, 8003


def room(seed, n_sources=2, n_channels=None, length=LENGTH):
    """Return noises that swell and fade, through short echoes, and their first images."""
    rng, size = np.random.default_rng(seed), n_channels or n_sources
    swells = rng.uniform(size=(n_sources, length // 200 + 1)).repeat(200, 1)[:, :length] ** 3
    sounds = swells * rng.normal(size=swells.shape)
    echoes = 0.1 * rng.normal(size=(size, n_sources, 4))
    echoes[..., 0] += 0.3 + np.eye(size, n_sources)
    images = signal.fftconvolve(echoes, sounds[None], axes=-1)[..., :length]
    return images.sum(1).T, images[0].T - images[0].mean(1)


def snr(truth, found):
    """Return the worst source's ratio to its error in dB. Neither scale nor delay is forgiven."""
    errors = ((truth[:, :, None] - np.asarray(found, float)[:, None]) ** 2).sum(0)
    ratios = 10 * np.log10((truth**2).sum(0)[:, None] / errors)
    return ratios[optimize.linear_sum_assignment(ratios, maximize=True)].min()


def distance(found, expected):
    found, expected = (np.asarray(one, complex) for one in (found, expected))
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def scipys_transform(window):
    taper = np.sqrt(signal.windows.cosine(window))
    return signal.ShortTimeFFT(taper, window // 4, 1, phase_shift=None)


separate = functools.partial(convolutive, window=WINDOW)
two_sources = functools.partial(separate, n_sources=2)
two_sources_in_jit = jax.jit(two_sources)
DATA, TRUTH = room(0, 2, 3)


def with_silence(data):
    data = data - data[2000:].mean(0)
    return np.where(np.arange(len(data))[:, None] < 2000, 0, data)


def with_empty_bins(data):
    return signal.resample(data[: len(data) // 4], len(data))


#: Recordings of three channels that still hold two sources, with those sources.
HARD = {
    "ordinary": (DATA, TRUTH),
    "dead": (DATA * [1, 1, 0], TRUTH),
    "stuck": (DATA * [1, 1, 0] + 0.1, TRUTH),
    "hissing": (np.c_[DATA[:, :2], np.random.default_rng(1).normal(size=LENGTH)], TRUTH),
    "duplicated": (DATA[:, [0, 0, 1]], TRUTH),
    "silence": (with_silence(DATA), with_silence(TRUTH)),
    "empty bins": tuple(with_empty_bins(one) for one in room(0, 2, 3)),
}
#: Recordings that hold fewer.
DEGENERATE = {
    "zero": 0 * DATA,
    "constant": 0 * DATA + 128,
    "copies": DATA[:, [0, 0, 0]],
    "one live channel": DATA * [1, 0, 0],
    "click": np.eye(LENGTH, 3),
    "tone": np.sin(0.3 * np.arange(LENGTH)[:, None] + [0, 1, 2]),
}


@pytest.mark.parametrize("length", [64, 1000, 70001])
def test_the_short_time_transform_and_its_inverse_are_scipys(length):
    rng, ours, theirs = np.random.default_rng(0), ShortTime(WINDOW), scipys_transform(WINDOW)
    data = rng.normal(size=(length, 2))
    spectra = ours.forward(data)
    assert_allclose(spectra, theirs.stft(data.T).swapaxes(0, 1), atol=1e-10)
    changed = spectra * rng.normal(size=spectra.shape)
    expected = theirs.istft(changed.swapaxes(0, 1), k1=length).T
    assert_allclose(ours.inverse(changed, length), expected, atol=1e-10)


@pytest.mark.filterwarnings("ignore:.*fewer than 8 windows")
@given(st.integers(4, 70), st.integers(0, 400), st.integers(1, 4), st.integers(0, 99))
def test_the_sources_add_up_to_the_first_channel(window, more, size, seed):
    """That holds for any samples, window and length, so also for a single microphone."""
    data = np.random.default_rng(seed).integers(0, 256, (window + more, size), np.uint8)
    found = convolutive(data, window=window)
    assert found.unmixing.shape == (window // 2 + 1, size, size)
    assert_allclose(found.sources.sum(1), data[:, 0] - data[:, 0].mean(), atol=1e-6)
    assert np.all(np.diff(np.square(found.sources).sum(0)) <= 1e-6)


def order_of(outputs, patterns):
    return find_order(*activities_of(outputs, patterns), patterns)


@pytest.mark.parametrize("count", [2, 3, 6, 12])
def test_shuffled_bins_are_put_in_one_order(count):
    rng = np.random.default_rng(count)
    outputs = rng.normal(size=(100, count, 400, 2)) @ [1, 1j] * rng.uniform(size=(count, 400)) ** 2
    patterns = rng.normal(size=(100, count, count, 2)) @ [1, 1j]
    shuffles = rng.permuted(np.tile(np.arange(count), (100, 1)), axis=1)
    order = order_of(np.take_along_axis(outputs, shuffles[..., None], 1), patterns)
    sources = np.take_along_axis(shuffles, order, 1)
    assert np.all(sources == sources[0])


def test_delays_order_the_bins_where_loudness_does_not():
    """The upper quarter of the bins has a constant share, and only its phases tell the sources."""
    rng = np.random.default_rng(0)
    outputs = np.ones((129, 2, 200)) * rng.uniform(size=(2, 200))
    outputs[96:] = 1
    frequencies = np.fft.rfftfreq(256)[:, None, None]
    patterns = np.exp(-2j * np.pi * frequencies * np.array([[0, 0], [0.5, -0.4]]))
    shuffles = rng.permuted(np.tile([0, 1], (129, 1)), axis=1)
    shuffled = np.take_along_axis(outputs, shuffles[..., None], 1)
    order = order_of(shuffled, np.take_along_axis(patterns, shuffles[:, None], 2))
    sources = np.take_along_axis(shuffles, order, 1)
    assert np.all(sources == sources[0])


@pytest.mark.parametrize(("n_sources", "n_channels"), [(2, 2), (3, 3), (2, 5), (6, 6), (8, 9)])
def test_the_images_at_the_first_microphone_are_recovered(n_sources, n_channels):
    data, truth = room(1, n_sources, n_channels, 60000)
    found = convolutive(data, n_sources=n_sources, window=128)
    assert found.converged and found.sources.shape == truth.shape
    assert snr(truth, found.sources) > 12


def test_the_unmixing_of_a_plain_mixture_is_its_scaled_inverse():
    mixing = np.array([[2, 0.6], [-40, 100]])
    found = separate(room(2, length=60000)[1] * [1, 3] @ mixing.T)
    expected = mixing[0][:, None] * np.linalg.inv(mixing)
    assert distance(found.unmixing, np.broadcast_to(expected, (33, 2, 2))) < 0.05


def test_the_unmixing_gives_the_sources_through_scipys_transform():
    data, transform = DATA * [3, 100, 0.01] + 7, scipys_transform(WINDOW)
    found = two_sources(data)
    spectra = np.einsum("fmn,nft->mft", found.unmixing, transform.stft((data - found.mean).T))
    assert_allclose(transform.istft(spectra, k1=LENGTH).T, found.sources, atol=1e-9)


@pytest.mark.parametrize("name", HARD)
def test_hard_recordings_are_separated_alike_plain_and_in_jit(name, x64_off):
    data, truth = HARD[name]
    plain, traced = two_sources(data), two_sources_in_jit(data)
    assert plain.converged and traced.converged
    assert plain.sources.dtype == np.float32 and plain.unmixing.dtype == np.complex64
    # With empty bins a quarter of the samples is left, and so is a quarter of the window.
    assert snr(truth, plain.sources) > (6 if name == "empty bins" else 15)
    assert distance(traced.sources, plain.sources) < 2e-3


@pytest.mark.parametrize("name", ["dead", "duplicated"])
def test_no_source_leaks_into_the_output_of_a_useless_microphone(name):
    found = separate(HARD[name][0]).sources
    assert snr(TRUTH, found[:, :2]) > 15 and abs(found[:, 2]).max() < 1e-4


def test_a_knock_does_not_spoil_the_rest():
    data, truth = room(3, length=40000)
    data[100] += 3000 * data.std() * np.array([1, -0.7])
    found = separate(data).sources[1000:]
    assert snr(truth[1000:], found - found.mean(0)) > 15


def test_a_soft_knock_from_a_quiet_direction_costs_little():
    data, truth = room(3, length=40000)
    data = data @ [[1, 1], [0, 0.02]]
    calm = snr(truth[1000:], separate(data).sources[1000:])
    data[100:104] += 10 * data.std() * np.outer([1, -1, -1, 1], [1, -1])
    assert snr(truth[1000:], separate(data).sources[1000:]) > calm - 1


@pytest.mark.parametrize("hiss", [0, 1e-2])
def test_a_long_pause_costs_little(hiss):
    data, truth = room(3)
    rng = np.random.default_rng(0)
    data = data - data.mean(0) + 0.1 * data.std() * rng.normal(size=data.shape)
    pause = hiss * data.std() * rng.normal(size=(31 * LENGTH, 2))
    found = separate(np.concatenate([data, pause])).sources[:LENGTH]
    assert snr(truth, found) > snr(truth, separate(data).sources) - 1


def snr_outside(bad, truth, found):
    """Return the ratio a window away from the bad samples, with any offset forgiven."""
    good = np.convolve(bad, np.ones(2 * WINDOW + 1), "same") == 0
    return snr(*(one[good] - one[good].mean(0) for one in (truth, np.asarray(found))))


def spoiled(data, bad, kind, gain):
    """Return the data with a passage whose amplitude is `gain` times the usual one."""
    rng = np.random.default_rng(0)
    noise = rng.normal(size=data.shape)
    passages = {
        "noise": data + gain * data.std() * noise[:, :1] * [1, -0.7, 0.2],
        "one microphone": data + gain * data.std() * noise * [0, 3**0.5, 0],
        "rumble": data + gain * data.std() * signal.lfilter([0.14], [1, -0.99], noise, 0),
        "clipping": np.clip(gain * data, data.min(), data.max()),
    }
    return np.where(bad[:, None], passages[kind], data)


TIMES = np.arange(LENGTH)
PLACES = {
    "start": TIMES < 50,
    "middle": abs(TIMES - 4000) < 400,
    "end": TIMES > 6000,
    "several": TIMES % 2000 < 250,
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("kind", ["noise", "one microphone", "rumble", "clipping"])
def test_a_loud_passage_spoils_only_itself(kind, place, x64_off):
    """The rest comes out about as well as if the passage had been cut from the recording."""
    bad = PLACES[place]
    calm = snr(TRUTH[~bad], two_sources(DATA[~bad]).sources)
    for gain in (10, 1000):
        for call in (two_sources, two_sources_in_jit):
            found = call(spoiled(DATA, bad, kind, gain))
            assert found.converged and snr_outside(bad, TRUTH, found.sources) > calm - 3
            assert_allclose(found.mean, DATA[~bad].mean(0), atol=0.05 * DATA.std())


@pytest.mark.parametrize("offset", [1, 1000])
@pytest.mark.parametrize("start", [0, 2000, 4000])
def test_silence_at_another_offset_spoils_only_itself(start, offset, x64_off):
    data, truth = room(0, 2, 3, 4000)
    calm = snr(truth, two_sources(data).sources)
    data = data + offset * data.std()
    for length, call in [(LENGTH - 4000, two_sources_in_jit), (100_000, two_sources)]:
        places = np.full(length, start)
        found = call(np.insert(data, places, 0, 0))
        bad = np.insert(np.zeros(len(data)), places, 1)
        assert snr_outside(bad, np.insert(truth, places, 0, 0), found.sources) > calm - 2
        assert_allclose(found.mean, data.mean(0), rtol=0, atol=0.05 * truth.std())


def test_microphones_that_hear_almost_the_same_are_enough():
    data, truth = room(4, length=40000)
    assert snr(truth, separate(data @ [[1, 1], [0, 3e-4]]).sources) > 15


@pytest.mark.parametrize("name", DEGENERATE)
def test_too_few_sources_give_no_nan(name, x64_off):
    data = DEGENERATE[name]
    for found in (separate(data), two_sources(data), two_sources_in_jit(data)):
        assert found.converged and all(np.isfinite(field).all() for field in found)
        assert_allclose(found.sources.sum(1), data[:, 0] - data[:, 0].mean(), atol=0.02)


@pytest.mark.parametrize("units", [1e-26, 1e12, np.array([1e3, 1e-3, 1])], ids=str)
def test_units_do_not_matter(units, x64_off):
    expected, units = two_sources(DATA), np.broadcast_to(units, 3)
    for call in (two_sources, two_sources_in_jit):
        found = call((DATA * units).astype("f4"))
        assert distance(np.asarray(found.sources) / units[0], expected.sources) < 2e-3
        assert distance(np.asarray(found.unmixing) * units / units[0], expected.unmixing) < 2e-3


@pytest.mark.parametrize(("dtype", "offset"), [("u1", 128), ("i2", 0), ("i4", 0)])
def test_integer_samples_at_full_scale(dtype, offset):
    scale = (np.iinfo(dtype).max - offset) / abs(DATA).max()
    found = two_sources(np.round(DATA * scale + offset).astype(dtype))
    assert snr(TRUTH * scale, found.sources) > 15
    assert_allclose(found.mean, offset + scale * DATA.mean(0), atol=0.05)


def test_a_batch_equals_its_members():
    batch = np.stack([data for data, _ in HARD.values()][:4]).reshape(2, 2, LENGTH, 3)
    found = two_sources(batch)
    assert found.status.shape == found.num_steps.shape == (2, 2)
    for index in np.ndindex(2, 2):
        assert distance(found.sources[index], two_sources(batch[index]).sources) < 1e-5


def score(data, **options):
    found = separate(data, **options)
    probe = np.random.default_rng(0).normal(size=found.sources.shape)
    return (found.sources * probe.astype(found.sources.dtype)).sum()


@functools.cache
def slope_of(n_sources):
    return jax.jit(jax.grad(functools.partial(score, n_sources=n_sources, tol=1e-11)))


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["ordinary", "silence", "empty bins", "duplicated"])
@pytest.mark.parametrize("n_sources", [2, 3], ids=["spare", "square"])
def test_the_gradient_of_a_room_matches_central_differences(n_sources, name):
    data, step = HARD[name][0], 1e-8
    direction = np.random.default_rng(1).normal(size=data.shape)
    # Parting two copies would add a source, which is no small change.
    direction = direction[:, [0, 0, 1]] if name == "duplicated" else direction
    ahead, behind = (
        score(data + shift * direction, n_sources=n_sources, tol=1e-11) for shift in (step, -step)
    )
    expected = (ahead - behind) / (2 * step)
    assert_allclose(np.vdot(slope_of(n_sources)(data), direction), expected, rtol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("n_sources", [2, 3], ids=["spare", "square"])
def test_the_gradient_of_a_room_is_finite_with_too_few_sources(n_sources):
    for name, data in {**DEGENERATE, "dead": HARD["dead"][0]}.items():
        assert np.isfinite(slope_of(n_sources)(data)).all(), name


@pytest.mark.thorough
def test_a_room_has_forward_derivatives_of_its_unmixing():
    def unmixing(data):
        return two_sources(data, tol=1e-11).unmixing

    direction, step = np.random.default_rng(1).normal(size=DATA.shape), 1e-6
    expected = (unmixing(DATA + step * direction) - unmixing(DATA - step * direction)) / (2 * step)
    found = jax.jit(lambda data: jax.jvp(unmixing, (data,), (direction,))[1])(DATA)
    assert distance(found, expected) < 1e-3


@pytest.mark.thorough
def test_a_room_has_the_same_gradient_in_single_precision_under_strict_promotion():
    slope = jax.jit(jax.grad(functools.partial(score, n_sources=2)))
    for name in ("ordinary", "silence", "empty bins"):
        with (
            jax.enable_x64(False),
            jax.numpy_rank_promotion("raise"),
            jax.numpy_dtype_promotion("strict"),
        ):
            found = slope(HARD[name][0])
        assert distance(found, slope_of(2)(HARD[name][0])) < 0.02, name


@pytest.mark.thorough
def test_a_bad_room_in_a_batch_fails_alone(x64_off):
    batch = np.stack([DATA, DATA, DATA])
    batch[1, 5, 1], batch[2, 7, 2] = np.nan, np.inf

    def loss(batch):
        found = jax.vmap(two_sources)(batch)
        return jnp.sum(jaxjd.fill_failed(found).sources[..., 0] ** 2), found

    slopes, found = jax.jit(jax.grad(loss, has_aux=True))(batch)
    assert found.status.tolist() == [0, jaxjd.Status.NOT_FINITE, jaxjd.Status.NOT_FINITE]
    assert np.isnan(found.sources[1:]).all() and np.isnan(found.unmixing[1:]).all()
    assert distance(found.sources[0], two_sources(DATA).sources) < 2e-3
    assert np.isfinite(slopes).all() and slopes[0].any() and not slopes[1:].any()


def test_nan_under_jit_gives_a_failing_status(x64_off):
    found = two_sources_in_jit(np.where(np.arange(LENGTH)[:, None] == 9, [0, 0, np.nan], DATA))
    assert found.status == jaxjd.Status.NOT_FINITE and np.isnan(found.sources).all()


@pytest.mark.thorough
def test_a_room_is_separated_alike_without_the_engine(x64_off):
    for name, (data, _) in HARD.items():
        with on_fastest_path():
            expected = two_sources(data).sources
        with on_path("jax"):
            for found in (two_sources(data), two_sources_in_jit(data)):
                assert found.converged and distance(found.sources, expected) < 2e-3, name


def test_bins_that_stop_short_warn_once():
    with pytest.warns(jaxjd.ConvergenceWarning) as caught:
        found = two_sources(DATA, max_steps=1)
    assert len(caught) == 1 and not found.converged and found.num_steps == 1
    assert found.status == jaxjd.Status.MAX_STEPS and np.isfinite(found.sources).all()


def test_one_bin_that_stops_short_is_enough_to_fail():
    needed = int(two_sources(DATA).num_steps)
    with pytest.warns(jaxjd.ConvergenceWarning):
        assert not two_sources(DATA, max_steps=needed - 2).converged


def test_more_starts_and_a_bar(capsys):
    assert snr(TRUTH, two_sources(DATA, n_starts=3, progress=True).sources) > 15
    assert "done" in capsys.readouterr().err


def test_a_dead_first_microphone_is_named():
    with pytest.warns(UserWarning, match=r"first channel of data\[1\] is constant"):
        found = two_sources(np.stack([DATA, DATA * [0, 1, 1]]))
    assert found.sources[0].any() and not found.sources[1].any()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.T, {}, r"3 samples of 8003 channels.*data\.T"),
        (DATA[:50], {}, "less than one window of 64; pass a shorter window"),
        (DATA[:, 0], {}, r"shape \(\.\.\., n_samples, n_channels\)"),
        (DATA + 1j, {}, "must be real"),
        (np.where(DATA[4, 1] == DATA, np.nan, DATA), {}, r"data\[4, 1\] is NaN"),
        (DATA, {"n_sources": 4}, "with 3 channels, n_sources must be between 1 and 3"),
        (DATA, {"window": 3}, "window must be at least 4"),
        (DATA, {"window": 0.128}, "window must be an integer"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        separate(data, **options)


def test_a_recording_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "machine_bytes", lambda: 1e6)
    with pytest.raises(ValueError, match=r"8003 samples and 3 channels would need.*shorter parts"):
        separate(DATA)


def test_a_recording_of_few_windows_gets_a_warning():
    with pytest.warns(UserWarning, match="128 samples spans fewer than 8 windows of 64"):
        separate(DATA[:128])
    with warnings.catch_warnings(action="error"):
        separate(DATA[:512])


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_long_recording_needs_a_few_times_its_memory_as_estimated(dtype, monkeypatch):
    data, estimates = np.tile(room(0, length=50_000)[0], (16, 1)).astype(dtype), []
    monkeypatch.setattr(_convolutive, "require_memory", lambda *told: estimates.append(told[1]))
    convolutive(data, window=256)
    tracemalloc.start()
    try:
        convolutive(data, window=256)
        peak = tracemalloc.get_traced_memory()[1] + data.nbytes
    finally:
        tracemalloc.stop()
    assert peak < 8 * data.nbytes and 0.8 * peak < estimates[0] < 1.3 * peak


def test_the_size_of_the_groups_does_not_matter(monkeypatch):
    expected = two_sources(DATA).sources
    monkeypatch.setattr(bins, "_GROUP_ENTRIES", 4000)
    monkeypatch.setattr(bin_order, "_GROUP_TIMES", 50)
    monkeypatch.setattr(short_time, "_GROUP_SAMPLES", 5000)
    assert distance(two_sources(DATA).sources, expected) < 1e-6


def test_a_new_length_compiles_nothing(caplog):
    two_sources(DATA)
    with jax.log_compiles():
        for length in (6500, 7001, 7777):
            two_sources(DATA[:length])
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text


def two_voices(speech, gains=1):
    """Return two recorded voices at two microphones, with short echoes, and their first images."""
    voices = (speech / speech.std(0))[:, :2] * gains
    echoes = 0.1 * np.random.default_rng(0).normal(size=(2, 2, 200)) * np.exp(-np.arange(200) / 40)
    echoes[[0, 0, 1, 1], [0, 1, 0, 1], [10, 20, 12, 18]] += 1
    images = signal.fftconvolve(voices.T[None], echoes, axes=-1)[..., : len(speech)]
    return images.sum(1).T, images[0].T


def snr_of_voices(truth, data, part):
    found = np.asarray(convolutive(data).sources)[part]
    return snr(truth[part] - truth[part].mean(0), found - found.mean(0))


def test_recorded_speech_survives_loud_noise_and_trailing_silence(recording, x64_off):
    speech, rng = recording("speech") / 3000, np.random.default_rng(0)
    data, truth = two_voices(np.tile(speech, (4, 1)))
    noise = signal.fftconvolve(rng.normal(size=(12000, 1)), rng.normal(size=(100, 2)), axes=0)
    loud = data + np.pad(10 * data.std() * noise, ((0, len(data) - len(noise)), (0, 0)))
    later, early = slice(20000, None), slice(40000)
    assert snr_of_voices(truth, loud, later) > snr_of_voices(truth, data, later) - 1
    padded = np.vstack([data[early], 0 * data[early]])
    assert snr_of_voices(truth, padded, early) > snr_of_voices(truth, data[early], early) - 1


@pytest.mark.parametrize("gain", [3, 10])
def test_a_loud_speaker_who_seldom_speaks_is_no_bad_stretch(gain, recording):
    speech = recording("speech") - recording("speech").mean(0)
    turn = abs(np.arange(len(speech)) - 18000) < 6000
    data, truth = two_voices(speech, np.c_[gain * turn, ~turn])
    assert snr_of_voices(truth, data, slice(None)) > 15


@pytest.fixture
def rooms(recording):
    pytest.importorskip("pyroomacoustics")
    recording("speech")
    from benchmarks import rooms

    return rooms


def test_the_benchmarks_sdr_is_that_of_a_least_squares_filter(rooms):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(2000, 1))
    found = signal.lfilter([0, 1, 0.5], 1, truth, 0) + 0.3 * rng.normal(size=truth.shape)
    padded = np.pad(np.c_[truth, found], ((0, 511), (0, 0)))
    delayed = np.stack([np.roll(padded[:, 0], shift) for shift in range(512)], 1)
    error = np.linalg.lstsq(delayed, padded[:, 1])[1][0]
    assert_allclose(rooms.sdr(truth, found), 10 * np.log10((found**2).sum() / error - 1))


def test_spare_microphones_help_recorded_speech(rooms, monkeypatch):
    scene = rooms.Scene(spare_microphones=4)
    data, truth = rooms.record(scene, 200)
    with_six, with_two = (rooms.sdr(truth, rooms.ours(one, scene)) for one in (data, data[:, :2]))
    monkeypatch.setattr(_convolutive, "with_all_channels", lambda _, filters: filters)
    with_two_components = rooms.sdr(truth, rooms.ours(data, scene))
    assert with_six > with_two + 2 and with_six > with_two_components + 0.5


@pytest.mark.thorough
@pytest.mark.parametrize("count", [2, 3])
def test_recorded_speech_comes_out_better_than_by_auxiva(count, rooms):
    scene, gains = rooms.Scene(n_sources=count), []
    for seed in range(200, 203):
        data, truth = rooms.record(scene, seed)
        ours, theirs = rooms.ours(data, scene), rooms.peer("auxiva", data, scene)
        gains.append(rooms.sdr(truth, ours) - rooms.sdr(truth, theirs))
    assert np.mean(gains) > 0

import errno
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pisaa_jax as pj
from pisaa_jax.files.checkpoints import read_checkpoint
from tests.helpers import ROOT, SEED, assert_same_result, bowl, environment, rugged
from tests.resumable import ITERATIONS, solve

KILLS = int(os.environ.get("PISAA_TEST_KILLS", 2))  # `make test-kills` asks for 20


@pytest.fixture(autouse=True)
def short_chunks(monkeypatch):
    """Or a fast machine could finish a run between two callbacks."""
    monkeypatch.setattr("pisaa_jax.runtime.clock.LONGEST_CHUNK", 20_000)


def after(iterations, action=lambda: True):
    return lambda progress: progress.nit >= iterations and action()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["box", pytest.param("image", marks=pytest.mark.long), "network"])
def test_killed_and_resumed_equals_unbroken(name, tmp_path, request):
    path, chance = tmp_path / "run.npz", random.Random(SEED)
    command = [sys.executable, "-m", "tests.resumable", name, path, tmp_path / "cache"]
    command += ["--unoptimised"] * request.config.getoption(
        "unoptimised"
    )  # or rounding would differ
    for moment in sorted(chance.sample(range(ITERATIONS - 500), KILLS)):
        with subprocess.Popen(command, env=environment(), stdout=subprocess.PIPE) as child:
            next(line for line in child.stdout if int(line) >= moment)
            time.sleep(chance.uniform(0, 0.01))  # often lands in the middle of a save
            child.kill()
        assert child.returncode == -signal.SIGKILL
    assert moment - 100 <= read_checkpoint(path)[0]["iterations"] < ITERATIONS
    unbroken = solve(name)
    assert_same_result(solve(name, checkpoint=path), unbroken)
    assert_same_result(solve(name, checkpoint=path), unbroken)  # and once more, when finished


@pytest.mark.slow
def test_ctrl_c_keeps_the_best_point_and_the_checkpoint(tmp_path):
    number = signal.SIGINT
    path, handler = tmp_path / "run.npz", signal.getsignal(number)
    stopped = solve(
        "box", checkpoint=path, callback=after(2000, lambda: signal.raise_signal(number))
    )
    assert not stopped.success and "Interrupted" in stopped.message
    assert stopped.nit < ITERATIONS and stopped.fun == pytest.approx(
        float(rugged(stopped.x)), abs=1e-4
    )
    assert signal.getsignal(number) is handler
    assert_same_result(solve("box", checkpoint=path), solve("box"))


def test_a_python_objective_resumes_after_an_interruption_and_an_exception(tmp_path):
    calls = []

    def function(x):
        calls.append(1)
        if len(calls) == 3000:
            signal.raise_signal(signal.SIGINT)
        if len(calls) == 6000:
            raise RuntimeError
        return float(np.sum(np.abs(x - 0.3) + np.sin(30 * x) ** 2))

    def run(**keywords):
        return pj.minimize(function, [(0, 1)] * 3, iterations=600, workers=map, **keywords)

    assert run(checkpoint=tmp_path / "run").nfev == 3000
    with pytest.raises(RuntimeError):
        run(checkpoint=tmp_path / "run")
    assert_same_result(run(checkpoint=tmp_path / "run"), run())


@pytest.mark.parametrize("stop", [90, 700])
@pytest.mark.slow
def test_sampling_resumes(stop, tmp_path):
    def run(**keywords):
        return pj.sample(pj.problems.gaussian_mixture(), iterations=1000, **keywords)

    assert run(checkpoint=tmp_path / "run", callback=after(stop)).nit < 1000
    resumed, unbroken = run(checkpoint=tmp_path / "run"), run()
    np.testing.assert_array_equal(resumed.draws, unbroken.draws)
    np.testing.assert_array_equal(resumed.log_weights, unbroken.log_weights)


@pytest.mark.slow
def test_a_finished_run_can_be_extended(tmp_path, monkeypatch):
    # A brief run's program is left unoptimised, and so would round differently.
    monkeypatch.setattr("pisaa_jax.optimize.searching.BRIEF_OPERATIONS", 0)
    own = {"temperature": pj.schedules.square_root(20.0)}
    solve("box", checkpoint=tmp_path / "own", iterations=333, **own)
    assert_same_result(solve("box", checkpoint=tmp_path / "own", **own), solve("box", **own))
    short = solve("box", checkpoint=tmp_path / "default", iterations=333)
    longer = solve("box", checkpoint=tmp_path / "default")
    assert longer.nit == ITERATIONS and longer.fun <= short.fun


def small_run(path, fun=bowl, **keywords):
    keywords = {
        "bounds": [(-1, 1)] * 2,
        "args": (0.3,),
        "population": 4,
        "iterations": 200,
    } | keywords
    return pj.minimize(fun, checkpoint=path, **keywords)


@pytest.fixture
def saved(tmp_path):
    """A file written by the first release of format 1, after 200 iterations of `small_run`."""
    return shutil.copy(ROOT / "tests" / "data" / "version-1.npz", tmp_path / "run.npz")


def test_a_version_1_file_resumes(saved):
    header, arrays = read_checkpoint(saved)
    result = small_run(saved, iterations=300)
    assert header["version"] == 1 and result.nit == 300 and result.nfev > header["evaluations"]
    assert result.fun <= arrays["best_energy"].min() + 1e-12
    np.testing.assert_array_equal(result.trace.iteration[:5], arrays["records"][:5, 0])


def test_a_version_1_sampling_file_resumes(tmp_path):
    path = shutil.copy(ROOT / "tests" / "data" / "version-1-sample.npz", tmp_path / "run.npz")
    kept = read_checkpoint(path)[1]["draws.x"].reshape(-1, 2)
    samples = pj.sample(lambda x: -bowl(x) / 0.02, [(-1, 1)] * 2, iterations=300, checkpoint=path)
    assert samples.nit == 300 and len(samples.draws) > len(kept) > 0
    np.testing.assert_array_equal(samples.draws[: len(kept)], kept)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"fun": rugged}, "objective differs"),
        ({"args": (0.31,)}, "data differs"),
        ({"bounds": [(-1, 2)] * 2}, "bounds differs"),
        ({"population": 6}, r"population differs \(4, not 6\)"),
        ({"seed": 1}, "seed differs"),
        ({"temperature": 2.0}, "temperature differs"),
        ({"moves": [pj.moves.leap()]}, "moves differs"),
        ({"method": "vfsa"}, "method differs"),
    ],
)
def test_another_run_is_refused_and_the_file_is_untouched(saved, change, words):
    before = saved.read_bytes()
    with pytest.raises(ValueError, match=f"run.npz.*{words}"):
        small_run(saved, **change)
    assert saved.read_bytes() == before


def test_other_data_for_a_discrete_problem_is_refused(tmp_path):
    pixels = pj.problems.example_image(24, 32)
    solve("image", checkpoint=tmp_path / "run", iterations=5)
    pixels[3, 3] ^= 1
    with pytest.raises(ValueError, match="data differs"):
        pj.minimize(pj.problems.image_restoration(pixels), checkpoint=tmp_path / "run")


@pytest.mark.parametrize("damage", ["truncated", "empty", "text", "flipped", "foreign", "newer"])
def test_bad_files_are_refused_and_untouched(saved, damage):
    good = saved.read_bytes()
    place = good.index(b"state.population.npy") + 200
    flipped = good[:place] + bytes([good[place] ^ 1]) + good[place + 1 :]
    saved.write_bytes(
        {"truncated": good[:-50], "text": b"notes", "flipped": flipped}.get(damage, b"")
    )
    if damage == "foreign":
        np.savez(saved, x=np.array([{}], object))
    if damage == "newer":
        with zipfile.ZipFile(saved, "w") as archive:
            archive.writestr(
                "header.json", json.dumps({"format": "pisaa-checkpoint", "version": 4})
            )
    before = saved.read_bytes()
    with pytest.raises(
        ValueError, match="run.npz.*" + ("newer" if damage == "newer" else "damaged")
    ):
        small_run(saved)
    assert saved.read_bytes() == before


def test_a_full_disk_leaves_the_last_good_file(saved, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.warns(UserWarning, match="No space left"):
        assert small_run(saved, iterations=300).nit == 300
    assert saved.read_bytes() == before and os.listdir(saved.parent) == ["run.npz"]


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_file_has_the_stated_members_and_resumes(version, tmp_path):
    path = shutil.copy(ROOT / "tests" / "data" / f"version-{version}.npz", tmp_path / "run.npz")
    header, arrays = read_checkpoint(path)
    result = small_run(path, iterations=300)
    assert header["version"] == version and result.nit == 300
    assert result.nfev > header["evaluations"] and result.fun <= arrays["best_energy"].min() + 1e-12
    manual, written = (ROOT / "docs" / "formats.md").read_text("utf-8"), read_checkpoint(path)[1]
    assert set(written) >= set(arrays) and all(f"`{name}`" in manual for name in written)


def test_a_finished_version_1_file_gives_its_result(saved):
    header, arrays = read_checkpoint(saved)
    result = small_run(saved)
    assert result.nit == header["iterations"] and result.fun <= arrays["best_energy"].min() + 1e-12


def test_a_version_1_file_resumes_in_another_precision(saved):
    """NumPy code ran in float32 when this file was written."""
    result = small_run(saved, lambda x, centre: ((x - centre) ** 2).sum(), iterations=300)
    assert result.nit == 300 and result.fun < 1e-20


def test_changed_couplings_of_a_discrete_problem_are_refused(tmp_path):
    couplings = np.random.default_rng(SEED).normal(size=(12, 12))

    def flip(random, spins, context):
        return spins.at[random.integer(12)].multiply(-1), 0.0

    space, moves = pj.Discrete(lambda random: jnp.sign(random.normal((12,)))), [pj.Move(flip)]
    glass = pj.Problem(lambda spins: spins @ jnp.asarray(couplings) @ spins, space, moves=moves)
    pj.minimize(glass, iterations=50, checkpoint=tmp_path / "run")
    couplings = -couplings
    with pytest.raises(ValueError, match="objective differs"):
        pj.minimize(glass, iterations=100, checkpoint=tmp_path / "run")


def test_a_key_among_the_args(tmp_path):
    def shifted(x, key):
        return bowl(x, jax.random.uniform(key))

    small_run(tmp_path / "run", shifted, args=(jax.random.key(1),))
    result = small_run(tmp_path / "run", shifted, args=(jax.random.key(1),), iterations=300)
    np.testing.assert_allclose(result.x, jax.random.uniform(jax.random.key(1)), atol=1e-4)
    with pytest.raises(ValueError, match="data differs"):
        small_run(tmp_path / "run", shifted, args=(jax.random.key(2),))


@pytest.mark.parametrize("lies", [False, True])
def test_arrays_too_large_for_the_run_are_never_unpacked(saved, lies, monkeypatch):
    archive = zipfile.ZipFile(saved, "a", zipfile.ZIP_DEFLATED)
    with archive, archive.open("extra.npy", "w") as member:
        shape = {"descr": "|u1", "fortran_order": False, "shape": (5 * 10**7,)}
        np.lib.format.write_array_header_1_0(member, shape)
        member.write(b"" if lies else bytes(5 * 10**7))
    sizes, read = [], np.lib.format.read_array
    monkeypatch.setattr(
        np.lib.format, "read_array", lambda m, **k: sizes.append(m.name) or read(m, **k)
    )
    with pytest.raises(ValueError, match="damaged" if lies else "unpack to 50,0"):
        small_run(saved)
    assert "extra.npy" not in sizes

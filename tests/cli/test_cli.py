import io
import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from PIL import Image

import pisaa_jax as pj
from pisaa_jax.cli import commands, main
from pisaa_jax.files.images import read_image
from tests.helpers import environment, python

pytestmark = pytest.mark.slow


@pytest.fixture
def pisaa(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(commands, "_use_compilation_cache", lambda: None)

    def call(line, expected=0):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        assert code == expected, err
        return json.loads(out) if "--json" in line else out + err

    return call


def write_table(path, delimiter=",", encoding="utf-8"):
    table = pj.problems.example_table(500)
    rows = [list(table), *zip(*table.values(), strict=True)]
    path.write_text("\n".join(delimiter.join(row) for row in rows), encoding)


@pytest.mark.parametrize("dim", [2, 3])
def test_fold(pisaa, dim):
    report = pisaa(f"fold abbab --dim {dim} --iterations 1e2 --json --output f.xyz --plot f.png")
    protein = pj.problems.ab_protein(report["sequence"], dim)
    assert protein.exact_energy(protein.angles(report["coordinates"])) == pytest.approx(
        report["energy"]
    )
    written = np.loadtxt("f.xyz", skiprows=2, usecols=range(1, 1 + dim))
    np.testing.assert_allclose(written, report["coordinates"], atol=1e-5)
    assert Image.open("f.png").width > 500


def test_restore(pisaa):
    noisy = pj.problems.example_image(24, 32)
    Image.fromarray(noisy * 255).save("noisy.png")
    report = pisaa("restore noisy.png --output clean.pbm --plot both.svg --json --iterations 300")
    assert report["energy"] == pj.problems.image_restoration(noisy).exact_energy(
        read_image("clean.pbm")
    )
    assert "will not be saved" in pisaa("restore --example --iterations 2")


def test_learn_network(pisaa, tmp_path):
    write_table(tmp_path / "t.csv", ";", "utf-16")
    flags = "--require late weekend --forbid cloudy rain --output e.csv --output g.dot --plot g.png"
    report = pisaa(f"learn-network t.csv {flags} --json")
    assert ["late", "weekend"] in report["edges"] and ["cloudy", "rain"] not in report["edges"]
    assert len(report["nodes"]) == 8 and "digraph" in (tmp_path / "g.dot").read_text()
    assert len((tmp_path / "e.csv").read_text().splitlines()) == len(report["edges"]) + 1
    assert "(direction undecided)" in pisaa("learn-network --example")


def test_the_graph_does_not_depend_on_the_hash_seed(tmp_path):
    write_table(tmp_path / "t.csv")
    command = ["-m", "pisaa_jax", "learn-network", "t.csv", "--json", "--iterations", "500"]
    cache = {"XDG_CACHE_HOME": str(tmp_path)}
    one, other = (python(*command, cwd=tmp_path, PYTHONHASHSEED=seed, **cache) for seed in "12")
    assert one.stdout == other.stdout and json.loads(one.stdout)["edges"]
    assert any((tmp_path / "pisaa").iterdir())


def test_minimize(pisaa, tmp_path):
    source = "def f(x):\n    return float((x[0] + 1.2) ** 2 + (x[1] - 2.4) ** 2 + x[2] ** 2)\n"
    (tmp_path / "m.py").write_text(source + "def broken(x):\n    raise ValueError('mine')\n")
    report = pisaa(
        "minimize m.py:f --bounds -5:5 --dim 3 --integers 1 --iterations 200 "
        "--json --output r.json --plot c.pdf"
    )
    np.testing.assert_allclose(report["x"], [-1.2, 2, 0], atol=1e-5)
    assert json.loads((tmp_path / "r.json").read_text()) == report
    assert "no function named 'g'" in pisaa("minimize m.py:g --bounds 0:1", 2)
    with pytest.raises(ValueError, match="mine"):
        pisaa("minimize m.py:broken --bounds 0:1")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fold 20", "Fibonacci"),
        ("fold ABC", "letters A and B"),
        ("fold 13 --iterations 2.5", "iterations"),
        ("fold 13 --dim 4", "--dim"),
        ("fold 13 --max-time -1", "max_time"),
        ("fold 13 --output nowhere/f.xyz", "nowhere"),
        ("fold 13 --plot f.txt", "--plot"),
        ("restore missing.png", "missing.png"),
        ("restore t.csv --output o.png", "t.csv"),
        ("restore", "required"),
        ("learn-network t.csv --output t.csv", "overwritten"),
        ("learn-network t.csv --require late rain --require rain late", "cycle"),
        ("fold 13 --checkpoint t.csv", "not a PISAA checkpoint"),
        ("minimize missing.py:f --bounds 0:1", "missing.py"),
        ("minimize m.py:f --bounds 0 1", "LOW:HIGH"),
    ],
)
def test_bad_input_gives_one_line(pisaa, tmp_path, line, words):
    write_table(tmp_path / "t.csv")
    message = pisaa(line, 2)
    assert words in message and message.count("\n") == 1


def test_help_does_not_import_jax():
    done = python("-X", "importtime", "-m", "pisaa_jax", "--help")
    assert (
        "learn-network" in done.stdout and " jax" not in done.stderr and "numpy" not in done.stderr
    )


def test_ctrl_c_prints_the_best_fold_so_far(tmp_path):
    command = [
        sys.executable,
        *["-m", "pisaa_jax", "fold", "5", "--max-time", "300", "--json", "--checkpoint", "run"],
    ]
    env = environment(XDG_CACHE_HOME=str(tmp_path))
    with subprocess.Popen(command, cwd=tmp_path, env=env, stdout=subprocess.PIPE) as child:
        while not (tmp_path / "run").exists() and child.poll() is None:
            time.sleep(0.1)
        child.send_signal(signal.SIGINT)
        report = json.load(child.stdout)
    assert child.returncode == 130 and "Ctrl-C" in report["message"] and report["energy"] < 100


def test_a_name_that_the_terminal_cannot_show_does_not_lose_the_answer(
    pisaa, monkeypatch, tmp_path
):
    write_table(path := tmp_path / "t.csv")
    path.write_text(path.read_text().replace("rain", "雨"), "utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(shown := io.BytesIO(), "cp1252"))
    pisaa("learn-network t.csv --iterations 200 --output e.csv")
    assert rb"\u96e8" in shown.getvalue() and "雨" in (tmp_path / "e.csv").read_text("utf-8")

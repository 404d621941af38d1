"""Runs every example in the README, the docs, the notebooks and the docstrings.

A `text` block must show what the block before it prints.
"""

import doctest
import importlib
import json
import pkgutil
import re
import shlex
import subprocess

import matplotlib
import numpy as np
import pytest

import pisaa_jax
from pisaa_jax.api.messages import MESSAGES
from pisaa_jax.api.sample import OWN_MESSAGES
from pisaa_jax.cli import commands, main
from pisaa_jax.runtime.options import Options
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
MODULES = [m.name for m in pkgutil.walk_packages(pisaa_jax.__path__, "pisaa_jax.")]
NUMBER = re.compile(r"-?\d+(?:\.\d+)?")
COUNTS = re.compile(r"[\d,.]+(?= independent| kept| evaluations|% of the box)")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:JAX cannot trace", "ignore:.*non-interactive"),
]


@pytest.fixture
def small_scale(tmp_path, monkeypatch):
    check = Options.__post_init__

    def shorten(options):
        if options.max_time:
            vars(options).update(max_time=None, iterations=200)
        check(options)

    matplotlib.use("agg")
    monkeypatch.setattr(Options, "__post_init__", shorten)
    monkeypatch.setattr(commands, "_use_compilation_cache", lambda: None)
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    monkeypatch.chdir(tmp_path)
    yield
    importlib.import_module("matplotlib.pyplot").close("all")


def assert_shown(printed, shown):
    """To the digits shown, give or take two. Counts of work depend on the machine's rounding."""
    printed, shown = (COUNTS.sub("", text) for text in (printed, shown))
    assert NUMBER.sub("", printed).split() == NUMBER.sub("", shown).split()
    for new, old in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
        last_digit = 10.0 ** -len(old.partition(".")[2])
        assert float(new) == pytest.approx(float(old), rel=1e-4, abs=2 * last_digit * ("." in old))


def test_a_wrong_value_on_a_page_would_be_noticed():
    assert_shown(
        "x: 1.997 ± 0.079\n work: 1,234 evaluations", "x: 1.996 ± 0.079 work: 9 evaluations"
    )
    for wrong in ("x: 1.990", "y: 1.996", "x: 1.996 2"):
        with pytest.raises((AssertionError, ValueError)):
            assert_shown("x: 1.996", wrong)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, small_scale, capsys):
    text, names = page.read_text(encoding="utf-8"), {}
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / link).exists(), link
    for language, code in re.findall(r"```(python|sh|text)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            capsys.readouterr()
            exec(compile(code, page.name, "exec"), names)
            continue
        if language == "text":
            if names:
                assert_shown(capsys.readouterr().out, code)
            continue
        for line in code.splitlines():
            program, *arguments = shlex.split(line, comments=True)
            if program == "pisaa":
                assert main(arguments) == 0
            elif program == "make":  # only checked to exist: one of them is this very run
                subprocess.run(["make", "-n", *arguments], cwd=ROOT, check=True)
            elif program != "pip":  # `.ci/check-install` covers that
                subprocess.run(line, shell=True, check=True)


def test_the_page_of_messages_has_every_reason_to_stop():
    page = (ROOT / "docs" / "messages.md").read_text(encoding="utf-8")
    texts = *MESSAGES.values(), *OWN_MESSAGES.values()
    assert not [text for text in texts if text.rstrip(".") not in page]


def marked(path):
    """The pages make the same calls as the notebooks that take long."""
    is_long = int(path.name.partition("-")[0]) in (3, 5, 7, 8, 9, 10)
    return pytest.param(path, marks=[pytest.mark.long] * is_long, id=path.name)


@pytest.mark.parametrize("path", [marked(path) for path in NOTEBOOKS])
def test_notebook(path, small_scale):
    names = {}
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec(compile("".join(cell["source"]), path.name, "exec"), names)
    assert np.all((names.get("result") or names["samples"]).success)


def test_docstrings():
    modules = [importlib.import_module(name) for name in MODULES if "__main__" not in name]
    failed, attempted = map(sum, zip(*map(doctest.testmod, modules), strict=True))
    assert failed == 0 and attempted > 20 and len(NOTEBOOKS) == 10

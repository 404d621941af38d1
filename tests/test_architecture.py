"""Imports run downwards only."""

import ast
import pkgutil
import re

import pytest

import pisaa_jax as pj
from benchmarks import workarounds
from pisaa_jax.xla import compiling
from tests.helpers import ROOT

PACKAGE = ROOT / "pisaa_jax"
FLOORS = [
    {"xla", "files"},
    {"core"},
    {"moves", "problems"},
    {"methods", "presets"},
    {"objective"},
    {"runtime"},
    {"optimize"},
    {"sampling"},
    {"api"},
    {"plot"},
    {"cli"},
    {"__main__", "__init__"},
]
FLOOR = {part: height for height, parts in enumerate(FLOORS) for part in parts}
PARTS = sorted({p.relative_to(PACKAGE).parts[0].removesuffix(".py") for p in PACKAGE.rglob("*.py")})
HOST = {"time", "os", "sys", "pathlib", "signal", "threading", "warnings", "tqdm", "matplotlib"}
PARTICULAR = {"pisaa_jax.problems", "pisaa_jax.presets"}
FORBIDDEN = {
    "core": HOST,
    "files": {"jax", "chex", "optax"},
    "objective": PARTICULAR,
    "runtime": PARTICULAR,
    "optimize": HOST | PARTICULAR | {"pisaa_jax.files"},
    "sampling": HOST | PARTICULAR | {"pisaa_jax.files"},
    "api": PARTICULAR,
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("part", PARTS)
def test_imports_run_downwards(part):
    paths = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]
    assert paths
    for path in paths:
        for name in imported(path):
            top, second, *_ = [*name.split("."), ""]
            assert not {top, f"{top}.{second}"} & FORBIDDEN.get(part, set()), (path, name)
            if top == "pisaa_jax" and second not in (part, ""):
                assert FLOOR[second] < FLOOR[part], (path, name)


def test_what_the_benchmarks_import_exists():
    """Most are too slow to run here, so moving a module would break them unnoticed."""
    names = {name for path in ROOT.glob("benchmarks/**/*.py") for name in imported(path)}
    ours = [name for name in names if name.startswith("pisaa_jax.")]
    assert ours
    for name in ours:
        pkgutil.resolve_name(name)


def test_only_xla_reaches_into_jax():
    private = [path for path in PACKAGE.rglob("*.py") if "._src" in path.read_text("utf-8")]
    assert {path.parent.name for path in private} == {"xla"}


def test_every_workaround_is_timed():
    sources = "".join(path.read_text("utf-8") for path in PACKAGE.rglob("*.py"))
    switches = set(re.findall(r'uses(?:_on_cpu)?\("([a-z ]+)"\)', sources))
    options = compiling.CPU_OPTIONS | compiling.WIDE_VECTORS
    assert switches | set(options) | {"all"} == set(workarounds.WORKAROUNDS)


def test_every_part_has_a_floor():
    assert set(PARTS) <= set(FLOOR)


def test_every_public_name_exists_and_is_documented():
    reference = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/api*.md"))
    for name in pj.__all__:
        assert re.search(rf"^::: pisaa_jax\.(core\.)?{name}$", reference, re.MULTILINE), name
    for module in (pj, pj.moves, pj.plot, pj.presets, pj.problems, pj.schedules):
        for name in module.__all__:
            assert getattr(module, name).__doc__, name

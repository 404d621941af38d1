"""Execute notebooks as Colab does: NumPy is loaded before the first cell, and nothing restarts."""

import sys
import tempfile
from importlib.metadata import distributions

import nbformat
from nbclient import NotebookClient

BEFORE = """
import matplotlib.pyplot, numpy, pandas
input = lambda prompt: {source!r}
"""


def versions() -> dict[str, str]:
    return {package.name: package.version for package in distributions()}


def main(source: str, *paths: str) -> None:
    shipped = versions()
    for path in paths:
        notebook = nbformat.read(path, as_version=4)
        notebook.cells.insert(0, nbformat.v4.new_code_cell(BEFORE.format(source=source)))
        with tempfile.TemporaryDirectory() as folder:
            NotebookClient(notebook, timeout=900, kernel_name="python3").execute(cwd=folder)
        now = versions()
        replaced = [name for name, version in shipped.items() if now.get(name) != version]
        assert not replaced, f"{path} replaced packages that Colab ships: {replaced}"
        plugins = {now[name] for name in now if name.replace("_", "-").startswith("jax-cuda")}
        assert plugins == {now["jax"]} == {now["jaxlib"]}, "JAX would refuse its plugin"
        print(f"{path} ran with JAX {now['jax']} and NumPy {now['numpy']}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Regenerate the paper's figures and judge its claims. Run it again to resume."""

import argparse
from pathlib import Path

import matplotlib

from benchmarks import common
from benchmarks.paper import discrete, mixture, proteins, rastrigin
from benchmarks.paper.lab import SCALES, Lab

SECTIONS = {
    "mixture": mixture.study,
    "rastrigin": rastrigin.study,
    "proteins": proteins.study,
    "image": discrete.image,
    "network": discrete.network,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--scale", choices=SCALES, default="default")
parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
parser.add_argument("--folder", type=Path, default=Path("results/paper"))
flags = parser.parse_args()

matplotlib.use("agg")
common.print_machine()
lab = Lab(SCALES[flags.scale], flags.folder / flags.scale)
for section in flags.only:
    SECTIONS[section](lab)
print(f"\nFigures are in {lab.folder}")

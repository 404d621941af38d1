"""The error of the weights where the truth is unknown."""

import numpy as np

LONGER = 10


def weight_errors(lab, name, problem, preset, populations):
    """Against runs that are `LONGER` times as long, held at the ladder's last temperature."""
    iterations = preset["iterations"]
    held = {
        "iterations": LONGER * iterations,
        "temperature": float(preset["temperature"](iterations)),
    }
    keywords = preset | {"replicates": lab.scale.replicates}
    reference = lab.masses(f"{name}-reference", problem, **keywords | held).last.mean(0)
    errors = {}
    for population in populations:
        curves = lab.masses(
            f"{name}-{population}", problem, **keywords | {"population": population}
        )
        errors[population] = curves._replace(values=np.sum((curves.values - reference) ** 2, -1))
    return errors

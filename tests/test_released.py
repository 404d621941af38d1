"""Every released name, argument and flag still exists, with arguments in the same places."""

import dataclasses
import inspect

import pisaa_jax as pj
from pisaa_jax.cli.arguments import parser
from tests.helpers import ROOT


def public_surface():
    for module in (pj, pj.moves, pj.plot, pj.presets, pj.problems, pj.schedules):
        for name in module.__all__:
            yield from described(f"{module.__name__.split('.')[-1]}.{name}", getattr(module, name))
    for name in ("uniform", "following"):
        yield from described(f"Partition.{name}", getattr(pj.Partition, name))
    for name in ("resample", "expectation", "quantile", "to_arviz"):
        yield from described(f"Samples.{name}", getattr(pj.Samples, name))
    for name in ("log_fraction_below", "log_partition", "heat_capacity"):
        for method in (name, f"{name}_error"):
            yield from described(f"States.{method}", getattr(pj.States, method))
    for name in ("derived", "profile", "save"):
        yield from described(f"Result.{name}", getattr(pj.Result, name))
    for name in ("ask", "tell", "done", "result"):
        yield from described(f"Optimizer.{name}", getattr(pj.Optimizer, name))
    commands = next(action.choices for action in parser()._actions if action.choices)
    for name, command in commands.items():
        yield from (f"pisaa {name} {flag}" for flag in command._option_string_actions)


def described(name, value):
    yield name
    if value in (
        pj.Result,
        pj.Samples,
        pj.States,
        pj.Profile,
    ):  # users read these, and never build them
        members = [field.name for field in dataclasses.fields(value)]
        members += [key for key, member in vars(value).items() if isinstance(member, property)]
        yield from (f"{name}.{member}" for member in members if not member.startswith("_"))
    elif callable(value) and value is not pj.Partition:  # that is built by its class methods
        for place, argument in enumerate(inspect.signature(value).parameters.values()):
            is_positional = argument.kind == argument.POSITIONAL_OR_KEYWORD
            yield f"{name}({argument.name}" + (f" at {place})" if is_positional else ")")


def test_nothing_released_has_gone_and_nothing_public_is_unlisted():
    released = set((ROOT / "tests" / "data" / "public.txt").read_text().splitlines())
    assert not released - set(public_surface()), "these were released, and must keep working"
    assert not set(public_surface()) - released, "add these to public.txt: they are kept for good"

"""Programs written against a release keep working: its names and parameters are all still here."""

import argparse
import dataclasses
import inspect
import json

import gymnasium as gym
import pytest
from helpers import ROOT

import lowrank_rl as lr
from lowrank_rl import cli

MODULES = (lr, lr.estimation, lr.estimation.theory, lr.plots)
RELEASES = sorted((ROOT / "tests" / "data").glob("*/public.json"))


def parameters(function):
    """[name, kind, default] for each parameter; a required one has no default."""
    return [
        [p.name, p.kind.name] + ([] if p.default is p.empty else [repr(p.default)])
        for p in inspect.signature(function).parameters.values()
    ]


def members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("lowrank_rl")]
    names = {name for base in ours for name in vars(base)}
    names |= {f.name for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    return {name: getattr(kind, name, None) for name in sorted(names) if name[0] != "_"}


def surface():
    """Every public name, with its parameters if it has any."""
    found = {}
    for module in MODULES:
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters(item) if callable(item) else []
            for member, value in members(item).items() if inspect.isclass(item) else ():
                found[f"{path}.{member}"] = parameters(value) if inspect.isroutine(value) else []
    for name, spec in gym.registry.items():
        if str(spec.entry_point).startswith("lowrank_rl"):
            found[name] = [[key, "KEYWORD_ONLY", repr(value)] for key, value in spec.kwargs.items()]
    (commands,) = (a for a in cli._parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                found[f"lowrank-rl {command} {flag}"] = []
    return found


def accepts_every_old_call(old, new):
    positional = [p for p in old if p[1] != "KEYWORD_ONLY"]
    added = [p for p in new if p not in old]
    return (
        new[: len(positional)] == positional
        and all(p in new for p in old)
        and all(len(p) == 3 or p[1].startswith("VAR") for p in added)
    )


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.parent.name)
def test_released_names_and_parameters_are_kept(path):
    released, today = json.loads(path.read_text()), surface()
    assert sorted(released.keys() - today.keys()) == []
    # An abstract class cannot be called, so its constructor is no promise.
    del released["lowrank_rl.Agent"]
    assert [n for n, old in released.items() if not accepts_every_old_call(old, today[n])] == []


def test_a_renamed_moved_or_newly_required_parameter_would_be_noticed():
    old = parameters(lambda a, b=1, *, c=2: 0)
    assert accepts_every_old_call(old, parameters(lambda a, b=1, d=0, *, e=0, c=2: 0))
    for new in (lambda a, d=0, b=1, *, c=2: 0, lambda a, b=1, *, c=2, e: 0, lambda a, b=1: 0):
        assert not accepts_every_old_call(old, parameters(new))

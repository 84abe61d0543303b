"""Variants of the agent: each without one part, or with all of its constants changed at random."""

import contextlib
import dataclasses
from unittest import mock

import numpy as np

from lowrank_rl._settings import Settings
from lowrank_rl.algorithms.model_based import dynamics, edges, exploration, novelty, steps
from lowrank_rl.algorithms.model_based.states import StateMap
from lowrank_rl.algorithms.replay import ReplayLearner
from lowrank_rl.evaluation.evaluator import Evaluator
from lowrank_rl.evaluation.settings import EvaluatorSettings
from lowrank_rl.regression import families
from lowrank_rl.regression.jumps import Jump


def _settings(**changes):
    return mock.patch.object(ReplayLearner, "settings", Settings(**changes))


def _evaluator(**changes):
    return mock.patch.object(Evaluator, "settings", EvaluatorSettings(**changes))


def _no_angles(codec, encoding, states, later):
    return StateMap.plain(codec.width)


WITHOUT = {
    "sparse terms": lambda: _settings(most_terms=0),
    "quadratic forms": lambda: mock.patch.object(dynamics, "FAMILIES", families.FAMILIES[:2]),
    "the model's kernel": lambda: _settings(model_anchors=0),
    "jumps in the reward": lambda: mock.patch.object(Jump, "found", return_value=None),
    "memory": lambda: _settings(memory_gain=np.inf),
    "angles": lambda: mock.patch.object(StateMap, "found", _no_angles),
    "action factors": lambda: _settings(factor_margin=np.inf),
    "leverage of actions": lambda: mock.patch.object(
        exploration, "untried_values", return_value=[]
    ),
    "leverage of states": lambda: _settings(leverage_power=0),
    "seeking new states": lambda: mock.patch.object(
        novelty, "pays_only_for_acting", return_value=False
    ),
    "ends at the frontier": lambda: mock.patch.object(edges, "frontier", return_value=None),
    "branching after the first round": lambda: _settings(episode_share=2),
    "leaps": lambda: _settings(leap_weight=0),
    "relevance": lambda: mock.patch.object(steps, "relevance", lambda x, _: np.ones(len(x))),
    "duels between learned policies": lambda: _evaluator(longest_duel=0),
    "evaluating": lambda: _evaluator(report_share=1e-9, table_report_share=1e-9),
}
RANDOM_FACTORS = "random factors"


def scaled_at_random(settings, seed):
    """Each field of a class of settings, times a random factor between ½ and 2."""
    rng, changes = np.random.default_rng(seed), {}
    for field in dataclasses.fields(settings):
        value = field.default * 2 ** rng.uniform(-1, 1)
        changes[field.name] = round(value) if field.type is int else value
    return changes


def applied(variant, seed):
    """A context in which agents are that variant."""
    if variant == RANDOM_FACTORS:
        return _settings(**scaled_at_random(Settings, seed))
    return WITHOUT.get(variant, contextlib.nullcontext)()

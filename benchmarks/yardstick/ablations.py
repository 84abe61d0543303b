"""Variants of the agent: each without one part, or with all of its constants changed at random."""

import dataclasses

import numpy as np

import lowrank_rl as lr
from lowrank_rl.agents.lora import configured
from lowrank_rl.configuration import Configuration
from lowrank_rl.configuration.evaluator import EvaluatorSettings
from lowrank_rl.configuration.networks import NetworkSettings
from lowrank_rl.configuration.vectors import Settings


def _vectors(**changes):
    return Configuration(vectors=Settings(**changes))


def _networks(**changes):
    return Configuration(networks=NetworkSettings(**changes))


def _evaluator(**changes):
    return Configuration(evaluator=EvaluatorSettings(**changes))


WITHOUT = {
    "the network": Configuration(left_out=("network",)),
    "the sparse model": Configuration(left_out=("sparse",)),
    "the ensemble": _networks(members=1),
    "the mixture": _networks(components=1),
    "entity factors": _networks(entity_factors=0),
    "the range of actions": _vectors(probe_share=0),
    "sparse terms": _vectors(most_terms=0),
    "the model's kernel": _vectors(model_anchors=0),
    "memory": _vectors(memory_gain=np.inf),
    "action factors": _vectors(factor_margin=np.inf),
    "leverage of states": _vectors(leverage_power=0),
    "branching after the first round": _vectors(episode_share=2),
    "random perturbations": _vectors(perturbation_weight=0),
    "duels between learned policies": _evaluator(longest_duel=0),
    "evaluating": _evaluator(report_share=1e-9, table_report_share=1e-9),
}
RANDOM_FACTORS = "random factors"


def scaled_at_random(settings, seed):
    """Each number of a class of settings, times a random factor between ½ and 2."""
    rng = np.random.default_rng(seed)
    changes = {}
    for field in dataclasses.fields(settings):
        value = np.multiply(field.default, 2 ** rng.uniform(-1, 1)).tolist()
        kind = {int: round, tuple: tuple}.get(
            int if field.type is int else type(field.default), float
        )
        changes[field.name] = kind(value)
    return changes


def agent_class(variant, seed):
    """The class of the agents of that variant. Any other name gives the default's."""
    if variant == RANDOM_FACTORS:
        kinds = Settings, NetworkSettings, EvaluatorSettings
        return configured(Configuration(*(x(**scaled_at_random(x, seed)) for x in kinds)))
    return configured(WITHOUT[variant]) if variant in WITHOUT else lr.LoRaPI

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


_JUMPS = "bidding", "perishables", "campaigns"
_PLAIN = "pricing", "battery", "lost sales", "fixed cost"
PARTS = {
    "the network": (Configuration(left_out=("network",)), _JUMPS),
    "the sparse model": (Configuration(left_out=("sparse",)), ("crash", "lost sales")),
    "the ensemble": (_networks(members=1), _JUMPS),
    "the mixture": (_networks(components=1), _JUMPS),
    "entity factors": (_networks(entity_factors=0), ("patients",)),
    "the range of actions": (_vectors(probe_share=0), ("newsvendor", "fixed cost", "trading")),
    "sparse terms": (_vectors(most_terms=0), _PLAIN),
    "the model's kernel": (_vectors(model_anchors=0), ("Pendulum-v1", "heading", "yaw")),
    "memory": (_vectors(memory_gain=np.inf), ("delay", "hidden speed")),
    "action factors": (_vectors(factor_margin=np.inf), ("catalogue",)),
    "leverage of states": (_vectors(leverage_power=0), ("rare goal", "MountainCar-v0", "crash")),
    "branching": (_vectors(episode_share=2), _PLAIN),
    "random perturbations": (_vectors(perturbation_weight=0), ("rare goal", *_PLAIN[1:])),
    "duels between learned policies": (_evaluator(longest_duel=0), _PLAIN),
}
"""For each part, the configuration without it, and some problems of the kind that it serves."""
WITHOUT = {name: configuration for name, (configuration, _) in PARTS.items()}
WITHOUT["evaluating"] = _evaluator(report_share=1e-9, table_report_share=1e-9)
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

"""Play a rule in a model that was fitted to the samples, where steps cost none of them."""

import timeit
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from lowrank_rl._types import Arrays, Bools, Floats, Ints
from lowrank_rl.data.store import TransitionStore
from lowrank_rl.learners.vectors import exploration, fleets
from lowrank_rl.models import MODELS
from lowrank_rl.models.model import Model
from lowrank_rl.models.network.model import NetworkModel
from lowrank_rl.models.samples import FEWEST_SAMPLES, RewardRange, Samples
from lowrank_rl.models.support import FleetSupport, Support, support_of
from lowrank_rl.optimizers.rollouts import tiled
from lowrank_rl.policies.policy import ModelPolicy
from lowrank_rl.policies.rule import Rule, RuleEpisode
from lowrank_rl.representation import as_vectors
from lowrank_rl.representation.observed import Observed, idle
from lowrank_rl.spaces.codec import Codec
from lowrank_rl.spaces.task import Task

_NEGLIGIBLE = 0.02  # a chance that an episode goes on
_TIMED_CALLS = 20


class RulePlayer(ModelPolicy):
    """Each rule acts in an equal block of a model's states. It is never saved.

    Attributes:
        has_failed: Flags the rules that have raised, or given something that is no action.
    """

    def __init__(self, task: Task, model: Model, rules: list[Rule]) -> None:
        self.task = task
        self.state_map = model.state_map
        self.actions = model.actions
        self.view = model.view if isinstance(model, NetworkModel) else None
        self.has_failed: Bools = np.zeros(len(rules), bool)
        self._rules = rules
        self._episodes: list[list[RuleEpisode]] = []

    def act_in_model(self, states: Floats, steps: Ints) -> Floats:
        """See `ModelPolicy`. A batch of first steps begins new episodes."""
        spaces = self.task.spaces
        size = len(states) // len(self._rules)
        if not steps.any() or len(self._episodes[0] if self._episodes else ()) != size:
            self._episodes = [_episodes_of(rule, size) for rule in self._rules]
        seen = exploration.within(spaces.states, self.state_map.observations(states))
        observations = _elements(spaces.states, seen)
        actions = np.tile(idle(spaces.actions), (len(self._rules), size, 1)).astype(float)
        with np.errstate(all="ignore"):
            for place in np.flatnonzero(~self.has_failed):
                own = observations[place * size : (place + 1) * size]
                try:
                    chosen = list(map(RuleEpisode.act, self._episodes[place], own))
                    actions[place] = _numbers(spaces.actions, chosen)
                except Exception:
                    self.has_failed[place] = True
        self.has_failed |= np.isnan(actions).any(axis=(1, 2))
        return exploration.within(spaces.actions, np.nan_to_num(actions).reshape(len(states), -1))

    def scores(self, states: Floats, steps: Ints) -> Floats:
        """Give the actions on a scale from −1 to 1."""
        codec = self.task.spaces.actions
        spans = np.where(codec.high > codec.low, codec.high - codec.low, 1)
        return np.asarray(2 * (self.act_in_model(states, steps) - codec.low) / spans - 1)

    def chosen(self, scores: Floats, masks: Bools | None = None) -> Floats:
        """Undo `scores`."""
        codec = self.task.spaces.actions
        return exploration.within(codec, codec.low + (scores + 1) / 2 * (codec.high - codec.low))

    def arrays(self) -> Arrays:
        """See `Policy`."""
        raise TypeError("A rule in a model is never saved.")

    @classmethod
    def from_arrays(cls, task: Task, arrays: Arrays) -> Self:
        """See `Policy`."""
        raise TypeError("A rule in a model is never saved.")


def _episodes_of(rule: Rule, count: int) -> list[RuleEpisode]:
    """A rule whose constructor fails gets none, and so fails in its first step."""
    try:
        first = RuleEpisode(rule)
    except Exception:
        return []
    return [RuleEpisode(rule) for _ in range(count)] if first.has_memory else [first] * count


def _elements(codec: Codec, vectors: Floats) -> list[Any]:
    if codec.shapes[0] and isinstance(batch := codec.element(vectors), np.ndarray):
        return list(batch)
    return [codec.element(each) for each in vectors]


def _numbers(codec: Codec, actions: list[Any]) -> Floats:
    if isinstance(actions[0], dict | tuple):
        return np.array([codec.vector(each) for each in actions])
    return np.array(actions, float).reshape(len(actions), codec.width)


@dataclass(frozen=True)
class RuleSimulator:
    """A fitted model of the dynamics, of the reward and of each signal.

    Attributes:
        task: The problem, with vectors for its states even if they are numbered.
        samples: What the models were fitted to.
        models: One for the reward, which moves the states too, and then one for each signal.
        support: With logs alone, a step that leaves it has less than the least reward.
    """

    task: Task
    samples: Samples
    models: list[Model]
    support: Support | FleetSupport | None

    @classmethod
    def fit(cls, store: TransitionStore, task: Task, has_only_logs: bool) -> Self | None:
        """Fit the simplest kind of model that takes the problem, if there are enough samples."""
        if task.spaces.numbered:
            store = as_vectors.store_of(store, task)
            task = as_vectors.task_of(task)
        networks = replace(task.configuration.networks, members=1)
        task = replace(task, configuration=replace(task.configuration, networks=networks))
        samples = Samples.of(store, task) if len(store) >= FEWEST_SAMPLES else None
        if samples is None or len(samples.draws) < FEWEST_SAMPLES:
            return None
        samples = replace(samples, entities=fleets.found(samples.steps, task))
        kinds = [each for each in MODELS if each.name not in task.configuration.left_out]
        model = next(filter(None, (kind.fit(samples, task, []) for kind in kinds)), None)
        if model is None:
            return None
        samples = samples.with_past(model.state_map.lags)
        others = [model.refitted(samples.of_signal(x), task) for x in range(len(task.constraints))]
        models = [each.widened(samples.steps.states) for each in (model, *others)]
        support = None
        if has_only_logs:
            view = model.view if isinstance(model, NetworkModel) else None
            support = support_of(samples, model.state_map, model.actions, view, task)
        return cls(task, samples, models, support)

    def player(self, rules: list[Rule]) -> RulePlayer:
        """Make a policy of some rules."""
        return RulePlayer(self.task, self.models[0], rules)

    def outcomes(self, rules: list[Rule], episodes: int, length: int, seed: int) -> Floats:
        """Give each rule's mean return and totals, (rules, 1 + signals), or NaN if it fails.

        All have the same first states and the same noise, which the seed decides.
        """
        rng = np.random.default_rng(seed)
        model = self.models[0]
        first = self.samples.initial_states
        first = first if len(first) else self.samples.steps.states
        first = first[rng.integers(len(first), size=episodes)]
        observed = Observed.first(first, model.state_map.lags, self.task.spaces.actions)
        states = tiled(model.state_map.states(observed, model.actions), len(rules))
        player = self.player(rules)
        unit, (least, _), _ = RewardRange.of(self.samples)
        # A rule may take the root or the logarithm of a number that has never been negative.
        lowest = model.state_map.core(self.samples.steps.states).min(axis=0)
        floors = np.where(lowest >= 0, lowest / 2, -np.inf)
        totals = np.zeros((len(self.models), len(states)))
        chances = np.ones(len(states))
        for step in range(length):
            actions = player.act_in_model(states, np.full(len(states), step))
            noises = [tiled(each.noise(episodes, rng), len(rules)) for each in self.models]
            made = [x.step(states, actions, e) for x, e in zip(self.models, noises, strict=True)]
            gained = np.array([each.rewards for each in made])
            if self.support:
                loss = np.maximum(gained[0] - least, 0) + unit
                gained[0] -= self.support.penalty(states, actions) * loss
            totals += chances * gained
            chances *= made[0].continuation
            states = made[0].next_states
            states[:, : len(floors)] = np.maximum(states[:, : len(floors)], floors)
            if chances.max() < _NEGLIGIBLE:
                break
        means = totals.reshape(len(totals), len(rules), episodes).mean(axis=2).T
        return np.where(player.has_failed[:, None], np.nan, means)


def is_slow(rule: Rule, observation: Any, seconds: float) -> bool:
    """Tell whether even the quickest of some calls takes longer than that."""
    episode = RuleEpisode(rule)
    for _ in range(_TIMED_CALLS):
        try:
            taken = timeit.timeit(lambda: episode.act(observation), number=1)
        except Exception:  # it needs more than an observation, so it cannot play in a model
            return True
        if not seconds < taken < 100 * seconds:
            return taken > seconds
    return True

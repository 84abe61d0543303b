"""The learner for vectors of numbers: sample, fit models, and let optimizers propose policies."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from lowrank_rl import _files
from lowrank_rl._findings import Finding
from lowrank_rl._types import Arrays, Floats, Ints
from lowrank_rl.data.holdout import Holdout
from lowrank_rl.data.store import EPISODES
from lowrank_rl.learners import schedule
from lowrank_rl.learners.learner import Summary
from lowrank_rl.learners.off_policy import GainEstimate
from lowrank_rl.learners.replay import ReplayLearner
from lowrank_rl.learners.vectors import (
    action_range,
    counterfactual,
    exploration,
    findings,
    fleets,
    novelty,
)
from lowrank_rl.models import MODELS
from lowrank_rl.models.model import Model
from lowrank_rl.models.samples import FEWEST_SAMPLES, RewardRange, Samples, learnable
from lowrank_rl.optimizers import OPTIMIZERS
from lowrank_rl.optimizers.newton.imitation import Imitator
from lowrank_rl.optimizers.newton.optimizer import imitator_in
from lowrank_rl.optimizers.newton.ranking import Ranker
from lowrank_rl.optimizers.optimizer import Optimizer, Progress
from lowrank_rl.optimizers.rollouts import Rollouts
from lowrank_rl.policies.actor_critic import ActorCritic
from lowrank_rl.policies.network import NetworkPolicy
from lowrank_rl.policies.plain import ConstantAction
from lowrank_rl.policies.policy import ModelPolicy, Policy, restored_policy, saved_policy
from lowrank_rl.representation.observed import Observed
from lowrank_rl.simulators.rollouts import Behaviour, RollOutRequest
from lowrank_rl.simulators.sampler import Sampler
from lowrank_rl.spaces.entities import Entities
from lowrank_rl.spaces.task import Task


@dataclass(frozen=True)
class _LastFit:
    """What a round leaves. It is replaced whole, so Ctrl-C never leaves it half made.

    Attributes:
        samples: How many it rests on.
        number: How many rounds there have been.
        rewards: Predicted and real, for some held-out steps, (2, any).
        first: The name of the optimizer whose policy is the learner's own.
        proposed: The names of all that proposed a policy from a model.
        losers: See `VectorLearner._losers`, as it stood before this round.
        models: The names of all that have been fitted so far.
        entities: The fleet that was found, if one was.
    """

    samples: int = 0
    number: int = 0
    rewards: Floats = field(default_factory=lambda: np.zeros((2, 0)))
    first: str = "newton"
    proposed: tuple[str, ...] = ()
    losers: tuple[str, ...] = ()
    models: tuple[str, ...] = ()
    entities: Entities | None = None


class _Collected(NamedTuple):
    """The step at which episodes are cut, and what each optimizer has found on them."""

    limit: int | None
    proposals: dict[str, list[Policy]]


class _Fitted(NamedTuple):
    """What `improve` starts from. There are no models if hardly any samples are new."""

    models: list[Model]
    samples: Samples | None
    collected: _Collected
    is_last: bool


class VectorLearner(ReplayLearner):
    """Learns on the states that episodes reach, with each of `MODELS` and `OPTIMIZERS`."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        left_out = task.configuration.left_out
        names = [each.name for each in MODELS] + [each.name for each in OPTIMIZERS] + ["latent"]
        if unknown := {*left_out} - {*names}:
            raise ValueError(f"left_out has {sorted(unknown)}; use names among {names}.")
        self._optimizers = {x.name: x(task) for x in OPTIMIZERS if x.name not in left_out}
        self._is_likely_fleet = fleets.is_likely(task)
        self._fit = _LastFit()
        self._is_narrowed = False
        self._newest: tuple[Model, Samples] | None = None
        self._untried: list[Any] = []
        self._guide: ModelPolicy | None = None
        self._explored = codec = task.spaces.actions
        middle = np.where(codec.whole, codec.low, (codec.low + codec.high) / 2)
        self._blank = ConstantAction(task, middle)

    @property
    def policy(self) -> Policy:
        """Before any learning, the first action or the middle of the box."""
        first = self._optimizers.get(self._fit.first)
        return (first and first.policy) or self._blank

    @property
    def fitted(self) -> int:
        """See `ReplayLearner`."""
        return self._fit.samples

    @property
    def entities(self) -> Entities | None:
        """See `Learner`."""
        return self._fit.entities

    @property
    def rank(self) -> int | None:  # type: ignore[override]
        """Where categorical actions have learned factors: those, and the level."""
        choices = self.policy.actions.choices if isinstance(self.policy, ModelPolicy) else ()
        factors = sum(each.factors.shape[1] for each in choices)
        return factors + 1 if factors else None

    @property
    def first_round(self) -> int:
        """Each step of a fleet gives many rows."""
        return self.settings.first_round // (3 if self._may_be_fleet else 1)

    def has_rivals(self) -> bool:
        """See `ReplayLearner`."""
        return len(self._fit.proposed) > 1

    def growth(self, end: int) -> float:
        """See `ReplayLearner`."""
        return self.settings.growth

    def predictions(self) -> tuple[str, Floats]:
        """See `ReplayLearner`."""
        return "reward", self._fit.rewards

    def collect(self, sampler: Sampler, count: int) -> _Collected:
        """See `ReplayLearner`. Optimizers that need real episodes play theirs first."""
        end = sampler.budget.left - count
        self.see_initial_states(sampler, count // 4)
        if steps := self._probe_steps(sampler, count):
            super().collect(sampler, count - steps * len(self.settings.probe_scales))
            self._probe(sampler, steps)
        self.prepare_exploration()
        proposals = {
            name: optimizer.play(sampler, sampler.budget.left - end, self.leader)
            for name, optimizer in self._optimizers.items()
        }
        if (left := sampler.budget.left - end) > 0:
            super().collect(sampler, left)
        return _Collected(sampler.episode_limit, proposals)

    def _probe(self, sampler: Sampler, steps: int) -> None:
        """Try small actions. If the first round's are a disaster beside them, try other sizes."""
        settings = self.settings
        space = self.task.spaces.actions
        others = self.store.of(EPISODES)

        def rewards_at(scale: float) -> Floats:
            guide = self.baseline.behaviour() if self.baseline else None
            seed = int(self.task.rng.integers(2**62))
            request = RollOutRequest(action_range.Probe(space, guide, scale), steps, seed)
            return sampler.roll_out([request])[0].transitions.rewards

        if action_range.is_disastrous(others, rewards_at(settings.probe_scales[0]), settings):
            # While only acting has a cost, small actions are sure to look best, and prove nothing.
            self._is_narrowed = not novelty.rewards_only_actions(self.store.all(), settings)
            for scale in settings.probe_scales[1:] if self._is_narrowed else ():
                rewards_at(scale)

    def _probe_steps(self, sampler: Sampler, count: int) -> int:
        """Of each probe, in a first round whose call can spare them; otherwise 0.

        Under limits the reward is only a part of the aim, and doing nothing often earns most of it.
        """
        if self.task.constraints:
            return 0
        settings = self.settings
        affordable = int(settings.probe_share * (sampler.budget.left + sampler.budget.reserved))
        steps = min(settings.probe_steps, self.task.periods or affordable, affordable)
        is_due = not self.store.chosen and 2 * affordable > settings.probe_steps
        is_due &= steps * len(settings.probe_scales) < count
        return steps if is_due and action_range.is_scalable(self.task.spaces.actions).any() else 0

    def _action_bounds(self, entities: Entities | None) -> Floats | None:
        if not self._is_narrowed:
            return None
        space = self.task.spaces.actions
        bounds = action_range.useful_bounds(self.store.of(EPISODES), space, self.settings)
        if entities and bounds is not None:
            return action_range.pooled(bounds, space, entities)
        return bounds

    @property
    def _may_be_fleet(self) -> bool:
        """Whether to explore as in a fleet. Until a policy is shared, one is like any system."""
        if not self.fitted:
            return self._is_likely_fleet
        return isinstance(self._guide, NetworkPolicy) and self.entities is not None

    def prepare_exploration(self) -> None:
        """Work out from the store what `behaviour` should try in this round."""
        space = self.task.spaces.actions
        bounds = self._action_bounds(self.entities)
        self._explored = space if bounds is None else space.within(*bounds)
        leading = next((x for x in self._optimizers.values() if self._leads(x)), None)
        policy = leading.policy if leading and leading.name in self._fit.proposed else self.policy
        if not isinstance(policy, ModelPolicy):
            return
        self._guide = policy
        if self._may_be_fleet:
            self._untried = []
            return
        steps = learnable(self.store, space)
        self._untried = exploration.untried_values(policy.actions, steps)
        if novelty.rewards_only_actions(steps, self.settings):
            self._guide = novelty.explorer(Samples.of(self.store, self.task), self.task) or policy

    def behaviour(self, chance: float, jitter: float, guide: Behaviour | None = None) -> Behaviour:
        """See `ReplayLearner`."""
        hold = self.settings.branch_steps ** self.task.rng.random()
        if self._may_be_fleet:  # each entity's own noise hardly moves the whole
            jitter = max(jitter, self.settings.jitter / 3)
        return exploration.ExplorationPolicy(
            self._explored,
            guide or self._guide,
            chance,
            jitter,
            hold,
            self._untried,
            self._may_be_fleet and not (self.entities and self.entities.pointers),
        )

    def branch_points(self, states: Floats, count: int) -> Ints:
        """By their leverage. A fleet's states are all far from each other, so there any will do."""
        if self._may_be_fleet:
            return self.task.rng.integers(len(states), size=count)
        seen = self.store.all("states").states
        return novelty.leveraged(states, seen, count, self.settings.leverage_power, self.task.rng)

    def ask(self, count: int) -> tuple[Floats, Floats]:
        """Half of the actions are random, and half are near the policy's."""
        task = self.task
        policy = self.policy
        states = exploration.asked_states(task.spaces.states, self.store.all(), count, task.rng)
        actions = exploration.random_actions(task.spaces.actions, count, task.rng)
        if isinstance(policy, ModelPolicy):
            observed = Observed.first(states[::2], self.settings.most_lags, task.spaces.actions)
            periods = task.rng.integers(task.periods or 1, size=len(observed.steps))
            noise = exploration.uniform_noise(self.settings.jitter, task.rng)
            actions[::2] = policy.act_with_noise(observed._replace(steps=periods), noise)
        return states, actions

    def _leads(self, optimizer: Optimizer) -> bool:
        return optimizer.has_made(self.leader)

    def _losers(self) -> tuple[str, ...]:
        """An optimizer's name, once for each round in a row that another's policy has won."""
        fit = self._fit
        leading = [name for name, each in self._optimizers.items() if self._leads(each)]
        if not set(leading) & set(fit.proposed):
            return fit.losers
        return tuple(name for name in (*fit.losers, *fit.proposed) if name not in leading)

    def _active(self) -> list[Optimizer]:
        """One that keeps on losing sits out, but for every few rounds."""
        losers = self._losers()
        is_retried = self._fit.number % (2 * self.settings.patience) == 0
        return [
            optimizer
            for name, optimizer in self._optimizers.items()
            if is_retried or losers.count(name) < self.settings.patience
        ]

    @property
    def _is_too_soon(self) -> bool:
        """A network takes long to fit, so within a call it waits for many new samples."""
        least = self.fitted * self.task.configuration.networks.least_growth
        return isinstance(self.policy, NetworkPolicy) and len(self.store) < least

    def fit(self, collected: _Collected | None, last: bool, anew: bool = False) -> _Fitted:
        """The models, unless hardly any samples are new and they are not wanted `anew`."""
        collected = collected or _Collected(None, {})
        is_due = anew or (self.is_due and (last or not self._is_too_soon))
        if len(self.store) < FEWEST_SAMPLES or not is_due:
            return _Fitted([], None, collected, last)
        samples = Samples.of(self.store, self.task)
        entities = self.entities
        if self.fitted < self.settings.fleet_samples:
            entities = fleets.found(samples.steps, self.task)
        samples = replace(samples, entities=entities, action_bounds=self._action_bounds(entities))
        samples = replace(samples, earlier_models=self._fit.models)
        models: list[Model] = []
        for kind in MODELS:
            is_wanted = self.own and any(each.suits(kind) for each in self._active())
            if kind.name in self.task.configuration.left_out or (models and not is_wanted):
                continue
            if model := kind.fit(samples, self.task, models):
                models.append(model)
        return _Fitted(models, samples, collected, last)

    def improve(self, model: _Fitted) -> Summary:
        """Each optimizer's best policy, or all those of a lone one. The leader's come first."""
        proposals = self._proposals_from(model)
        found = []
        if proposals and model.samples:
            default = list(proposals)[-1 if model.samples.entities else 0]
            first = next((x for x in proposals if self._leads(self._optimizers[x])), default)
            found = self._take_up(first, tuple(proposals), model)
        proposals |= {name: x for name, x in model.collected.proposals.items() if x}
        if not proposals:
            return Summary(self.rank, note=schedule.TOO_FEW)
        names = dict.fromkeys([self._fit.first, *proposals])
        order = [name for name in names if name in proposals]
        order.sort(key=lambda name: not self._leads(self._optimizers[name]))
        candidates = [proposals[name][0] for name in order] if order[1:] else proposals[order[0]]
        note = "" if self.own else schedule.LOGS_ONLY
        return Summary(self.rank, note=note, candidates=tuple(candidates), findings=tuple(found))

    def _proposals_from(self, fitted: _Fitted) -> dict[str, list[Policy]]:
        """Each optimizer works in the most flexible model that suits it."""
        if fitted.samples is None:
            return {}
        counts = len(self.store), self._fit.samples, self._fit.number
        progress = Progress(fitted.samples, *counts, fitted.is_last, not self.own)
        proposals = {}
        for optimizers in (self._active(), self._optimizers.values()):
            for optimizer in optimizers:
                model = _model_for(optimizer, fitted.models)
                if model and (policies := optimizer.improve(model, progress)):
                    proposals[optimizer.name] = policies
            if proposals:  # if the leader's model has not joined, those who sit out must play
                break
        return proposals

    def _take_up(self, first: str, proposed: tuple[str, ...], fitted: _Fitted) -> list[Finding]:
        """Make the policy of the `first` optimizer the learner's own, and give the findings."""
        model = _model_for(self._optimizers[first], fitted.models)
        samples = fitted.samples
        assert model is not None
        assert samples is not None
        self._newest = model, samples.with_past(model.state_map.lags)
        self._fit = _LastFit(
            len(self.store),
            self._fit.number + 1,
            model.reward_predictions(),
            first,
            proposed,
            self._losers(),
            tuple(dict.fromkeys([*self._fit.models, *(each.name for each in fitted.models)])),
            samples.entities,
        )
        found = findings.of(samples, self.policy, fitted.collected.limit)
        if samples.entities and isinstance(self.policy, NetworkPolicy):
            found.append(findings.of_fleet(samples.entities, self.task.spaces))
        return found + model.findings(samples, self.task.spaces.states)

    def ranker(self) -> Ranker:
        """What compares policies in the newest model."""
        imitator = self._imitator()
        return Ranker(imitator.rollouts, imitator.starts)

    def _imitator(self) -> Imitator:
        assert self._newest is not None
        return imitator_in(*self._newest, self.task, not self.own)

    def estimates(
        self, candidates: tuple[Policy, ...], held: Holdout
    ) -> list[tuple[Policy, GainEstimate]]:
        """See `ReplayLearner`. The safer policies imitate the log."""
        assert isinstance(self.policy, ModelPolicy)
        evaluated = [self.policy]
        if isinstance(self.policy, ActorCritic) and not self.own:
            imitator = self._imitator()
            evaluated += [imitator.policy_like(None, linear) for linear in (True, False)]
        return list(zip(evaluated, self._replayed(evaluated, held), strict=True))

    def estimate(self, policy: Policy, held: Holdout) -> GainEstimate | None:
        """See `ReplayLearner`."""
        return self._replayed([policy], held)[0] if isinstance(policy, ModelPolicy) else None

    def _replayed(self, evaluated: list[ModelPolicy], held: Holdout) -> list[GainEstimate]:
        return counterfactual.held_out(evaluated, held, self.store, self.entities)

    def constant_returns(self, length: int) -> Callable[[Floats, int], Floats] | None:
        """See `ReplayLearner`."""
        policy = self.policy
        if self._newest is None or not isinstance(policy, ModelPolicy):
            return None
        model, samples = self._newest
        rollouts = Rollouts(model, self.task, RewardRange.of(samples))
        first = samples.initial_states if len(samples.initial_states) else samples.steps.states
        observed = Observed.first(first, model.state_map.lags, self.task.spaces.actions)
        initial = model.state_map.states(observed, model.actions)
        return functools.partial(rollouts.constant_returns, policy, initial, length)

    def state(self) -> Arrays:
        """The last fit, and each optimizer's policy."""
        fit = self._fit
        arrays = {"counts": np.array([fit.samples, fit.number]), "rewards": fit.rewards}
        arrays |= {
            name: np.array(getattr(fit, name), str)
            for name in ("first", "proposed", "losers", "models")
        }
        arrays["is_narrowed"] = np.array(self._is_narrowed)
        arrays |= _files.prefixed("entities", fit.entities.arrays() if fit.entities else {})
        for name, optimizer in self._optimizers.items():
            arrays |= _files.prefixed(name, saved_policy(optimizer.policy))
        return arrays

    def restore(self, arrays: Arrays, rank: int | None) -> None:
        """See `Learner`."""
        for name, optimizer in self._optimizers.items():
            optimizer.policy = restored_policy(self.task, _files.section(name, arrays))
        entities = _files.section("entities", arrays)
        self._fit = _LastFit(
            samples=int(arrays["counts"][0]),
            number=int(arrays["counts"][1]),
            rewards=arrays["rewards"],
            first=str(arrays["first"]),
            proposed=tuple(arrays["proposed"].tolist()),
            losers=tuple(arrays["losers"].tolist()),
            models=tuple(arrays["models"].tolist()),
            entities=Entities.from_arrays(entities) if entities else None,
        )
        self._is_narrowed = bool(arrays["is_narrowed"])
        spaces = self.task.spaces
        blank = np.zeros((1, spaces.states.width))
        self.policy.act(Observed.first(blank, self.policy.lags, spaces.actions))  # it must fit


def _model_for(optimizer: Optimizer, models: list[Model]) -> Model | None:
    return next((each for each in reversed(models) if optimizer.suits(type(each))), None)

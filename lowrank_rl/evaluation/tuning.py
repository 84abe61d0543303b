"""The stage of a call in which real episodes tune the user's rule."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from lowrank_rl import _threads, _warnings
from lowrank_rl._types import Floats
from lowrank_rl.data.store import TransitionStore
from lowrank_rl.evaluation.arenas import SimulatorArena
from lowrank_rl.evaluation.feasibility import outcomes_of
from lowrank_rl.learners.replay import ReplayLearner
from lowrank_rl.policies.rule import Rule
from lowrank_rl.policies.user import TunedRule
from lowrank_rl.representation.observed import Observed
from lowrank_rl.rules import in_model
from lowrank_rl.rules.in_model import RuleSimulator
from lowrank_rl.rules.surrogate import Surrogate
from lowrank_rl.rules.tuner import Tuner

_FIRST_TRIALS = 2  # before any model is fitted
_SCREENED_STATES = 300
_NARROW = 8  # numbers in an observation; a model of more takes that much longer for each call
_SLOW_SHARE = 30  # times fewer calls that a slow rule gets, where there is only a model


@dataclass(frozen=True)
class Tuning:
    """Changes the tuner that it is given.

    Attributes:
        tuner: Proposes settings, and keeps their trials.
        learner: Holds the samples.
        length: About how many steps an episode has.
    """

    tuner: Tuner
    learner: ReplayLearner
    length: int

    @property
    def store(self) -> TransitionStore:
        """The learner's."""
        return self.learner.store

    def claim(self, left: int) -> int:
        """Give the steps that it takes, of those that a call has for tuning and learning."""
        settings = self.tuner.task.configuration.rules
        enough, most = np.multiply(settings.episodes_per_parameter, 1 + len(self.tuner.best))
        wanted = (enough - self.tuner.played.episodes.sum()) * self.length
        return int(min(np.clip(wanted, *np.multiply(settings.shares, left)), most * self.length))

    def play_round(self, arena: SimulatorArena) -> float:
        """Search in a new model, play the most promising settings, and choose the best.

        Give the confidence that it is better than today's.
        """
        tuner = self.tuner
        if tuner.played.has_worked.sum() < _FIRST_TRIALS:
            # Today's rule plays alone, so that any fault in it or in the env shows at once.
            seed = int(tuner.played.groups[0]) if tuner.played.size == 1 else arena.new_seed()
            self._play(arena, tuner.first_setting()[None], seed)
            return 0.5
        settings = tuner.task.configuration.rules
        end = settings.growth * tuner.played.episodes.sum()
        if not (tuner.modelled or self._is_slow()):
            self._explore(arena)
        with _threads.one_blas_thread():
            if len(self.store) >= settings.least_growth * tuner.modelled:
                self.search_in_model(has_only_logs=False)
            surrogate = tuner.surrogate()
        assert surrogate is not None
        while arena.steps_left >= self.length and tuner.played.episodes.sum() < end:
            surrogate = self._play_batch(arena, surrogate)
        return tuner.conclude(surrogate, self.works)

    def _explore(self, arena: SimulatorArena) -> None:
        """A rule's actions follow from its states, so only noise shows a model what they do."""
        tuner = self.tuner
        settings = tuner.task.configuration.rules
        rule = tuner.space.rule_at(tuner.played.values[np.nanargmax(tuner.played.outcomes[:, 0])])
        guide = TunedRule.of(tuner.task, rule if self.works(rule) else tuner.space.rule)
        steps = min(self.length, settings.exploring_steps, arena.steps_left // 2)
        request = self.learner.request(steps, *settings.exploring_noise, guide.behaviour())
        arena.sampler.roll_out([request], snapshots=False)

    def _play_batch(self, arena: SimulatorArena, surrogate: Surrogate) -> Surrogate:
        """Nothing that the last batch explores could be followed up, so it is less bold."""
        tuner = self.tuner
        settings = tuner.task.configuration.rules
        count = int(np.clip(tuner.played.size // 4, 2, settings.largest_batch))
        is_last = arena.steps_left < 2 * count * self._episodes * self.length
        with _threads.one_blas_thread():
            values = tuner.proposals(surrogate, count, settings.optimism / (1 + is_last))
        seed = int(tuner.played.groups[-1])
        shared = self._trials_on_one_seed(surrogate)
        is_alike = tuner.played.episodes[-1] == self._episodes
        if not (is_alike and np.count_nonzero(tuner.played.groups == seed) < shared):
            seed = arena.new_seed()
            if shared > count:  # the best so far shows how lucky the new seed is
                values = np.vstack([tuner.best, values[(values != tuner.best).any(axis=1)]])
        self._play(arena, values, seed)
        with _threads.one_blas_thread():
            return surrogate.updated(tuner.played)

    def _trials_on_one_seed(self, surrogate: Surrogate) -> int:
        """A model needs fresh noise, while a comparison on real episodes needs the same noise."""
        settings = self.tuner.task.configuration.rules
        is_mostly_luck = surrogate.responses[0].process.luck_ratio > settings.luck_ratio
        return settings.largest_batch if is_mostly_luck or not surrogate.trusts_model else 0

    @property
    def _episodes(self) -> int:
        """Of the next trial."""
        settings = self.tuner.task.configuration.rules
        fewest = math.ceil(settings.fewest_steps / self.length)
        return max(1 + int(self.tuner.played.episodes.sum()) // settings.single_trials, fewest)

    def _play(self, arena: SimulatorArena, values: Floats, group: int) -> None:
        """Play some settings on the seeds that `group` gives. A failure ends only this batch."""
        tuner = self.tuner
        count = self._episodes if tuner.played.size >= _FIRST_TRIALS else 1
        if count * self.length > arena.steps_left:
            count = max(arena.steps_left // self.length, 1)
            group = arena.new_seed()
        seeds = np.random.default_rng(group).integers(2**62, size=count).tolist()
        policies = [TunedRule.of(tuner.task, tuner.space.rule_at(each)) for each in values]
        episodes = arena.play(list(itertools.product(policies, seeds)))
        for each in values:
            try:
                own = list(itertools.islice(episodes, count))
            except Exception as error:
                self._note_failure(each, error, group)
                return
            if len(own) < count:
                return
            outcomes = outcomes_of(own, tuner.task.constraints).mean(axis=0)
            tuner.played = tuner.played.adding(each[None], outcomes[None], count, group)
        next(episodes, None)  # which lets the sampler finish the batch

    def _note_failure(self, values: Floats, error: Exception, group: int) -> None:
        """Today's rule must work, and so must some other setting now and then."""
        tuner = self.tuner
        most = tuner.task.configuration.rules.failures_in_a_row
        has_worked_lately = tuner.played.has_worked[-most:].any()
        if np.array_equal(values, tuner.space.today) or not has_worked_lately:
            raise error
        failed = np.full((1, tuner.played.outcomes.shape[1]), np.nan)
        tuner.played = tuner.played.adding(values[None], failed, 1, group)
        if not tuner.failure:
            tuner.failure = f"{tuner.space.rule_at(values)}: {_warnings.one_line(error)}"

    def works(self, rule: Rule) -> bool:
        """Tell whether it gives an action in each of some states that have been seen."""
        steps = self.store.all("masks")
        count = _SCREENED_STATES // (_SLOW_SHARE if self._is_slow() else 1)
        steps = steps.select(slice(None, None, -(-len(steps.rewards) // count)))
        try:
            with np.errstate(all="ignore"):
                observed = Observed(steps.states, steps.known("steps"), steps.masks)
                TunedRule.of(self.tuner.task, rule).act(observed)
        except Exception:
            return False
        return True

    def _is_slow(self) -> bool:
        task = self.tuner.task
        observation = task.spaces.states.decode(self.store.all("states").states[0])
        seconds = task.configuration.rules.slow_seconds
        return in_model.is_slow(self.tuner.space.rule, observation, seconds)

    def search_in_model(self, has_only_logs: bool) -> RuleSimulator | None:
        """Fit a model, search in it, and give it. Real episodes alone must do for a slow rule."""
        task = self.tuner.task
        calls = task.configuration.rules.model_calls
        calls = int(calls / max(task.spaces.states.width / _NARROW, 1) ** 0.5)
        if self._is_slow():
            calls = calls // _SLOW_SHARE if has_only_logs else 0
        simulator = RuleSimulator.fit(self.store, task, has_only_logs) if calls else None
        self.tuner.modelled = len(self.store)
        if simulator:
            self.tuner.search_in(simulator, self.length, calls)
        return simulator

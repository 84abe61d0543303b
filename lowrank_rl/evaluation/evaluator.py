"""Real episodes decide which policy an agent follows, and other real episodes report on it.

A call of `learn` goes through these stages. Every episode has a new seed, or shares one only with
its rivals of the same moment, and no stage looks at the returns of another.

1. If the baseline has parameters, episodes tune them.
2. After each round, the learner's candidates challenge the learned policy to duels.
3. Before the last round, a search finds the best constant action.
4. After the last round, the learned policy has duels with the alternatives.
5. The policy is then fixed, and the rest of the budget goes to the report.
"""

import contextlib
import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lowrank_rl import _files, _warnings
from lowrank_rl._types import Arrays
from lowrank_rl.configuration.evaluator import CONFIDENCE
from lowrank_rl.data.columns import SpaceColumns
from lowrank_rl.data.holdout import Holdout
from lowrank_rl.data.store import EPISODES
from lowrank_rl.evaluation import limits, reporting
from lowrank_rl.evaluation.arenas import Seeds, SimulatorArena
from lowrank_rl.evaluation.blind_spots import steps_of
from lowrank_rl.evaluation.choosing import Chooser
from lowrank_rl.evaluation.decisions import DecisionVerdict, decided
from lowrank_rl.evaluation.from_logs import LogChooser
from lowrank_rl.evaluation.limited import LimitedChooser
from lowrank_rl.evaluation.matches import Match
from lowrank_rl.evaluation.plan import Allowances, CallPlan, episode_length, longest_episode
from lowrank_rl.evaluation.report import POLICY, Report
from lowrank_rl.evaluation.standing import Standing
from lowrank_rl.evaluation.tuning import Tuning
from lowrank_rl.learners.decisions.log import DecisionLog
from lowrank_rl.learners.learner import Summary
from lowrank_rl.learners.replay import ReplayLearner
from lowrank_rl.policies.best_effect import BestEffect
from lowrank_rl.policies.network import NetworkPolicy
from lowrank_rl.policies.plain import RandomActions
from lowrank_rl.policies.policy import Policy
from lowrank_rl.policies.rule import Rule
from lowrank_rl.policies.user import Baseline, TunedRule, UserPolicy
from lowrank_rl.representation.observed import Observed
from lowrank_rl.rules.tuner import Tuner
from lowrank_rl.simulators.budget import Budget
from lowrank_rl.simulators.sampler import Sampler


class Evaluator:
    """Chooses among the policies of a learner that keeps its samples, and reports on the choice.

    Attributes:
        standing: Which policy is followed, and why.
        tuner: Of the baseline's parameters, if it is a `Rule`.
        is_rule_only: Whether the tuned rule is the only candidate.
    """

    def __init__(
        self, learner: ReplayLearner, baseline: UserPolicy | None = None, is_rule_only: bool = False
    ) -> None:
        self._learner = learner
        self.is_rule_only = is_rule_only
        self.tuner: Tuner | None = None
        self.settings = learner.task.configuration.evaluator
        stream = learner.task.rng.bit_generator.state["state"]["inc"]  # reading it draws nothing
        self._seeds = Seeds(stream % 2**62)
        self._plan = CallPlan()
        random = RandomActions(learner.task, self._seeds.root)
        self.standing = Standing(learner.policy, {"random": random})
        if baseline is not None:
            self.take_baseline(baseline)
            self.standing.follow("baseline")

    def take_baseline(self, baseline: UserPolicy) -> None:
        """Compare with this rule from now on."""
        standing = self.standing
        if self.tuner or isinstance(baseline.given, Rule):
            baseline = self._take_rule(baseline.given)
        standing.alternatives["baseline"] = Baseline(self._learner.task, baseline)
        standing.has_other_baseline = any(map(self._acts_otherwise, ("baseline", "rule")))

    def _acts_otherwise(self, name: str) -> bool:
        """Whether that alternative would begin the report's episodes with other actions now."""
        standing = self.standing
        episodes = standing.match.episodes.get(POLICY if standing.following == name else name, [])
        rows = steps_of(self._learner.store.of(EPISODES), episodes)
        starts = rows.select(rows.known("steps") == 0)
        if not (len(starts.rewards) and name in standing.alternatives):
            return False
        observed = Observed(starts.states, starts.known("steps"), masks=starts.masks)
        return not np.allclose(standing.alternatives[name].act(observed), starts.actions, rtol=1e-5)

    def _take_rule(self, given: Any) -> UserPolicy:
        """Give today's rule. A saved rule's function comes back to the tuned rule too."""
        task = self._learner.task
        tuner = self.tuner = self.tuner or Tuner.of(task, given)
        best = tuner.best
        tuner.take_rule(given)
        self.standing.has_rule = True
        if tuner.has_moved and np.array_equal(best, tuner.best):
            self.standing.alternatives["rule"] = TunedRule.of(task, tuner.tuned_rule)
        else:
            self.standing.take_tuned_rule(tuner)
        return UserPolicy(tuner.space.rule, "baseline")

    @property
    def policy(self) -> Policy:
        """The one that `predict` follows."""
        return self.standing.followed

    @property
    def is_reporting(self) -> bool:
        """Whether the newest call has fixed its policy, so that only the report is left."""
        return self._plan.is_reporting

    @property
    def _allowances(self) -> Allowances:
        return Allowances(self._plan, self.standing, self.settings)

    def begin(self, sampler: Sampler) -> None:
        """Plan a call of `learn`, unless it carries on with one that was interrupted."""
        budget = sampler.budget
        if self.is_rule_only and not (self.standing.can_play("baseline") and sampler.has_episodes):
            raise ValueError(
                "With rule_only, learn plays your rule in whole episodes. Pass it again with "
                "load(path, env, baseline=...), and an env that has reset and step."
            )
        if self._plan.end != budget.limit:
            is_table = sampler.reaches_any_state
            improves_steadily = is_table and not (self._learner.has_rivals() or self.is_rule_only)
            self._plan = CallPlan(budget.limit, budget.left, is_table, improves_steadily)
            self._plan.is_limited = bool(self._learner.task.constraints)
            self._plan.is_rule_only = self.is_rule_only
            if "behaviour" in self.standing.records:  # estimates from a log give way to episodes
                self.standing.records = {}
            self.standing.is_handed_over = True
            self.standing.progress = []
            if is_table and not sampler.store.count(EPISODES):
                self._see_an_episode(sampler)
        if not self._plan.is_reporting:
            self._prepare_round(sampler)
        elif not all(map(self.standing.can_play, self._alternatives_in_report())):
            raise ValueError(
                "The interrupted call was playing its report with your baseline, which files do "
                "not hold; pass it again with load(path, baseline=...)."
            )

    def _alternatives_in_report(self) -> list[str]:
        names = [] if self._plan.keeps_report else [self.standing.following, self._plan.rival]
        return [name for name in names if name]

    def tuning_rounds(self, sampler: Sampler) -> Iterator[None]:
        """Tune the rule, if there is one, with a pause after each round."""
        tuner = self.tuner
        standing = self.standing
        if tuner is None or not (tuner.space.can_act and sampler.has_episodes):
            return
        budget = sampler.budget
        while steps := self._steps_for_tuning(tuner, budget):
            floor = budget.left + budget.reserved - steps
            budget.reserved = 0
            best = tuner.best
            tuner.margin = self._allowances.margin(tuner.task.configuration.limits)
            tuning = Tuning(tuner, self._learner, self._plan.length)
            confidence = tuning.play_round(self._arena(sampler, floor))
            if not np.array_equal(best, tuner.best):
                standing.take_tuned_rule(tuner)
            is_shown = tuner.has_moved and confidence >= CONFIDENCE.replace
            if is_shown and standing.following == "baseline":
                standing.follow("rule")
            self._prepare_round(sampler)
            yield

    def _steps_for_tuning(self, tuner: Tuner, budget: Budget) -> int:
        """Those that it has left, or 0 if they would not hold an episode."""
        plan = self._plan
        steps = budget.left - (not self.is_rule_only)
        if not len(self._learner.store):  # the length of an episode is only a guess as yet
            return max(steps, 0)
        if not self.is_rule_only:
            claim = Tuning(tuner, self._learner, plan.length).claim(steps)
            plan.tuned_until = plan.tuned_until or budget.account.steps + claim
            steps = min(steps, plan.tuned_until - budget.account.steps)
        return steps if steps >= plan.length else 0

    def pricing(self) -> contextlib.AbstractContextManager[None]:
        """For a while, show the learner its rewards net of the signals at their prices."""
        store = self._learner.store
        is_limited = bool(self._learner.task.constraints)
        return store.priced(self.standing.prices.current(store) if is_limited else np.zeros(0))

    def _chooser(self, sampler: Sampler) -> Chooser:
        kind = LimitedChooser if self._plan.is_limited else Chooser
        return kind(self._learner, self._allowances, functools.partial(self._arena, sampler))

    def after_round(self, summary: Summary, sampler: Sampler, count: int) -> list[float]:
        """Weigh the candidates of a round of `count` samples. Give the followed one's returns."""
        budget = sampler.budget
        left_to_learn = budget.left
        learning = self._plan.size - budget.reserved
        budget.reserved = 0
        self._take_in(summary)
        self._note_fleet()
        self._measure_episodes(sampler)
        allowances = self._allowances
        chooser = self._chooser(sampler)
        if left_to_learn:
            share = (
                self.settings.limited_round_share
                if self._plan.is_limited
                else self.settings.round_share
            )
            spare = min(int(share * count), left_to_learn - 1)
            returns = chooser.weigh_candidates(floor=budget.left - spare, is_last=False)
        else:
            returns = chooser.weigh_candidates(floor=allowances.closing_steps, is_last=True)
        is_late = left_to_learn <= self.settings.search_when_left * learning
        if is_late and allowances.has_verdict and not self._plan.has_searched:
            chooser.search_constants(use_model=bool(summary.candidates))
        if left_to_learn:
            self._prepare_round(sampler)
            return [] if self.standing.following else returns
        return self.close(sampler)

    def close(self, sampler: Sampler) -> list[float]:
        """End a call: weigh the alternatives, and play the report. Give the policy's returns."""
        sampler.budget.reserved = 0
        self._chooser(sampler).weigh_alternatives()
        self._fix_policy()
        return self.play_report(sampler)

    def _fix_policy(self) -> None:
        """Settle who plays the last episodes of the call, before any of them is played."""
        plan = self._plan
        standing = self.standing
        has_verdict = self._allowances.has_verdict
        is_playable = not standing.following or standing.can_play(standing.following)
        plan.keeps_report = not is_playable or (not has_verdict and len(standing.match) > 0)
        plan.rival = standing.rival if has_verdict else None
        plan.is_reporting = True
        if not plan.keeps_report:
            standing.start_match()

    def play_report(self, sampler: Sampler) -> list[float]:
        """Spend what is left on the report. Nothing that happens here changes the policy."""
        standing = self.standing
        if self._plan.keeps_report:  # so these steps only add to the samples
            match = Match()
            players = {POLICY: standing.followed if self.is_rule_only else standing.learned}
        else:
            match = standing.match
            players = {POLICY: standing.followed}
            if rival := self._plan.rival:
                players[rival] = standing.alternatives[rival]
            if self._allowances.has_verdict and standing.can_play("baseline"):
                players |= standing.others
        arena = self._arena(sampler, 0)
        try:
            while arena.steps_left > 0:
                seeds_that_fit = arena.steps_left // (len(players) * arena.longest)
                match.play(arena, players, max(seeds_that_fit, 1))
        except Exception:
            standing.failures += match is standing.match
            raise
        standing.is_tested |= len(match.episodes) > 1 and not standing.following
        self._warn()
        return standing.match.returns(POLICY)

    def after_last_fit(self, summary: Summary) -> None:
        """Take in a fit that an interruption has left over, with no steps left to test it."""
        standing = self.standing
        samples = len(self._learner.store)
        self._take_in(summary)
        is_free = standing.needed_by_newest(samples) == CONFIDENCE.newer
        if (
            standing.candidates
            and not standing.records
            and (is_free or self._plan.improves_steadily)
        ):
            standing.adopt(standing.candidates[0], samples, is_tested=False)
            standing.candidates = []

    def after_tell(self, learn: Callable[[], Summary], held: Holdout | None) -> Summary:
        """Weigh what `learn` makes of told samples, and tune any rule on them. Give its summary.

        If that is interrupted, the standing is left as it was.
        """
        before = self.standing, self.tuner
        self.standing = self.standing.copy()
        self.tuner = copy.copy(self.tuner)
        chooser = LogChooser(self._learner, self.standing, held)
        try:
            if self.is_rule_only:
                summary = Summary()
            elif held and self._learner.task.constraints:
                summary = chooser.weigh_at_prices(learn)
            elif (summary := learn()).candidates:
                chooser.weigh(summary)
            if self.tuner and self.tuner.space.can_act and not self.tuner.played.size:
                chooser.weigh_rules(self.tuner)
        except BaseException:
            self.standing, self.tuner = before
            raise
        if summary.candidates or self.is_rule_only:
            self._close_tell()
        return summary

    def after_decisions(self, log: DecisionLog, actions: SpaceColumns) -> None:
        """Fit a log with one decision a row, and follow the fit if held-out rows favour it."""
        standing = self.standing
        holder = None
        if isinstance(standing.learned, BestEffect) and isinstance(
            standing.offline, DecisionVerdict
        ):
            holder = standing.learned, standing.offline
        policy, verdict = decided(log, holder, actions)
        standing.adopt_from_log(policy, len(self._learner.store), verdict, [])
        self._close_tell()

    def _close_tell(self) -> None:
        """No interrupted call of `learn` can carry on after this."""
        self._plan = CallPlan(length=self._plan.length)
        self._warn()

    def report(self, sides: tuple[SpaceColumns, SpaceColumns] | None = None) -> Report:
        """Report on the policy that is followed. `sides` name the states and the actions."""
        return reporting.report(self._allowances, self._learner.store, self.tuner, sides)

    def likely_gain(self) -> float:
        """Estimate what more samples could add to the return; `inf` unless the verdict is good."""
        is_better = self.report().verdict == "better"
        return reporting.likely_gain(self.standing.progress) if is_better else math.inf

    def _take_in(self, summary: Summary) -> None:
        if summary.candidates:
            self.standing.candidates = list(summary.candidates)
            self.standing.findings = list(summary.findings)

    def _prepare_round(self, sampler: Sampler) -> None:
        """Hold back the steps of the episodes that this call has still to play."""
        budget = sampler.budget
        standing = self.standing
        self._learner.leader = standing.learned
        rules = [standing.alternatives[x] for x in ("rule", "baseline") if standing.can_play(x)]
        self._learner.baseline = rules[0] if rules else None
        self._note_fleet()
        self._measure_episodes(sampler)
        has_rivals = self._learner.has_rivals() and not self._plan.is_table
        reserve = self._allowances.reserve(budget.left, duels=2 if has_rivals else 1)
        if not len(sampler.store):  # the length of an episode is only a guess as yet
            reserve = min(reserve, budget.left // 2)
        budget.reserved = reserve

    def _note_fleet(self) -> None:
        entities = len(self._learner.entities or ())
        is_shared = isinstance(self._learner.policy, NetworkPolicy)
        self._plan.is_fleet = is_shared and entities >= self.settings.fleet_entities

    def _arena(self, sampler: Sampler, floor: int) -> SimulatorArena:
        task = self._learner.task
        longest = longest_episode(sampler, task.periods, self.settings)
        return SimulatorArena(sampler, task, self._seeds, longest, floor)

    def _measure_episodes(self, sampler: Sampler) -> None:
        if sampler.has_episodes:
            self._plan.length = episode_length(sampler.store, self._arena(sampler, 0).longest)

    def _see_an_episode(self, sampler: Sampler) -> None:
        """A table's samples do not show how long episodes are, so random actions play one."""
        steps = int(self._allowances.share * self._plan.size / 2)
        arena = self._arena(sampler, 0).within(steps)
        is_worthwhile = steps >= self.settings.probe_share * (sampler.episode_limit or 1)
        if sampler.has_episodes and is_worthwhile:
            list(arena.play([(self.standing.alternatives["random"], arena.new_seed())]))

    def _warn(self) -> None:
        """Warn once of each finding that spoils the result, or that may if the verdict is poor."""
        standing = self.standing
        report = self.report()
        is_poor = report.episodes >= self.settings.fewest_pairs and report.verdict != "better"
        for name, text, spoils in reporting.findings(standing, report.verdict) + limits.findings(
            report.limits
        ):
            if name not in standing.warned and (is_poor if spoils is None else spoils):
                standing.warned.append(name)
                _warnings.warn(text)

    def saved(self) -> tuple[dict[str, Any], Arrays]:
        """Its part of a file's header, and of its arrays."""
        standing, arrays = self.standing.saved(self._learner.policy)
        parts = {"seeds": dataclasses.asdict(self._seeds), "plan": dataclasses.asdict(self._plan)}
        header = parts | {"standing": standing, "is_rule_only": self.is_rule_only}
        if self.tuner:
            header["tuner"], own = self.tuner.saved()
            arrays |= _files.prefixed("tuner", own)
        return header, arrays

    def restore(self, header: dict[str, Any], arrays: Arrays) -> None:
        """Undo `saved`."""
        learner = self._learner
        self._seeds = Seeds(**header["seeds"])
        self._plan = CallPlan(**header["plan"])
        self.is_rule_only = header.get("is_rule_only", False)
        if "tuner" in header:
            own = _files.section("tuner", arrays)
            self.tuner = Tuner.restored(learner.task, header["tuner"], own)
        self.standing = Standing.restored(header["standing"], arrays, learner.task, learner.policy)

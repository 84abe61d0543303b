"""Real episodes decide which policy an agent follows, and other real episodes report on it.

A call of `learn` goes through these stages. Every episode has a new seed, or shares one only with
its rivals of the same moment, and no stage looks at the returns of another.

1. After each round, the learner's candidates challenge the learned policy to duels.
2. Before the last round, a search finds the best constant action.
3. After the last round, the learned policy has duels with the alternatives.
4. The policy is then fixed, and the rest of the budget goes to the report.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from lowrank_rl import _warnings
from lowrank_rl._findings import Finding
from lowrank_rl._types import Arrays
from lowrank_rl.configuration.evaluator import CONFIDENCE
from lowrank_rl.data.columns import SpaceColumns
from lowrank_rl.data.holdout import Holdout
from lowrank_rl.data.store import EPISODES
from lowrank_rl.evaluation import reporting
from lowrank_rl.evaluation.arenas import Seeds, SimulatorArena
from lowrank_rl.evaluation.blind_spots import steps_of
from lowrank_rl.evaluation.choosing import Chooser
from lowrank_rl.evaluation.decisions import DecisionVerdict, decided
from lowrank_rl.evaluation.matches import Match
from lowrank_rl.evaluation.offline import OfflineVerdict
from lowrank_rl.evaluation.plan import Allowances, CallPlan, episode_length, longest_episode
from lowrank_rl.evaluation.report import POLICY, Report
from lowrank_rl.evaluation.standing import Standing
from lowrank_rl.learners.decisions.log import DecisionLog
from lowrank_rl.learners.learner import Summary
from lowrank_rl.learners.replay import ReplayLearner
from lowrank_rl.policies.best_effect import BestEffect
from lowrank_rl.policies.network import NetworkPolicy
from lowrank_rl.policies.plain import RandomActions
from lowrank_rl.policies.policy import Policy
from lowrank_rl.policies.user import Baseline, UserPolicy
from lowrank_rl.representation.observed import Observed
from lowrank_rl.simulators.sampler import Sampler


class Evaluator:
    """Chooses among the policies of a learner that keeps its samples, and reports on the choice.

    Attributes:
        standing: Which policy is followed, and why.
    """

    def __init__(self, learner: ReplayLearner, baseline: UserPolicy | None = None) -> None:
        self._learner = learner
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
        policy = Baseline(self._learner.task, baseline)
        self._learner.baseline = policy
        standing = self.standing
        standing.alternatives["baseline"] = policy
        player = POLICY if standing.following == "baseline" else "baseline"
        rows = steps_of(self._learner.store.of(EPISODES), standing.match.episodes.get(player, []))
        starts = rows.select(rows.known("steps") == 0)
        if len(starts.rewards):
            actions = policy.act(Observed(starts.states, starts.known("steps"), masks=starts.masks))
            standing.has_other_baseline = not np.allclose(actions, starts.actions, rtol=1e-5)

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
        if self._plan.end != budget.limit:
            is_table = sampler.reaches_any_state
            improves_steadily = is_table and not self._learner.has_rivals()
            self._plan = CallPlan(budget.limit, budget.left, is_table, improves_steadily)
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
        chooser = Chooser(self._learner, allowances, functools.partial(self._arena, sampler))
        if left_to_learn:
            spare = min(int(self.settings.round_share * count), left_to_learn - 1)
            returns = chooser.weigh_candidates(floor=budget.left - spare, is_last=False)
        else:
            returns = chooser.weigh_candidates(floor=allowances.closing_steps, is_last=True)
        is_late = left_to_learn <= self.settings.search_when_left * learning
        if is_late and allowances.has_verdict and not self._plan.has_searched:
            chooser.search_constants(use_model=bool(summary.candidates))
        if left_to_learn:
            self._prepare_round(sampler)
            return [] if self.standing.following else returns
        chooser.weigh_alternatives()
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
            players = {POLICY: standing.learned}
        else:
            match = standing.match
            players = {POLICY: standing.followed}
            if rival := self._plan.rival:
                players[rival] = standing.alternatives[rival]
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
        if standing.candidates and (is_free or self._plan.improves_steadily):
            standing.adopt(standing.candidates[0], samples, is_tested=False)
            standing.candidates = []

    def after_tell(self, summary: Summary, held: Holdout | None) -> None:
        """Take the learner's first choice, unless logged episodes that it has not seen say no."""
        if not summary.candidates:
            return
        findings = list(summary.findings)
        if not held:
            self._adopt_from_log(summary.candidates[0], None, findings)
            return
        standing = self.standing
        tried, estimates = zip(*self._learner.estimates(summary.candidates, held), strict=True)
        place, verdict = OfflineVerdict.chosen(list(estimates), held)
        holder = self._learner.estimate(standing.learned, held) if standing.adopted_at else None
        if holder is None or holder.sure_gain <= verdict.estimate.sure_gain:
            self._adopt_from_log(tried[place], verdict, findings)
            return
        imitates = isinstance(standing.offline, OfflineVerdict) and standing.offline.imitates
        text = "the held-out episodes do not favour the new fit, so the policy stays as it was"
        findings.append(Finding("kept", text, False))
        verdict = dataclasses.replace(verdict, estimate=holder, imitates=imitates)
        self._adopt_from_log(standing.learned, verdict, findings)

    def after_decisions(self, log: DecisionLog, actions: SpaceColumns) -> None:
        """Fit a log with one decision a row, and follow the fit if held-out rows favour it."""
        policy = self.standing.learned
        verdict = self.standing.offline
        holder = None
        if isinstance(policy, BestEffect) and isinstance(verdict, DecisionVerdict):
            holder = policy, verdict
        self._adopt_from_log(*decided(log, holder, actions), findings=[])

    def _adopt_from_log(
        self,
        policy: Policy,
        offline: OfflineVerdict | DecisionVerdict | None,
        findings: list[Finding],
    ) -> None:
        standing = self.standing
        standing.adopt(policy, len(self._learner.store), is_tested=False)
        standing.offline = offline
        standing.findings = findings
        standing.candidates = []
        standing.progress = []
        # No interrupted call can carry on after this.
        self._plan = CallPlan(length=self._plan.length)
        self._warn()

    def report(self, sides: tuple[SpaceColumns, SpaceColumns] | None = None) -> Report:
        """Report on the policy that is followed. `sides` name the states and the actions."""
        return reporting.report(self._allowances, self._learner.store, sides)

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
        self._learner.leader = self.standing.learned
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
        for name, text, spoils in reporting.findings(standing, report.verdict):
            if name not in standing.warned and (is_poor if spoils is None else spoils):
                standing.warned.append(name)
                _warnings.warn(text)

    def saved(self) -> tuple[dict[str, Any], Arrays]:
        """Its part of a file's header, and of its arrays."""
        standing, arrays = self.standing.saved(self._learner.policy)
        parts = {"seeds": dataclasses.asdict(self._seeds), "plan": dataclasses.asdict(self._plan)}
        return parts | {"standing": standing}, arrays

    def restore(self, header: dict[str, Any], arrays: Arrays) -> None:
        """Undo `saved`."""
        learner = self._learner
        self._seeds = Seeds(**header["seeds"])
        self._plan = CallPlan(**header["plan"])
        self.standing = Standing.restored(header["standing"], arrays, learner.task, learner.policy)

"""Every way in which real episodes change the policy that is followed. Each of them is a duel."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lowrank_rl._types import Floats
from lowrank_rl.configuration.evaluator import CONFIDENCE
from lowrank_rl.data.store import EPISODES
from lowrank_rl.evaluation.arenas import LimitsFirst, ModelArena, SimulatorArena
from lowrank_rl.evaluation.constants import ConstantSearch
from lowrank_rl.evaluation.matches import Arena, Duel
from lowrank_rl.evaluation.plan import Allowances
from lowrank_rl.evaluation.standing import LEARNED
from lowrank_rl.learners.replay import ReplayLearner
from lowrank_rl.policies.network import NetworkPolicy
from lowrank_rl.policies.plain import ConstantAction
from lowrank_rl.policies.policy import actions_in

_RECENT_STATES = 500  # in which the policy's usual actions are taken


@dataclass(frozen=True)
class Chooser:
    """Changes the standing that its allowances refer to.

    Attributes:
        learner: Whose policies are weighed.
        allowances: Of the call.
        arena_leaving: Gives an arena that leaves at least this many steps of the budget.
    """

    learner: ReplayLearner
    allowances: Allowances
    arena_leaving: Callable[[int], SimulatorArena]

    def weigh_candidates(self, floor: int, is_last: bool) -> list[float]:
        """Let each candidate challenge the learned policy. Give the last winner's returns."""
        allowances = self.allowances
        standing = allowances.standing
        samples = len(self.learner.store)
        arena = self.arena_leaving(floor)
        returns: list[float] = []
        for place, candidate in enumerate(standing.candidates):
            is_second_choice = place > 0
            is_rival = is_second_choice and candidate.kind != standing.learned.kind
            pairs = self._pairs_for(place, is_rival, allowances.pairs_that_fit(arena.steps_left))
            needed = self._needed(place, is_rival, samples, is_crowded=pairs < 2 and not is_last)
            duel = Duel(candidate, standing.learned, needed)
            if pairs > 1:
                duel.play(arena, pairs, ends_when_behind=is_second_choice and not is_rival)
                returns = duel.winners_returns
                standing.challenged_at = arena.sampler.budget.account.steps
                standing.is_tested = True
                if not is_second_choice:
                    standing.progress.append(duel.gains)
            if duel.challenger_wins:
                standing.adopt(candidate, samples, is_tested=pairs > 1)
                standing.is_handed_over &= needed > CONFIDENCE.newer
        if returns or not standing.is_at_stake:
            standing.candidates = []  # otherwise they wait for a call with room for a duel
        return returns

    def _needed(self, place: int, is_rival: bool, samples: int, is_crowded: bool) -> float:
        """The confidence at which a candidate wins.

        In a round with no room for a duel, the two kinds take turns to collect the samples.
        """
        allowances = self.allowances
        if is_rival and not allowances.standing.is_at_stake:
            return CONFIDENCE.newer if is_crowded and allowances.duel_pairs else CONFIDENCE.rival
        if place > 0:
            return CONFIDENCE.replace
        if allowances.plan.improves_steadily:
            return CONFIDENCE.newer
        return allowances.standing.needed_by_newest(samples)

    def _pairs_for(self, place: int, is_rival: bool, room: int) -> int:
        """Policies of different kinds differ most, so their duel has first claim on the room."""
        allowances = self.allowances
        candidates = allowances.standing.candidates
        pairs = allowances.duel_pairs
        if allowances.plan.is_table or allowances.standing.is_at_stake or not pairs:
            return min(pairs, room)
        rivals_pairs = max(pairs, allowances.settings.fewest_pairs + 1)
        if is_rival:
            return min(rivals_pairs, room)
        has_rival = any(each.kind != candidates[place].kind for each in candidates[place:])
        return min(pairs, room - rivals_pairs if has_rival else room)

    def search_constants(self, use_model: bool) -> None:
        """Find the best constant action, and whether random actions do better still."""
        allowances = self.allowances
        standing = allowances.standing
        task = self.learner.task
        arena = self._arena_for_constants()
        taken = self._usual_actions()
        known = standing.alternatives.get("constant")
        earlier = [known.vector] if isinstance(known, ConstantAction) else []
        hints = earlier
        predicted = self.learner.constant_returns(allowances.plan.length) if use_model else None
        if predicted:
            model = ModelArena(predicted, self.arena_leaving(0).seeds)
            episodes = allowances.settings.model_search_episodes
            if isinstance(self.learner.policy, NetworkPolicy):
                episodes = allowances.settings.network_search_episodes
            guess = ConstantSearch(model, task.spaces.actions, np.asarray).best(episodes, taken)
            hints = earlier if guess is None else [guess, *earlier]
        episodes = allowances.search_episodes
        allowances.plan.searches += 1
        constant_at = functools.partial(ConstantAction.at, task)
        search = ConstantSearch(
            arena, task.spaces.actions, constant_at, trusts_one_seed=allowances.plan.is_fleet
        )
        action = search.best(episodes, taken, hints, standing.alternatives["random"])
        allowances.plan.has_searched = True
        if episodes and allowances.is_full_search_due:
            standing.searched_at = allowances.plan.end
        standing.plain = "random" if action is None else "constant"
        if action is not None and not any(np.array_equal(action, x) for x in earlier):
            self._take_constant(constant_at(action))

    def _arena_for_constants(self) -> Arena:
        allowances = self.allowances
        arena = self.arena_leaving(allowances.report_steps).within(allowances.search_steps)
        return LimitsFirst(arena, self.learner.task.constraints)

    def _take_constant(self, constant: ConstantAction) -> None:
        """A constant that is followed gives way only on evidence, as any policy does."""
        standing = self.allowances.standing
        if standing.following == "constant":
            duel = Duel(constant, standing.followed, CONFIDENCE.replace)
            arena = self._arena_for_constants()
            duel.play(arena, self.allowances.settings.fewest_pairs, ends_when_behind=True)
            if not duel.challenger_wins:
                return
        standing.replace_alternative("constant", constant)

    def _usual_actions(self) -> Floats:
        """What the learned policy does in the newest states of real episodes, as vectors."""
        policy = self.allowances.standing.learned
        codec = policy.task.spaces.actions
        store = self.learner.store
        steps = store.of(EPISODES) if store.count(EPISODES) else store.all()
        actions = actions_in(policy, steps.select(slice(-_RECENT_STATES, None)))
        return np.asarray(codec.vectors_at(actions) if codec.numbered else actions)

    def weigh_alternatives(self) -> None:
        """The learned policy challenges an alternative that is followed. Then the others do."""
        standing = self.allowances.standing
        held = standing.following
        can_challenge = self.allowances.challenge_pairs and self._may_lead(LEARNED)
        if held and standing.can_play(held) and can_challenge:
            self._challenge_alternative()
        if self.allowances.has_verdict:
            for name in (standing.plain, "baseline", "rule"):
                if name and name != held and standing.can_play(name) and self._may_lead(name):
                    self._offer_place_to(name)

    def _may_lead(self, name: str) -> bool:
        """Whether that policy may take the place of the one that is followed."""
        return name != LEARNED or not self.allowances.plan.is_rule_only

    def _challenge_alternative(self) -> None:
        standing = self.allowances.standing
        is_baseline = standing.following in ("baseline", "rule")
        needed = CONFIDENCE.overrule if is_baseline else CONFIDENCE.replace
        duel = Duel(standing.learned, standing.followed, needed)
        arena = self.arena_leaving(self.allowances.report_steps)
        duel.play(arena, self.allowances.settings.longest_duel)
        standing.challenged_at = arena.sampler.budget.account.steps
        standing.contest = duel.gains or standing.contest
        if duel.challenger_wins:
            standing.is_tested = True
            standing.follow(None)

    def _offer_place_to(self, name: str) -> None:
        """A table answers for the user's gamma, so it must lose by the discounted return too.

        A short duel is won by luck now and then, and giving way discards all that was learned. So
        where episodes are plenty, the challenger must win twice.
        """
        allowances = self.allowances
        standing = allowances.standing
        if standing.following and not standing.can_play(standing.following):
            return
        is_table = allowances.plan.is_table and not standing.following
        challenger = standing.alternatives[name]
        longest = allowances.settings.longest_duel
        # If the alternative wins, the report needs no rival. So it may play in the rival's steps.
        arena = self.arena_leaving(allowances.report_steps // 2)
        has_plenty = allowances.pairs_that_fit(arena.steps_left) >= 2 * longest
        gains = []
        for _ in range(2 if has_plenty else 1):
            duel = Duel(challenger, standing.followed, CONFIDENCE.overrule, discounted_too=is_table)
            duel.play(arena, longest, ends_when_behind=True)
            if not duel.challenger_wins:
                return
            gains += duel.gains
        standing.contest = [] if standing.following else [-gain for gain in gains]
        standing.follow(name)

"""Choose the policy to follow where there are limits. Keeping to them comes before any return."""

from dataclasses import dataclass

import numpy as np

from lowrank_rl.configuration.evaluator import CONFIDENCE
from lowrank_rl.evaluation.arenas import SimulatorArena
from lowrank_rl.evaluation.choosing import Chooser
from lowrank_rl.evaluation.feasibility import TrackRecord
from lowrank_rl.evaluation.matches import PlayedEpisode
from lowrank_rl.evaluation.standing import LEARNED
from lowrank_rl.policies.policy import Policy

_SURE = 0.995  # that a policy keeps to its limits, or that it does not, for its episodes to stop


@dataclass(frozen=True)
class LimitedChooser(Chooser):
    """Each policy plays for a record of its own, and only feasible ones have duels."""

    def weigh_candidates(self, floor: int, is_last: bool) -> list[float]:
        """Play the first candidate of each kind, and move the prices by the best one's totals."""
        standing = self.allowances.standing
        task = self.learner.task
        arena = self.arena_leaving(floor)
        prices = list(standing.prices.values)
        by_kind = {each.kind: each for each in reversed(standing.candidates)}
        records = []
        for place, candidate in enumerate(by_kind.values()):
            share = arena.steps_left // (len(by_kind) - place)
            record = self._record_of(candidate, arena.within(share))
            if record is not None:
                records.append(record)
                self._weigh(candidate, record._replace(prices=prices))
            elif LEARNED not in standing.records:
                standing.adopt(candidate, len(self.learner.store), is_tested=False)
        standing.candidates = []
        if records:
            best = max(records, key=lambda x: x.means[0] - np.dot(prices, x.means[1:]))
            settings = task.configuration.limits
            standing.prices.adjust(
                best, task.constraints, self.allowances.margin(settings), settings
            )
        return []

    def _weigh(self, candidate: Policy, record: TrackRecord) -> None:
        standing = self.allowances.standing
        holder = standing.records.get(LEARNED)
        units = np.array(standing.prices.units)
        if holder is None or record.beats(holder, self.learner.task.constraints, units):
            standing.adopt(candidate, len(self.learner.store), is_tested=True)
            standing.records[LEARNED] = record

    def _record_of(self, policy: Policy, arena: SimulatorArena) -> TrackRecord | None:
        """Play until it is clear whether the policy is feasible, or the episodes run out."""
        fewest = self.allowances.settings.fewest_pairs
        episodes: list[PlayedEpisode] = []
        record = None
        while (wanted := min(fewest, self.allowances.record_episodes - len(episodes))) > 0:
            wanted = min(wanted, arena.steps_left // self.allowances.plan.length)
            played = list(arena.play([(policy, arena.new_seed()) for _ in range(wanted)]))
            if not played:
                break
            episodes += played
            record = TrackRecord.of(episodes, self.learner.task.constraints)
            # A few episodes may all miss a rare cost, so it takes more to accept than to reject.
            is_kept = record.confidence > _SURE and len(episodes) > 2 * fewest
            if is_kept or record.confidence < 1 - CONFIDENCE.overrule:
                break
        return record if len(episodes) >= fewest else None

    def weigh_alternatives(self) -> None:
        """Leave a policy that is not feasible for the best that is, and then hold the duels."""
        standing = self.allowances.standing
        constraints = self.learner.task.constraints
        arena = self.arena_leaving(self.allowances.report_steps)
        names = [name for name in ("baseline", "rule", standing.plain) if name]
        missing = [x for x in names if standing.can_play(x) and x not in standing.records]
        for place, name in enumerate(missing):
            share = arena.steps_left // (len(missing) - place)
            if record := self._record_of(standing.alternatives[name], arena.within(share)):
                standing.records[name] = record
        records = {
            k: x for k, x in standing.records.items() if k == LEARNED or standing.can_play(k)
        }
        followed = records.get(standing.followed_name)
        if followed and not followed.is_feasible:
            standing.prices.current(self.learner.store)
            units = np.array(standing.prices.units)

            def rank(name: str) -> tuple[bool, float]:
                record = records[name]
                excess = record.excess(constraints, units)
                return record.is_feasible, record.means[0] if record.is_feasible else -excess

            best = max(records, key=rank)
            standing.follow(None if best == LEARNED else best)
            standing.contest = []
        super().weigh_alternatives()

    def _may_lead(self, name: str) -> bool:
        record = self.allowances.standing.records.get(name)
        return record is not None and record.is_feasible

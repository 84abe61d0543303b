"""Policy search on real episodes, which needs many of them but cannot be misled by a model.

It is an evolution strategy on the linear part of an actor. Each generation plays a few random
changes and their opposites from one seed, and moves to a weighted mean of the better half
(Hansen and Ostermeier, 2001). The changes are sized by the states that the policy meets, as in
augmented random search (Mania, Guy and Recht, 2018).
"""

from dataclasses import dataclass, replace

import numpy as np

from lowrank_rl._types import Floats
from lowrank_rl.configuration.vectors import Settings
from lowrank_rl.data.store import EPISODES, Transitions
from lowrank_rl.optimizers.optimizer import Optimizer
from lowrank_rl.policies.actor_critic import ActorCritic
from lowrank_rl.policies.policy import Policy
from lowrank_rl.regression.functions import Scale
from lowrank_rl.representation.observed import Observed
from lowrank_rl.simulators.rollouts import RollOutRequest
from lowrank_rl.simulators.sampler import Sampler

_CONVERGED = 0.1  # of the first step
_NEWEST = 3000  # steps, whose states stand for those that the policy meets


class EpisodeSearch(Optimizer):
    """Once the model has had its samples, real episodes try to better the leading policy."""

    name = "search"

    def has_made(self, policy: Policy | None) -> bool:
        """See `Optimizer`."""
        return isinstance(policy, ActorCritic) and policy.searched

    def play(self, sampler: Sampler, count: int, leader: Policy | None) -> list[Policy]:
        """Noise can keep a search going for nothing, so it has half of a round until it leads."""
        settings = self.task.configuration.vectors
        chosen = sampler.store.chosen
        if not isinstance(leader, ActorCritic) or chosen < settings.search_after:
            return []
        if self.task.constraints:  # it would seek the return alone
            return []
        total = chosen + sampler.budget.left + sampler.budget.reserved
        longest = total // settings.search_episodes
        length = min(filter(None, [self.task.periods, sampler.episode_limit, longest]))
        end = sampler.budget.left - (count if leader.searched else count // 2)
        earlier = self.policy if isinstance(self.policy, ActorCritic) else None
        self.policy = _Search(sampler, end, length, settings).improved(leader, earlier)
        return [self.policy] if self.policy else []


@dataclass(frozen=True)
class _Search:
    """One round's search.

    Attributes:
        sampler: Plays the episodes.
        end: How much of its budget must be left.
        length: The step at which episodes are cut.
        settings: The constants.
    """

    sampler: Sampler
    end: int
    length: int
    settings: Settings

    def improved(self, leader: ActorCritic, earlier: ActorCritic | None) -> ActorCritic | None:
        """Go on from the leading policy if that is the search's own, or else from its `earlier`.

        A leader that came from the model plays in every generation too. The search gives up, with
        `None`, if its better half keeps on losing to that, and stops once it has converged.
        """
        rng = leader.task.rng
        pairs = self.settings.search_pairs
        size = 1.0
        rivals = [] if leader.searched else [leader]
        failures = 0
        if not self._has_room(2 * pairs + 2):
            return earlier
        policy = (earlier or self._start(leader)) if rivals else leader
        shares = np.log((pairs + 0.5) / np.arange(1, pairs + 1))
        last = np.zeros((1 + len(policy.function.scale.centre), policy.actions.width))
        while self._has_room(2 * pairs + len(rivals)) and size > _CONVERGED:
            drawn = rng.standard_normal((pairs, *last.shape))
            drawn = np.vstack([drawn, -drawn])
            played = self.sampler.store.of(EPISODES)
            changes = self.settings.search_step * size * _in_weights(drawn, policy, played)
            returns = self._returns([*(_changed(policy, each) for each in changes), *rivals])
            returns, rival = np.split(returns, [len(changes)])
            best = np.argsort(-returns, kind="stable")[:pairs]
            failures = (failures + 1) * bool(np.any(returns[best].mean() <= rival))
            if failures >= self.settings.search_patience:
                return None
            if np.ptp(returns) > 0:
                policy = _changed(policy, np.average(changes[best], 0, shares))
                move = np.average(drawn[best], 0, shares)
                move /= np.linalg.norm(move)
                # Moves that undo each other are too long.
                size = min(size * np.exp(np.sum(move * last)), 1)
                last = move
        return policy if policy.searched else None

    def _start(self, leader: ActorCritic) -> ActorCritic:
        """The model's policy, unless an actor with no weights does about as well."""
        weights = leader.function.weights.copy()
        weights[:, 1:] = 0
        blank = replace(leader, function=replace(leader.function, weights=weights))
        gains = [np.subtract(*self._returns([leader, blank])) for _ in range(2)]
        return leader if np.mean(gains) > np.ptp(gains) else blank

    def _has_room(self, episodes: int) -> bool:
        return self.sampler.budget.left - self.end >= episodes * self.length

    def _returns(self, players: list[ActorCritic]) -> Floats:
        """Of one episode each, from one seed."""
        seed = int(players[0].task.rng.integers(2**62))
        requests = [RollOutRequest(each.behaviour(), self.length, seed) for each in players]
        return np.array([each.total for each in self.sampler.roll_out(requests, snapshots=False)])


def _in_weights(drawn: Floats, policy: ActorCritic, played: Transitions) -> Floats:
    """Normal draws as changes of the constant and the slopes, (any, 1 + inputs, scores).

    Each moves an amount by about half its range, and the scores of a choice by their usual size.
    """
    met = played.select(slice(-_NEWEST, None))
    changes = drawn.copy()
    steps = met.known("steps")
    states = policy.state_map.states(Observed(met.states, steps), policy.actions)
    scale = Scale.of(policy.function.scale(policy.inputs(states, steps)))
    changes[:, 1:] *= scale.factor[:, None]
    changes[:, 0] -= scale.centre @ changes[:, 1:]
    for part in policy.actions.parts:
        changes[..., part] *= policy.scores(states, steps)[:, part].std()
    return np.asarray(changes / np.sqrt(1 + np.count_nonzero(scale.factor)))


def _changed(policy: ActorCritic, change: Floats) -> ActorCritic:
    weights = policy.function.weights.copy()
    weights[: len(change), 1:] += change
    return replace(policy, function=replace(policy.function, weights=weights), searched=True)

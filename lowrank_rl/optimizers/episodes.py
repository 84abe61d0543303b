"""Policy search on real episodes, which needs many of them but cannot be misled by a model.

It is separable CMA-ES on the linear part of an actor. Each generation plays a few random changes
and their opposites from one seed. The changes are sized by the states that the policy meets, as in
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
        from cmaes import SepCMA

        pairs = self.settings.search_pairs
        rivals = [] if leader.searched else [leader]
        if not self._has_room(2 * pairs + 2):
            return earlier
        policy = (earlier or self._start(leader)) if rivals else leader
        shape = -1, 1 + len(policy.function.scale.centre), policy.actions.width
        seed = int(leader.task.rng.integers(2**32))
        origin = np.zeros(shape[1] * shape[2])
        strategy = SepCMA(origin, self.settings.search_step, seed=seed, population_size=2 * pairs)
        failures = 0
        while self._has_room(2 * pairs + len(rivals)) and not strategy.should_stop():
            centre = strategy.mean.copy()
            drawn = np.array([strategy.ask() for _ in range(pairs)]) - centre
            drawn = np.vstack([drawn, -drawn])
            played = self.sampler.store.of(EPISODES)
            changes = _in_weights(drawn.reshape(shape), policy, played)
            returns = self._returns([*(_changed(policy, each) for each in changes), *rivals])
            returns, rival = np.split(returns, [len(changes)])
            is_behind = np.any(np.sort(returns)[pairs:].mean() <= rival)
            failures = failures + 1 if is_behind else 0
            if failures >= self.settings.search_patience:
                return None
            if np.ptp(returns) > 0:
                strategy.tell(list(zip(centre + drawn, -returns, strict=True)))
                move = (strategy.mean - centre).reshape(shape)
                policy = _changed(policy, _in_weights(move, policy, played)[0])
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

"""Rank actor-critics by their returns in a model."""

from dataclasses import dataclass

import numpy as np

from lowrank_rl._types import Floats, Ints
from lowrank_rl.optimizers.newton import moves
from lowrank_rl.optimizers.rollouts import LONGEST_EPISODE, Act, Rollouts
from lowrank_rl.optimizers.starts import StartStates
from lowrank_rl.policies.actor_critic import ActorCritic
from lowrank_rl.regression.functions import Scale

_CONTENDERS = 4  # the leading policies, which play more episodes if their order is in doubt
_FROM_RESETS = 0.7  # of the episodes. The others start from states that were seen later.


@dataclass(frozen=True)
class Ranker:
    """Plays policies against each other in one model, with common random numbers."""

    rollouts: Rollouts
    starts: StartStates

    def ranked(self, candidates: list[ActorCritic]) -> list[ActorCritic]:
        """The best linear policy and the best kernel policy, the better first.

        A linear policy, or one with no memory, is preferred unless it loses a share of the gain on
        a constant action. A tie, as between policies that all survive, goes to the one that ends
        nearest the middle of the samples, where the model is best and no slow drift is under way.
        """
        settings = self.rollouts.task.configuration.vectors
        constant = candidates[0].blinded(to_all=True)
        returns, distances = self._outcomes([*candidates, constant], settings.model_episodes)
        means = returns.mean(axis=1)
        allowance = settings.simplicity * (means[:-1].max() - means[-1])
        simplicity = [(each.line is not None) + 2 * (not each.lags) for each in candidates]
        bonuses = allowance * np.array(simplicity)
        scores = self._settled(candidates, returns[:-1], bonuses, abs(allowance))
        best: dict[bool, ActorCritic] = {}
        for index in np.lexsort((distances[:-1], -scores)):
            best.setdefault(candidates[index].line is None, candidates[index])
        return list(best.values())

    def advantage(self, policy: ActorCritic, rival: Act) -> float:
        """By how much the policy beats another."""
        count = 4 * self.rollouts.task.configuration.vectors.model_episodes
        own, other = self._outcomes([policy, policy], count, rival)[0].mean(axis=1)
        return float(own - other)

    def _settled(
        self, candidates: list[ActorCritic], returns: Floats, bonuses: Floats, allowance: float
    ) -> Floats:
        """Mean returns plus bonuses. Where noise could hide a better leader, they play again."""
        scores = returns.mean(axis=1) + bonuses
        count = returns.shape[1]
        leaders = np.argsort(-scores, kind="stable")[:_CONTENDERS]
        errors = np.std(returns[leaders] - returns[leaders[0]], axis=1) / np.sqrt(count)
        if np.any(scores[leaders] + 2 * errors > scores[leaders[0]] + allowance):
            again = self._outcomes([candidates[i] for i in leaders], 8 * count)[0].mean(axis=1)
            again += bonuses[leaders]
            scores[leaders] = again - again.max() + scores.max()
        return np.asarray(scores)

    def _outcomes(
        self, candidates: list[ActorCritic], count: int, rival: Act | None = None
    ) -> tuple[Floats, Floats]:
        """Weighted returns, (candidates, count), and how far from the samples' middle each ends.

        A `rival` acts in the place of the last.
        """
        task = self.rollouts.task
        copies = len(candidates)

        def act(states: Floats, steps: Ints) -> Floats:
            parts = zip(candidates, np.split(states, copies), np.split(steps, copies), strict=True)
            scores = np.vstack([policy.scores(x, t) for policy, x, t in parts])
            actions = candidates[0].chosen(scores, candidates[0].masks(states))
            if rival:
                actions[-count:] = rival(states[-count:], steps[-count:])
            return actions

        start = self.starts.beginnings(count, _FROM_RESETS)
        length = int(task.periods or min(3 * task.horizon, LONGEST_EPISODE))
        returns, ends = self.rollouts.returns(act, copies, start, task.model_discount, length)
        best = returns.max(axis=0)
        weights = moves.relevance(best, best if task.periods else best[: int(_FROM_RESETS * count)])
        distances = np.mean(Scale.of(self.starts.seen)(ends).reshape(copies, -1) ** 2, axis=1)
        return returns * weights / weights.mean(), distances

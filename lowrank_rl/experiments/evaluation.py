"""Play real episodes with any policy, and compare it with an alternative on the same seeds."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from lowrank_rl import _checks
from lowrank_rl._types import Env, Floats
from lowrank_rl.agents.agent import Agent, judge_of, learner_of
from lowrank_rl.agents.report import Report, report_of
from lowrank_rl.agents.rules import Rule
from lowrank_rl.algorithms import policies
from lowrank_rl.envs.indexed import IndexedEnv
from lowrank_rl.interop import old_api, wrappers
from lowrank_rl.interop.noise import Noise
from lowrank_rl.simulators.action_masks import MaskReader
from lowrank_rl.spaces.codec import Codec
from lowrank_rl.spaces.problem import spaces_of

Act = Callable[[Any, Any, bool, Any], tuple[Any, Any]]
"""See `Rule`."""

MOST_EPISODES = 10**7
_STEPS_WITHOUT_LIMIT = 10_000
_KEPT_ACTIONS = 1000


def evaluate(
    env: Env, policy: Any, *, episodes: int = 30, baseline: Any = None, seed: int | None = None
) -> Report:
    """Play real episodes, and report what a policy earns and whether that beats an alternative.

    The steps count against no agent's budget, and train nothing.

    Args:
        env: A Gymnasium env.
        policy: Anything with `predict`, or a function of one observation.
        episodes: How many the policy plays, and the alternative too, from the same seeds.
        baseline: The alternative, in either form. Without one, about as many episodes again go to
            finding the best of random actions and some constant ones.
        seed: The env is reset with `seed * episodes`, the next number, and so on. `None` is as 0.
    """
    old_api.require_env(env)
    given = None if baseline is None else Rule(baseline, "baseline")
    count = _checks.whole("episodes", episodes, most=MOST_EPISODES)
    first = count * _checks.whole("seed", seed or 0, least=0)
    return Player(env, policy).compared(policy, given, range(first, first + count))[1]


class Player:
    """Plays whole episodes. With an agent that has a deadline, they last until then.

    Attributes:
        env: What is played.
        limit: The most steps in an episode.
        cut: Whether an episode has reached a limit that nobody set.
        actions: Some of those that were taken.
    """

    def __init__(self, env: Env, agent: Any, endless_steps: int = _STEPS_WITHOUT_LIMIT) -> None:
        periods = agent.periods if isinstance(agent, Agent) else None
        self._last = learner_of(agent).task.terminal_values if periods else None
        self._states = spaces_of(agent).states if periods else None
        # The time limit of one of our own envs is no part of its problem.
        self._past_limit = bool(
            periods and isinstance(env.unwrapped, IndexedEnv) and not wrappers.active_wrappers(env)
        )
        self._known_limit = periods or wrappers.time_limit(env)
        self.env = env.unwrapped if self._past_limit else env
        self.limit, self.cut, self.actions = self._known_limit or endless_steps, False, list[Any]()
        self._masks: MaskReader | None = None

    def compared(self, policy: Any, baseline: Rule | None, seeds: range) -> tuple[Floats, Report]:
        """A policy's returns, and its report against the baseline or the best plain alternative."""
        returns, findings = self.returns(Rule(policy, "policy"), seeds), []
        if self.cut:
            findings.append(
                f"episodes were cut after {self.limit:,} steps, since the env did not end them; "
                "wrap it in gymnasium.wrappers.TimeLimit to choose their length"
            )
        name, rival = ("baseline", baseline) if baseline else _best_plain(self, policy, seeds)
        others = {name: self.returns(rival, seeds).tolist()} if rival else {}
        return returns, report_of(returns.tolist(), others, findings)

    def returns(self, act: Act, seeds: Iterable[int]) -> Floats:
        """Undiscounted, one for each seed. It drives `np.random` and the like as well."""
        noise, found = Noise(self.env), []
        with noise.borrowed(np.random.default_rng(0)):
            for seed in seeds:
                noise.reseed(seed + 2**64)  # not the stream that the reset will start
                found.append(self._episode(act, seed))
        if not np.isfinite(found).all():
            raise ValueError(
                f"An episode of {wrappers.name_of(self.env)} had the return "
                f"{np.sum(found)}; make its rewards, and the policy's actions, finite."
            )
        return np.array(found)

    def _episode(self, act: Act, seed: int) -> float:
        if self._masks is None:
            self._masks = MaskReader(self.env, self.env.reset(seed=seed)[1])
        (observation, info), state, total = self.env.reset(seed=seed), None, 0.0
        for step in range(self.limit):
            mask = self._masks.now(observation, info) if self._masks.present else None
            action, state = act(observation, state, not step, mask)
            self.actions += [action] * (len(self.actions) < _KEPT_ACTIONS)
            observation, reward, terminated, truncated, info = self.env.step(action)
            total += float(np.asarray(reward).item())
            if terminated:
                return total
            if truncated and not self._past_limit:
                break
        else:
            self.cut |= not self._known_limit
        if self._last is not None and self._states is not None:
            total += float(self._last[self._states.encode(observation)])
        return total


def _best_plain(player: Player, policy: Any, seeds: range) -> tuple[str, Act | None]:
    """By successive halving, on seeds of its own, so that the choice flatters nothing."""
    try:
        codec = Codec.of(player.env.action_space, "action")
        taken = np.array([codec.vector(action) for action in player.actions])
    except (TypeError, ValueError):  # actions that are no numbers
        return "", None
    rng, bounded = np.random.default_rng(seeds.start), (codec.high - codec.low < 1e30).all()

    def random(observation: Any, state: Any, first: bool, mask: Any) -> tuple[Any, Any]:
        masks = None if mask is None else mask[None]
        return codec.decode(policies.any_actions(codec, 1, masks, rng)[0]), None

    def constant(action: Floats) -> Act:
        def act(observation: Any, state: Any, first: bool, mask: Any) -> tuple[Any, Any]:
            masks = None if mask is None else mask[None]
            return codec.decode(policies.nearest_allowed(codec, action[None], masks)[0]), None

        return act

    actions = _constants(codec, taken, policy, bool(bounded), rng)[: max(len(seeds) // 2, 3)]
    left = [("constant", constant(each)) for each in actions] + [("random", random)] * bool(bounded)
    totals, played = np.zeros(len(left)), seeds.stop
    while len(left) > 1:
        tried = range(played, played := played + max(len(seeds) // (3 * len(left)), 1))
        totals = totals + [player.returns(act, tried).sum() for _, act in left]
        kept = np.argsort(-totals, kind="stable")[: -(-len(left) // 3)]
        left, totals = [left[each] for each in kept], totals[kept]
    return left[0]


def _constants(
    codec: Codec, taken: Floats, policy: Any, bounded: bool, rng: np.random.Generator
) -> Floats:
    """Distinct actions, the likeliest first: an agent's own best, and the policy's usual ones."""
    judge = judge_of(policy) if isinstance(policy, Agent) else None
    found = []
    if judge and "constant" in judge.alternatives:
        own = getattr(judge.alternatives["constant"].policy, "action", None)
        found.append(codec.vector(spaces_of(policy).actions.decode(own)))
    values, counts = np.unique(taken, axis=0, return_counts=True)
    found += [taken.mean(axis=0), policies.idle(codec), values[counts.argmax()]]
    if bounded:
        found += [codec.low, codec.high, (codec.low + codec.high) / 2, *rng.permutation(values)[:4]]
        found += [*policies.any_actions(codec, 100, None, rng)]
    every = np.clip(np.where(codec.whole, np.rint(found), found), codec.low, codec.high)
    return np.asarray(every[np.sort(np.unique(every, axis=0, return_index=True)[1])])

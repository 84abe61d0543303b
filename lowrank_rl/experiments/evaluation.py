"""Play real episodes with any policy, and compare it with an alternative on the same seeds."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lowrank_rl import _checks
from lowrank_rl._types import Bools, Env, Floats
from lowrank_rl.agents.agent import Agent, evaluator_of, learner_of, reader_of
from lowrank_rl.configuration.evaluator import EvaluatorSettings
from lowrank_rl.data.columns import SpaceColumns
from lowrank_rl.data.naming import Naming
from lowrank_rl.envs.indexed import IndexedEnv
from lowrank_rl.evaluation import limits
from lowrank_rl.evaluation.arenas import LimitsFirst
from lowrank_rl.evaluation.constants import ConstantSearch
from lowrank_rl.evaluation.matches import Arena, Match, PlayedEpisode
from lowrank_rl.evaluation.report import POLICY, Report, report_of
from lowrank_rl.export import words
from lowrank_rl.interop import old_api, wrappers
from lowrank_rl.interop.noise import Noise
from lowrank_rl.policies.plain import ConstantAction
from lowrank_rl.policies.user import Prompt, UserPolicy
from lowrank_rl.representation import allowed
from lowrank_rl.representation.allowed import nearest_allowed
from lowrank_rl.simulators.action_masks import MaskReader
from lowrank_rl.simulators.rollouts import add_numbers
from lowrank_rl.spaces.codec import Codec
from lowrank_rl.spaces.constraints import Constraints
from lowrank_rl.spaces.problem import spaces_of

Player = Callable[[Prompt, Bools | None], tuple[Any, Any]]
"""Gives an action and its own state. It also gets the mask with a flag for each action, if any."""

MOST_EPISODES = 10**7
_STEPS_WITHOUT_LIMIT = 10_000
_KEPT_ACTIONS = 1000
_PILOT_SHARE = 0.1  # of the episodes, on which the policy shows its usual actions


def evaluate(
    env: Env,
    policy: Any,
    *,
    episodes: int = 30,
    baseline: Any = None,
    constraints: Mapping[str, float] | None = None,
    seed: int | None = None,
) -> Report:
    """Play real episodes, and report what a policy earns and whether that beats an alternative.

    The steps count against no agent's budget, and train nothing.

    Args:
        env: A Gymnasium env.
        policy: Anything with `predict`, or a function of one observation.
        episodes: How many the policy plays, and the alternative too, from the same seeds.
        baseline: The alternative, in either form. Without one, about as many episodes again go to
            finding the best of random actions and the constant ones.
        constraints: As for `LoRaPI`. An agent's own are the default.
        seed: The env is reset with `seed * episodes`, the next number, and so on. `None` is as 0.
    """
    old_api.require_env(env)
    given = None if baseline is None else UserPolicy(baseline, "baseline")
    count = _checks.whole("episodes", episodes, most=MOST_EPISODES)
    first = count * _checks.whole("seed", seed or 0, least=0)
    arena = EnvArena(env, policy)
    if constraints is not None:
        arena.constraints = Constraints.of(constraints)
    return arena.compared(policy, given, range(first, first + count))


class EnvArena(Arena):
    """Plays whole episodes, against no budget. With an agent's deadline, they last until then.

    Args:
        env: What is played.
        agent: The policy that it is made for.
        endless_steps: Where an episode is cut, if nothing limits it.

    Attributes:
        constraints: That the report is about. They are the agent's at first.
    """

    def __init__(self, env: Env, agent: Any, endless_steps: int = _STEPS_WITHOUT_LIMIT) -> None:
        periods = agent.periods if isinstance(agent, Agent) else None
        self._terminal_values = learner_of(agent).task.terminal_values if periods else None
        self._states = spaces_of(agent).states if periods else None
        # The time limit of one of our own envs is no part of its problem.
        self._past_limit = bool(
            periods and isinstance(env.unwrapped, IndexedEnv) and not wrappers.active_wrappers(env)
        )
        self._known_limit = periods or wrappers.time_limit(env)
        self._env = env.unwrapped if self._past_limit else env
        self._limit = self._known_limit or endless_steps
        self.constraints = Constraints()
        if isinstance(agent, Agent):
            self.constraints = learner_of(agent).task.constraints
        self._has_cut = False
        self._masks: MaskReader | None = None
        self._next_seed = 0
        try:
            self._codec: Codec | None = Codec.of(env.action_space, "action")
        except ValueError:  # its actions are no numbers
            self._codec = None

    def new_seed(self) -> int:
        """See `Arena`."""
        self._next_seed += 1
        return self._next_seed - 1

    def play(self, games: Sequence[tuple[Player, int]]) -> Iterator[PlayedEpisode]:
        """See `Arena`. A seed drives `np.random` and the like as well."""
        noise = Noise(self._env)
        played = []
        with noise.borrowed(np.random.default_rng(0)):
            for player, seed in games:
                noise.reseed(seed + 2**64)  # not the stream that the reset will start
                played.append(self._episode(player, seed))
        return iter(played)

    def returns(self, policy: Any, seeds: range) -> Floats:
        """A policy's undiscounted return from each seed."""
        player = self._player(UserPolicy(policy, "policy"))
        return np.array([each.total for each in self.play([(player, seed) for seed in seeds])])

    def compared(self, policy: Any, baseline: UserPolicy | None, seeds: range) -> Report:
        """Report on a policy against the baseline, or else the best plain alternative."""
        players = {POLICY: self._player(UserPolicy(policy, "policy"))}
        constant = None
        if baseline:
            players["baseline"] = self._player(baseline)
        elif self._codec:
            self._next_seed = seeds.stop  # the search has seeds of its own, so it flatters nothing
            action = self._best_constant(policy, players[POLICY], self._codec, len(seeds))
            if action is None:
                players["random"] = _random_player(self._codec, seeds.start)
            else:
                players["constant"] = _constant_player(self._codec, action)
                constant = _in_words(policy, self._codec, action)
        self._next_seed = seeds.start
        match = Match()
        match.play(self, players, len(seeds))
        findings = []
        if self._has_cut:
            findings.append(
                f"episodes were cut after {self._limit:,} steps, since the env did not end them; "
                "wrap it in gymnasium.wrappers.TimeLimit to choose their length"
            )
        found = limits.of_match(report_of(match, findings), match, self.constraints)
        return replace(found, constant=constant)

    def _player(self, policy: UserPolicy) -> Player:
        return lambda prompt, _: policy(prompt, self._codec)

    def _best_constant(self, policy: Any, player: Player, codec: Codec, episodes: int) -> Any:
        """The best constant action, or `None` if random actions do better still."""
        taken = self._usual_actions(player, codec, max(int(_PILOT_SHARE * episodes), 1))
        is_bounded = codec.high - codec.low < 1e30
        random = _random_player(codec, self._next_seed) if is_bounded.all() else None
        reach = 2 * np.abs(taken).max(axis=0)
        low = np.where(is_bounded, codec.low, np.maximum(codec.low, -reach))
        high = np.where(is_bounded, codec.high, np.minimum(codec.high, reach))
        arena = LimitsFirst(self, self.constraints)
        search = ConstantSearch(
            arena, codec.within(low, high), lambda x: _constant_player(codec, x)
        )
        evaluator = evaluator_of(policy) if isinstance(policy, Agent) else None
        known = evaluator.standing.alternatives.get("constant") if evaluator else None
        hints = [known.vector] if isinstance(known, ConstantAction) else []
        return search.best(max(episodes, EvaluatorSettings.shortest_search), taken, hints, random)

    def _usual_actions(self, player: Player, codec: Codec, episodes: int) -> Floats:
        """Some of the actions that a player takes in a few episodes, as vectors."""
        taken: list[Floats] = []

        def recorded(prompt: Prompt, mask: Bools | None) -> tuple[Any, Any]:
            action, memory = player(prompt, mask)
            if len(taken) < _KEPT_ACTIONS:
                taken.append(codec.vector(action))
            return action, memory

        for _ in range(episodes):
            if len(taken) < _KEPT_ACTIONS:
                self.play([(recorded, self.new_seed())])
        return np.array(taken)

    def _episode(self, player: Player, seed: int) -> PlayedEpisode:
        if self._masks is None:
            self._masks = MaskReader(self._env, self._env.reset(seed=seed)[1])
        observation, info = self._env.reset(seed=seed)
        memory = None
        total = 0.0
        info_totals: dict[str, float] = {}
        for step in range(self._limit):
            mask = self._masks.now(observation, info) if self._masks.present else None
            prompt = Prompt(observation, memory, step == 0, self._masks.as_given(mask))
            action, memory = player(prompt, mask)
            observation, reward, terminated, truncated, info = self._env.step(action)
            total += float(np.asarray(reward).item())
            add_numbers(info_totals, info)
            if self.constraints:
                self.constraints.signals_in(info)
            if terminated or (truncated and not self._past_limit):
                break
        else:
            self._has_cut |= not self._known_limit
        if not terminated and self._terminal_values is not None and self._states is not None:
            total += float(self._terminal_values[self._states.encode(observation)])
        if not np.isfinite(total):
            raise ValueError(
                f"An episode of {wrappers.name_of(self._env)} had the return {total}; make its "
                "rewards, and the policy's actions, finite."
            )
        return PlayedEpisode(total, total, info_totals)


def _random_player(codec: Codec, seed: int) -> Player:
    rng = np.random.default_rng(seed)

    def act(_: Prompt, mask: Bools | None) -> tuple[Any, Any]:
        masks = None if mask is None else mask[None]
        return codec.decode(allowed.any_actions(codec, 1, masks, rng)[0]), None

    return act


def _constant_player(codec: Codec, action: Floats) -> Player:
    def act(_: Prompt, mask: Bools | None) -> tuple[Any, Any]:
        masks = None if mask is None else mask[None]
        return codec.decode(nearest_allowed(codec, action[None], masks)[0]), None

    return act


def _in_words(policy: Any, codec: Codec, action: Floats) -> str:
    """Name a constant action by an agent's own headings and labels, if the policy is an agent."""
    if not isinstance(policy, Agent):
        return words.action(SpaceColumns(codec, "action", None, Naming()), action)
    side = reader_of(policy).actions
    return words.action(side, side.codec.indices(action) if side.codec.numbered else action)

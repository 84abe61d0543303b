"""Play many episodes side by side, with one call of a batched simulator for each step of them all.

That serves our own envs alone, whose `step` is known to be a batch of one and nothing more.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from lowrank_rl._types import Ints
from lowrank_rl.interop import old_api, wrappers
from lowrank_rl.simulators import rollouts
from lowrank_rl.simulators.rollouts import RollOutRequest, TimeStep, Trajectory, Watch
from lowrank_rl.simulators.routes.route import BATCHED_CHUNK, Route, own_route
from lowrank_rl.simulators.runner import EnvRunner


def suits(runner: EnvRunner, route: Route, requests: list[RollOutRequest]) -> bool:
    """Whether `route`, which samples any pair, can stand in for the env's `step` and save calls."""
    is_batched = route.smallest_chunk == BATCHED_CHUNK
    is_ours = route is own_route(runner.env) and wrappers.is_ours(runner.env)
    is_plain = all(each.may_interleave and not each.constraints for each in requests)
    has_batches = len({each.seed for each in requests}) > 1
    needs_step = runner.masks.present or wrappers.watch_steps(runner.env)
    return is_batched and is_ours and is_plain and has_batches and not needs_step


def roll_out(
    runner: EnvRunner, route: Route, requests: list[RollOutRequest], watch: Watch | None
) -> list[Trajectory]:
    """Give each request's trajectory. It never raises, and takes no step after a failure.

    Requests that share a seed take the same place in different batches, which draw the same noise.
    So they have common random numbers, at least until some episode ends.
    """
    made = [Trajectory(repeats_noise=each.repeats_noise) for each in requests]
    uses = Counter[int]()
    batches: dict[int, list[_Game]] = {}
    for request, trajectory in zip(requests, made, strict=True):
        batches.setdefault(uses[request.seed], []).append(_Game(runner, request, trajectory))
        uses[request.seed] += 1
    for games in batches.values():
        try:
            for _ in _steps(route, games, requests[0].seed):
                if watch:
                    watch(made)
        except BaseException as error:
            games[0].made.error = old_api.explained(error)
            break
    return made


class _Game:
    """One episode that is under way."""

    now: TimeStep

    def __init__(self, runner: EnvRunner, request: RollOutRequest, made: Trajectory) -> None:
        self.made = made
        self._runner = runner
        self._request = request
        self._rng = np.random.default_rng([request.seed, 1])

    def begin(self) -> None:
        runner = self._runner
        self.made.resets = 1
        try:
            with runner.noise.borrowed(np.random.default_rng(self._request.seed)):
                self.now = rollouts.first_step(runner)
        finally:
            runner.resets -= 1  # as the trajectory counts it
        self.made.first = self.now.state

    @property
    def goes_on(self) -> bool:
        return not self.made.over and self.made.paid < self._request.steps

    def action(self) -> int:
        return int(self._request.behaviour(self.now, self._rng))

    def record(self, action: int, reward: float, reached: float, terminated: bool) -> None:
        runner = self._runner
        is_cut = self.now.step + 1 == runner.time_limit
        result = runner.read((reached, reward, terminated, is_cut, {}))
        self.now = rollouts.record(runner, self._request, self.made, self.now, action, result)


def _steps(route: Route, games: list[_Game], seed: int) -> Iterator[None]:
    """Play the games, with a pause after each step of them all."""
    rng = np.random.default_rng([seed, 0])
    for game in games:
        game.begin()
    while games := [each for each in games if each.goes_on]:
        states: Ints = np.array([each.now.state for each in games])
        actions = [each.action() for each in games]
        outcomes = route.draw(states, np.array(actions), rng).whole()
        for game in games:
            game.made.paid += 1
        for game, *step in zip(games, actions, *(x.tolist() for x in outcomes), strict=True):
            game.record(*step)
        yield

"""A learner's only view of its env, for one call of `learn`."""

from dataclasses import replace

import numpy as np

from lowrank_rl._types import Ints
from lowrank_rl.data.store import EPISODES, Transitions, TransitionStore
from lowrank_rl.simulators.budget import Budget
from lowrank_rl.simulators.rollouts import RollOutRequest, Snapshot, Trajectory
from lowrank_rl.simulators.simulator import Simulator
from lowrank_rl.simulators.verification import Verifier

_SNAPSHOTS = 1000


class Sampler:
    """Holds the budget, has the routes verified, and hands on all that was paid for.

    Snapshots last as long as the sampler does. So one never undoes what the user has changed in the
    env between two calls, and a saved agent lacks nothing that an unsaved one has.

    Attributes:
        largest_reward: The greatest size of any that came from `sample`.
    """

    def __init__(
        self,
        simulator: Simulator,
        budget: Budget,
        store: TransitionStore,
        rng: np.random.Generator,
        n_jobs: int | None,
    ) -> None:
        self._simulator, self.budget, self.store = simulator, budget, store
        self.rng, self._n_jobs, self.largest_reward = rng, n_jobs, 0.0
        self.verifier = Verifier(simulator, budget, store, rng)
        simulator.runner.take_resets()  # those were the user's own

    @property
    def episode_limit(self) -> int | None:
        """The step at which episodes are cut, by a wrapper or as far as they have shown."""
        limits = self._simulator.runner.time_limit, self.store.episode_limit
        return min(filter(None, limits), default=None)

    @property
    def reaches_any_state(self) -> bool:
        """Whether `sample` works."""
        return self.verifier.direct is not None

    @property
    def has_episodes(self) -> bool:
        """Whether `roll_out` works. An env that can be sampled anywhere needs no plain `step`."""
        return self._simulator.runner.resets_plainly and self.verifier.steps_plainly

    @property
    def snapshots(self) -> list[Snapshot]:
        """The states that a roll-out may start from."""
        del self.verifier.snapshots[:-_SNAPSHOTS]
        return self.verifier.snapshots if self.verifier.verified else []

    def sample(self, states: Ints, actions: Ints, keep: object = None) -> Transitions:
        """One transition from each numbered pair.

        What was paid for goes to the function `keep`, even on failure; with `keep=True`, to the
        store.
        """
        self.budget.require(len(states))
        simulator = self._simulator
        batch, error = simulator.sample(states, actions, self.rng, self._n_jobs, self.budget.spend)
        self.budget.account.note(simulator.warnings)
        self.largest_reward = np.abs(batch.rewards).max(initial=self.largest_reward)
        if callable(keep) and len(batch.rewards):
            keep(batch)
        elif keep and simulator.route:
            self.store.add(simulator.route.name, batch)
        if error is not None:
            raise error
        return batch

    def roll_out(self, requests: list[RollOutRequest], snapshots: bool = True) -> list[Trajectory]:
        """Follow the requests. What was paid for is stored, even if one fails."""
        self.budget.require(sum(request.steps for request in requests))
        verifier, found = self.verifier, []
        requests = [replace(x, limit=self.episode_limit) if x.start else x for x in requests]
        route = verifier.route if snapshots else None
        made = self._simulator.roll_out(requests, route, self._n_jobs, self.budget.spend)
        for trajectory, request in zip(made, requests, strict=False):
            found.append(trajectory)
            if current := route and route is verifier.route:
                verifier.add(trajectory, real=request.start is None)
            if trajectory.rows and request.start is None:
                self.store.add(EPISODES, trajectory.transitions)
            elif trajectory.rows and route and current and route is verifier.route:
                self.store.add(route.name, trajectory.transitions)
        self.budget.account.note(self._simulator.warnings)
        for trajectory, request in zip(found, requests, strict=False):
            if trajectory.error and not self._is_routes_fault(trajectory.error, request.start):
                raise trajectory.error
        return found

    def _is_routes_fault(self, error: BaseException, start: Snapshot | None) -> bool:
        """A step may fail because the state was restored badly, and then a replay fails too."""
        if not (
            start and isinstance(error, Exception) and 0 < len(start.sequel) < self.budget.left
        ):
            return False
        return not (self.verifier.verified and self.verifier.replays(start, self._unstored))

    def spot_check(self, steps: int) -> bool:
        """Spend at most `steps` on replays. Tells whether a route failed and another is to try."""
        before = self.verifier.route
        self.verifier.spot_check(self._unstored, min(steps, self.budget.left))
        return self.verifier.route not in (before, None)

    def _unstored(self, request: RollOutRequest) -> Trajectory:
        (made,) = self._simulator.roll_out(
            [replace(request, limit=self.episode_limit)], self.verifier.route, 1, self.budget.spend
        )
        return made

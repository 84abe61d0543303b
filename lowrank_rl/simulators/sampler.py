"""A learner's only view of its env, for one call of `learn`."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lowrank_rl._types import Bools, Ints
from lowrank_rl.data.store import EPISODES, REPEATS, Transitions, TransitionStore
from lowrank_rl.simulators.budget import Budget
from lowrank_rl.simulators.checkpoints import Checkpoints
from lowrank_rl.simulators.rollouts import RollOutRequest, Snapshot, Trajectory
from lowrank_rl.simulators.routes.route import Route
from lowrank_rl.simulators.simulator import Simulator
from lowrank_rl.simulators.verification import Verifier
from lowrank_rl.spaces.constraints import Constraints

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
        constraints: Constraints,
        checkpoints: Checkpoints | None = None,
    ) -> None:
        self._checkpoints = checkpoints
        self._constraints = constraints
        self._simulator = simulator
        self.budget = budget
        self.store = store
        self.rng = rng
        self._n_jobs = n_jobs
        self.largest_reward = 0.0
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
        watch = self._save_with_part_of if keep is True else None
        batch, error = simulator.sample(
            states, actions, self.rng, self._n_jobs, self.budget.spend, watch
        )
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
        return list(self.each_roll_out(requests, snapshots))

    def each_roll_out(
        self, requests: list[RollOutRequest], snapshots: bool
    ) -> Iterator[Trajectory]:
        """As `roll_out`, but give each trajectory once it is stored. A failure is raised last."""
        self.budget.require(sum(request.steps for request in requests))
        requests = [replace(x, limit=self.episode_limit) if x.start else x for x in requests]
        if self._constraints:
            requests = [replace(each, constraints=self._constraints) for each in requests]
        route = self.verifier.route if snapshots else None
        watch = functools.partial(self._save_with_unfinished, route) if self._checkpoints else None
        made = self._simulator.roll_out(requests, route, self._n_jobs, self.budget.spend, watch)
        failures = []
        for trajectory, request in zip(made, requests, strict=False):
            self._keep(trajectory, route)
            if trajectory.error:
                failures.append((trajectory.error, request.start))
            yield trajectory
            if self._checkpoints and self._checkpoints.is_due(self.budget.account.steps):
                self._checkpoints.save(self.budget.account.steps)
        self.budget.account.note(self._simulator.warnings)
        for error, start in failures:
            if not self._is_routes_fault(error, start):
                raise error

    def _keep(self, trajectory: Trajectory, route: Route | None) -> None:
        if route and route is self.verifier.route:
            self.verifier.add(trajectory)
        if trajectory.rows:
            trajectory.number = self.store.n_episodes
            self.store.add(_source(trajectory, route), trajectory.transitions)

    def _save_with_unfinished(self, route: Route | None, trajectories: list[Trajectory]) -> None:
        """Save if that is due, with the steps of the roll-outs that are still under way."""
        account = self.budget.account
        paid = sum(each.paid for each in trajectories)
        if self._checkpoints and self._checkpoints.is_due(account.steps + paid):
            account.steps += paid
            try:
                self._save_with(
                    [(_source(x, route), x.transitions) for x in trajectories if x.rows]
                )
            finally:
                account.steps -= paid

    def _save_with_part_of(self, batch: Transitions, usable: Bools) -> None:
        """Save if that is due, with the finished part of a batch that is still under way."""
        route = self._simulator.route
        if route and self._checkpoints and self._checkpoints.is_due(self.budget.account.steps):
            self._save_with([(route.name, batch.select(usable))])

    def _save_with(self, unfinished: list[tuple[str, Transitions]]) -> None:
        assert self._checkpoints is not None
        before = self.store.mark()
        try:
            for source, steps in unfinished:
                self.store.add(source, steps)
            self._checkpoints.save(self.budget.account.steps)
        finally:
            self.store.roll_back(before)

    def _is_routes_fault(self, error: BaseException, start: Snapshot | None) -> bool:
        """A step may fail because the state was restored badly, and then a replay fails too."""
        if not (
            start and isinstance(error, Exception) and 0 < len(start.sequel) < self.budget.left
        ):
            return False
        return not (self.verifier.verified and self.verifier.replays(start, self._unstored))

    def spot_check(self, steps: int) -> bool:
        """Spend at most `steps` on replays. Tell whether new snapshots are needed.

        They are if a route has failed and another is to try, or if the route has been revised.
        """
        return self.verifier.spot_check(self._unstored, min(steps, self.budget.left))

    def _unstored(self, request: RollOutRequest) -> Trajectory:
        (made,) = self._simulator.roll_out(
            [replace(request, limit=self.episode_limit)], self.verifier.route, 1, self.budget.spend
        )
        return made


def _source(trajectory: Trajectory, route: Route | None) -> str:
    """The name that the store keeps a trajectory under."""
    if route and trajectory.branched:
        return route.name
    return REPEATS if trajectory.repeats_noise else EPISODES

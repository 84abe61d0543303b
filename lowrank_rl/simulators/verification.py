"""Decide which route may be trusted, and go on checking it while the agent learns.

A route that returns to snapshots must replay real steps exactly, and is not used until it has. A
route that sets any state cannot know what a reset has drawn, so it gets the statistical test in
`hidden_state`. A route that fails gives way to the next. Its samples are discarded, with a warning,
only if the failure shows them to be wrong; an exception shows no such thing.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lowrank_rl import _warnings
from lowrank_rl.data.store import TransitionStore
from lowrank_rl.interop import wrappers
from lowrank_rl.numerics.precision import rounding_error
from lowrank_rl.simulators import action_masks, hidden_state
from lowrank_rl.simulators.budget import Budget
from lowrank_rl.simulators.limits import Limits
from lowrank_rl.simulators.rollouts import RollOutRequest, Snapshot, TimeStep, Trajectory
from lowrank_rl.simulators.routes import ROUTES
from lowrank_rl.simulators.routes.route import Route, own_route
from lowrank_rl.simulators.simulator import Simulator
from lowrank_rl.spaces.problem import Spaces

_CONCLUSIVE = 4  # replayed steps that a restore that did nothing would have got wrong
_ROUNDING = 1e-5  # of how far a number moves


@dataclass(frozen=True)
class _Replay:
    """Takes the actions that followed a snapshot."""

    snapshot: Snapshot

    def __call__(self, now: TimeStep, rng: np.random.Generator) -> Any:
        return self.snapshot.sequel[now.step - self.snapshot.at.step][0]


class Verifier:
    """Keeps the routes of one call of `learn`.

    Args:
        simulator: The env.
        budget: Checks are paid from it.
        store: What a failed route produced is taken out of it.
        rng: Of the checks.

    Attributes:
        direct: The route to any numbered state, unless there is none or it has failed.
        verified: Whether the route that takes snapshots has replayed enough real steps.
        snapshots: Those that it has taken.
        steps_plainly: Whether the env has a `step` of its own beside the direct route.
    """

    def __init__(
        self, simulator: Simulator, budget: Budget, store: TransitionStore, rng: np.random.Generator
    ) -> None:
        self._simulator = simulator
        self._budget = budget
        self._store = store
        self._rng = rng
        route = simulator.route
        self.direct = None if route and route.name in budget.account.rejected else route
        self.verified = False
        self.snapshots = list[Snapshot]()
        self._unchecked = list[Snapshot]()
        self._starts = set[bytes]()
        self._faults: dict[str, str] = {}
        self._routes = self._candidates()
        self._evidence = 0
        self._route: Route | None = None
        self._altered = set[int]()
        self._audited = {source: store.count(source) for source in store.sources}
        self.steps_plainly = not (route and wrappers.has_stub_for_step(simulator.runner.env))

    def check_direct(self, spare: int, mask: Any, can_do_without: bool) -> None:
        """Give the test for hidden state what it is due, out of `spare` steps."""
        account = self._budget.account
        simulator = self._simulator
        due = hidden_state.allowance(self._budget.limit, account.checked)
        steps = min(due, spare, self._budget.left // 2)
        tested = self._testable(mask)
        if not tested or steps < hidden_state.FEWEST_STEPS:
            return
        rng = np.random.default_rng(self._rng.integers(2**63))
        end = account.checked + steps
        found = []
        for index, (route, limits) in enumerate(tested):
            share = (end - account.checked) // (len(tested) - index)
            missed, others = hidden_state.HiddenStateTest(
                route, limits, share, rng, self._count
            ).run()
            self._budget.spend(0, route.runner.take_resets())
            # A grid is an approximation that the user chose, and has no other route.
            if missed and can_do_without and not own_route(simulator.runner.env):
                self._store.discard(route.name)
                self.direct = None
                account.rejected = [*account.rejected, route.name]
                missed[-1] += ". Until then the agent learns on the states that episodes reach"
            found += missed + others
        # What was not needed is not due again, and nothing is once the user has been warned.
        account.checked = hidden_state.MOST_STEPS if found else end
        if found := [each for each in found if each not in simulator.warnings]:
            account.warn("; and ".join(found))

    def _testable(self, mask: Any) -> list[tuple[Route, Limits]]:
        env = self._simulator.runner.env
        found = []
        if self.direct:
            found.append((self.direct, replace(self._simulator.limits, mask=mask)))
            if (own := own_route(env)) and own is not self.direct:  # a grid, under wrappers
                inner = env.unwrapped
                found.append((own, Limits(Spaces.of(inner).shape, action_masks.declared(inner))))
        return [(route, limits) for route, limits in found if hasattr(route, "runner")]

    def _count(self) -> None:
        self._budget.account.checked += 1
        self._simulator.count += 1
        self._budget.spend(1)

    @property
    def route(self) -> Route | None:
        """The one that takes snapshots. Until it is `verified`, nothing returns to them."""
        self._route = self._route or next(self._routes, None)
        return self._route

    def _candidates(self) -> Iterator[Route]:
        runner = self._simulator.runner
        for kind in ROUTES:
            known = kind.reaches_any_state and runner.spaces.numbered
            try:
                route = None if known else kind.of(runner)
            except Exception as error:
                route = None
                self._faults[kind.name] = _warnings.one_line(error)
            self._budget.spend(0, runner.take_resets())
            if route:
                yield route
        self._say("plain episodes")

    def add(self, made: Trajectory) -> None:
        """Take in a trajectory's snapshots. Only those of real episodes can check the route."""
        self._altered |= made.altered
        if made.route_error:
            self._give_up(_warnings.one_line(made.route_error))
        elif self._route:
            self.snapshots += made.snapshots
            if not made.branched:
                self._unchecked += [each for each in made.snapshots if each.sequel]
                self._starts.add(np.asarray(made.first).tobytes())

    def audit(self) -> bool:
        """Check that the bulky data which snapshots leave out is as it was. Tell if it is not.

        If it has changed, the route includes it from now on. The snapshots so far are then of no
        use, and nor are the samples that came from them since the last audit.
        """
        if (route := self._route) is None:
            return False
        revised = route.revise(self._altered)
        self._budget.spend(0, route.runner.take_resets())
        if revised:
            self._forget_snapshots()
            reason = "bulky data that had been constant has changed, and is copied from now on"
            self._discard(route, self._audited.get(route.name, 0), reason)
        self._audited[route.name] = self._store.count(route.name)
        return revised

    def spot_check(self, run: Callable[[RollOutRequest], Trajectory], steps: int) -> bool:
        """Replay real steps from new snapshots: enough to conclude, and then a stretch a round.

        Tell whether those snapshots were given up, and a route is left to take new ones.
        """
        if self.route and not self.verified and self.audit():
            return True
        waiting = [self._unchecked[i] for i in self._rng.permutation(len(self._unchecked))]
        self._unchecked = []
        for snapshot in waiting:
            if (steps := steps - len(snapshot.sequel)) < 0:
                return False
            if not self.replays(snapshot, run):
                return self.route is not None
            if np.asarray(snapshot.at.state).tobytes() not in self._starts:
                self._evidence += sum(not result.terminated for _, result in snapshot.sequel)
            if self._evidence >= _CONCLUSIVE:
                break
        if self._evidence >= _CONCLUSIVE and not self.verified and self._route:
            self.verified = True
            for warning in self._route.warnings:
                self._budget.account.warn(warning)
            self._faults = {k: v for k, v in self._faults.items() if "set_state" in k}
            self._say(self._route.name)
        return False

    def replays(self, snapshot: Snapshot, run: Callable[[RollOutRequest], Trajectory]) -> bool:
        """Whether the steps after a snapshot go as they first went. If not, the route fails."""
        replay = RollOutRequest(_Replay(snapshot), len(snapshot.sequel), snapshot.seed, snapshot)
        made = run(replay)
        if made.error and not self._is_routes_error(made.error, replay, run):
            raise made.error
        error = made.route_error or made.error
        fault = _warnings.one_line(error) if error else _difference(snapshot, made)
        if fault is None:
            return True
        if not self.audit() and self._route:
            if not error:
                self._discard(self._route, 0, fault)
            self._give_up(fault)
        return False

    def _is_routes_error(
        self,
        error: BaseException,
        replay: RollOutRequest,
        run: Callable[[RollOutRequest], Trajectory],
    ) -> bool:
        """Whether a plain step works while the replay fails again. If not, the env has failed."""
        if not isinstance(error, Exception) or self._budget.left <= replay.steps:
            return False
        assert replay.start is not None
        first_action = replay.start.sequel[0][0]
        if run(RollOutRequest(lambda *_: first_action, 1, replay.seed)).error:
            return False
        return isinstance(run(replay).error, Exception)

    def _discard(self, route: Route, but_first: int, reason: str) -> None:
        if count := self._store.discard(route.name, but_first):
            name = wrappers.name_of(route.runner.env)
            self._budget.account.warn(
                f"in this env, {route.name} cannot return {name} to a state: {reason}. So "
                f"{count:,} samples that came that way are dropped; to let it return to states, "
                "give GenerativeModel a get_state and a set_state that cover the whole state"
            )

    def _forget_snapshots(self) -> None:
        self.verified = False
        self.snapshots = []
        self._unchecked = []
        self._altered = set()
        self._evidence = 0

    def _give_up(self, fault: str) -> None:
        """Go on to the next route that takes snapshots."""
        if self._route:
            self._faults[self._route.name] = fault
            self._route = None
            self._forget_snapshots()
            self.route  # noqa: B018  # if there is no other, this says so

    def _say(self, instead: str) -> None:
        """One warning for all the routes that failed, and none again after that."""
        name = wrappers.name_of(self._simulator.runner.env)
        account = self._budget.account
        self._faults.pop("a full copy", None)
        start = f"in this env, {next(iter(self._faults), '')} cannot return {name} to a state"
        if self._faults and not any(each.startswith(start) for each in account.warnings):
            faults = [
                f"{route} cannot return {name} to a state: {x}" for route, x in self._faults.items()
            ]
            account.warn(
                f"in this env, {'; and '.join(faults)}. So the agent learns from {instead}; to let "
                "it return to states, give GenerativeModel a get_state and a set_state that cover "
                "the whole state"
            )


def _difference(snapshot: Snapshot, made: Trajectory) -> str | None:
    """The first way in which a replay departs from the real steps."""
    for row, (_, real) in zip(made.rows, snapshot.sequel, strict=False):
        reward, state, terminated = row[2:5]
        if not (real.terminated or _is_same_state(real.state, state, snapshot.at.state)):
            return f"a step gave the observation {real.state}, and its replay {state}"
        if terminated != real.terminated:
            return f"a step gave the end flag {real.terminated}, and its replay {terminated}"
        if abs(reward - real.reward) > _ROUNDING * abs(real.reward):
            return f"a step gave the reward {real.reward}, and its replay {reward}"
    return None if len(made.rows) == len(snapshot.sequel) else "a replay was cut short"


def _is_same_state(real: Any, replayed: Any, start: Any) -> bool:
    """Compare each axis by how far it has moved, so that a large offset hides no difference."""
    if np.ndim(real) == 0:
        return bool(real == replayed)
    allowed = _ROUNDING * np.abs(real - start) + rounding_error(real[None])
    allowed += np.spacing(np.abs(real).max())
    return bool((np.abs(replayed - real) <= allowed).all())

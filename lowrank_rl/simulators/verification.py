"""Decide which route may be trusted, and go on checking it while the agent learns.

A route that returns to snapshots must replay real steps exactly, and is not used until it has. A
route that sets any state cannot know what a reset has drawn, so it gets the statistical test in
`hidden_state`. A route that fails gives way to the next, and what it produced is discarded.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lowrank_rl import _warnings
from lowrank_rl.data.store import TransitionStore
from lowrank_rl.interop import wrappers
from lowrank_rl.simulators import action_masks, hidden_state
from lowrank_rl.simulators.budget import Budget
from lowrank_rl.simulators.limits import Limits
from lowrank_rl.simulators.rollouts import RollOutRequest, Snapshot, TimeStep, Trajectory
from lowrank_rl.simulators.routes import ROUTES
from lowrank_rl.simulators.routes.route import Route, own_route
from lowrank_rl.simulators.simulator import Simulator
from lowrank_rl.spaces.problem import Spaces

_CONCLUSIVE = 4  # replayed steps that a restore that did nothing would have got wrong
_ROUNDING = 1e-5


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
        self._simulator, self._budget, self._store, self._rng = simulator, budget, store, rng
        route = simulator.route
        self.direct = None if route and route.name in budget.account.rejected else route
        self.verified, self.snapshots = False, list[Snapshot]()
        self._unchecked, self._starts = list[Snapshot](), set[bytes]()
        self._faults: dict[str, str] = {}
        self._routes, self._evidence = self._candidates(), 0
        self._route: Route | None = None
        self.steps_plainly = not (route and wrappers.has_stub_for_step(simulator.runner.env))

    def check_direct(self, spare: int, mask: Any, can_do_without: bool) -> None:
        """Give the test for hidden state what it is due, out of `spare` steps."""
        account, simulator = self._budget.account, self._simulator
        due = hidden_state.allowance(self._budget.limit, account.checked)
        steps, tested = min(due, spare, self._budget.left // 2), self._testable(mask)
        if not tested or steps < hidden_state.FEWEST_STEPS:
            return
        rng, end, found = (
            np.random.default_rng(self._rng.integers(2**63)),
            account.checked + steps,
            [],
        )
        for index, (route, limits) in enumerate(tested):
            share = (end - account.checked) // (len(tested) - index)
            missed, others = hidden_state.HiddenStateTest(
                route, limits, share, rng, self._count
            ).run()
            self._budget.spend(0, route.runner.take_resets())
            # A grid is an approximation that the user chose, and has no other route.
            if missed and can_do_without and not own_route(simulator.runner.env):
                self._store.discard(route.name)
                self.direct, account.rejected = None, [*account.rejected, route.name]
                missed[-1] += ". Until then the agent learns on the states that episodes reach"
            found += missed + others
        # What was not needed is not due again, and nothing is once the user has been warned.
        account.checked = hidden_state.MOST_STEPS if found else end
        if found := [each for each in found if each not in simulator.warnings]:
            account.warn("; and ".join(found))

    def _testable(self, mask: Any) -> list[tuple[Route, Limits]]:
        env, found = self._simulator.runner.env, []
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
                route, self._faults[kind.name] = None, _warnings.one_line(error)
            self._budget.spend(0, runner.take_resets())
            if route:
                yield route
        self._say("plain episodes")

    def add(self, made: Trajectory, real: bool) -> None:
        """Take in a trajectory's snapshots. Only those of `real` episodes can check the route."""
        if made.route_error:
            self.fail(_warnings.one_line(made.route_error))
        elif self._route:
            self.snapshots += made.snapshots
            self._unchecked += [each for each in made.snapshots if real and each.sequel]
            self._starts |= {np.asarray(made.first).tobytes()} if real else set()

    def spot_check(self, run: Callable[[RollOutRequest], Trajectory], steps: int) -> None:
        """Replay real steps from new snapshots: enough to conclude, and then a stretch a round."""
        waiting = [self._unchecked[i] for i in self._rng.permutation(len(self._unchecked))]
        self._unchecked = []
        for snapshot in waiting:
            if (steps := steps - len(snapshot.sequel)) < 0 or not self.replays(snapshot, run):
                return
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

    def replays(self, snapshot: Snapshot, run: Callable[[RollOutRequest], Trajectory]) -> bool:
        """Whether the steps after a snapshot go as they first went. If not, the route fails."""
        made = run(RollOutRequest(_Replay(snapshot), len(snapshot.sequel), snapshot.seed, snapshot))
        if made.error:  # unless a plain step fails as well, it is the route's doing
            plain = RollOutRequest(lambda *_: snapshot.sequel[0][0], 1, snapshot.seed)
            if not isinstance(made.error, Exception) or not self._budget.left or run(plain).error:
                raise made.error
        error = made.route_error or made.error
        if fault := _warnings.one_line(error) if error else _difference(snapshot, made):
            self.fail(fault)
        return not fault

    def fail(self, fault: str) -> None:
        """Give up the route that takes snapshots, with all that came of it."""
        if self._route:
            self._store.discard(self._route.name)
            self._faults[self._route.name] = fault
            self._route, self._evidence, self.verified = None, 0, False
            self.snapshots, self._unchecked = [], []
            self.route  # noqa: B018  # if there is no other, this says so

    def _say(self, instead: str) -> None:
        """One warning for all the routes that failed, and none again after that."""
        name, account = wrappers.name_of(self._simulator.runner.env), self._budget.account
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
        pairs = {"reward": (real.reward, row[2]), "end flag": (real.terminated, row[4])}
        pairs |= {} if real.terminated else {"observation": (real.state, row[3])}
        for what, (first, again) in reversed(pairs.items()):
            exact = isinstance(first, int)
            size = 0 if exact else _ROUNDING * np.abs(first).max()
            if not np.allclose(first, again, 0, size):
                return f"a step gave the {what} {first}, and its replay {again}"
    return None if len(made.rows) == len(snapshot.sequel) else "a replay was cut short"

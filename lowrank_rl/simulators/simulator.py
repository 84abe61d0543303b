"""What stands behind a `GenerativeModel`: an env, and the ways to get transitions out of it."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lowrank_rl import _checks, _warnings
from lowrank_rl._types import Bools, Ints
from lowrank_rl.data.store import Transitions
from lowrank_rl.interop import wrappers
from lowrank_rl.interop.noise import Noise
from lowrank_rl.simulators import action_masks, lockstep, masks, rollouts, workers
from lowrank_rl.simulators.limits import Limits
from lowrank_rl.simulators.rollouts import RollOutRequest, Trajectory, Watch
from lowrank_rl.simulators.routes import ROUTES, setters
from lowrank_rl.simulators.routes.batched import has_current_hook
from lowrank_rl.simulators.routes.route import Draw, Route, UnreachableError, own_route
from lowrank_rl.simulators.runner import EnvRunner

_CHUNKS = 32
_LARGEST_CHUNK = 2**16
_WATCHED = 10_000

Spend = Callable[[int, int], object]
"""Is told of steps and resets as they are taken."""


class Simulator:
    """Samples from any pair where a route allows it, and plays roll-outs. It counts every step.

    Args:
        runner: The env.
        mask: (S, A) flags of the allowed actions, in place of the env's own.
        terminal: The states that the env refuses to step from.
        n_jobs: The workers, unless a caller asks for others.

    Attributes:
        route: The one that reaches any numbered state, if there is one.
        refusal: If there is none, why.
        limits: The pairs that may be sampled.
        mask_is_declared: Whether the mask came as an array, and was not found state by state.
        warnings: What is known to be amiss. The user has been warned of it.
        count: Steps taken so far.
    """

    def __init__(
        self, runner: EnvRunner, mask: Any = None, terminal: Sequence[int] = (), n_jobs: int = 1
    ) -> None:
        self.runner = runner
        self.spaces = runner.spaces
        self.n_jobs = _checks.workers(n_jobs)
        self.count = 0
        self.warnings = list[str]()
        self._endings = dict[Any, int]()
        self.route: Route | None = None
        self.refusal, self.limits = setters.cannot_set(runner.env), Limits(self.spaces.shape)
        if self.spaces.numbered:
            mask = action_masks.declared(runner.env) if mask is None else mask
            allowed = _checks.action_mask(mask, self.spaces.shape)
            self.limits = Limits(self.spaces.shape, allowed, frozenset(terminal))
            self.route = self._direct_route()
        self.mask_is_declared = mask is not None
        for route in filter(None, {self.route: 0, own_route(runner.env): 0}):
            self.warnings += route.warnings
        ours = self.route is own_route(runner.env)
        if self.route and mask is None and not ours and masks.is_needed(runner):
            found = masks.discover(runner, self.stepping, self.limits.terminal)
            self.limits = Limits(
                self.spaces.shape, found.mask, self.limits.terminal | found.terminal
            )
            if found.warning:
                self._warn(found.warning)

    def _direct_route(self) -> Route | None:
        env = self.runner.env
        own = own_route(self.runner.env)
        if own and not (self.runner.set_state or wrappers.active_wrappers(env)):
            hook = env.unwrapped.sample_transitions  # type: ignore[attr-defined]
            if has_current_hook(env.unwrapped) and hook.__module__.startswith("lowrank_rl"):
                return own
        return self._first_of(Route)

    def _first_of(self, base: type[Route]) -> Route | None:
        runner = self.runner
        hidden = wrappers.memory if runner.set_state else wrappers.hidden_state
        try:
            if reason := hidden(runner.env):
                raise UnreachableError(reason)
            kinds = (k for k in ROUTES if k.reaches_any_state and issubclass(k, base))
            return next(filter(None, (kind.of(runner) for kind in kinds)), None)
        except UnreachableError as error:
            self.refusal = error
            return None

    @functools.cached_property
    def stepping(self) -> Any:
        """The route that puts the env itself into any numbered state, or `None`."""
        if isinstance(self.route, setters.Stepping):
            return self.route
        return self._first_of(setters.Stepping)

    def sample(
        self,
        states: Ints,
        actions: Ints,
        rng: np.random.Generator,
        n_jobs: int | None,
        spend: Spend,
        watch: Callable[[Transitions, Bools], object] | None = None,
    ) -> tuple[Transitions, BaseException | None]:
        """The usable transitions from allowed pairs, one from each, and what failed, Ctrl-C too.

        The split into chunks and each one's seed depend on the batch alone, and not on `n_jobs`.
        After each chunk, `watch` is shown the batch and flags of the rows that are usable so far.
        """
        if (route := self.route) is None:
            raise self.refusal
        size = len(states)
        error = None
        positions = None
        rewards = np.empty(size)
        next_states = np.empty(size, np.intp)
        terminated = np.ones(size, bool)
        usable = np.zeros(size, bool)
        live: Any = range(size)
        if self.limits.terminal:  # these end the episode with no reward, and no call to the env
            usable = np.isin(states, list(self.limits.terminal))
            rewards[usable] = 0
            next_states[usable] = states[usable]
            live = np.flatnonzero(~usable)
            self._spent(spend, size - len(live), 0)
        length = min(max(-(-len(live) // _CHUNKS), route.smallest_chunk), _LARGEST_CHUNK)
        starts = range(0, len(live), length)
        seeds = rng.integers(2**63, size=len(starts)).tolist()

        def rows(start: int, count: int) -> Any:
            return (
                live[start : start + count] if self.limits.terminal else slice(start, start + count)
            )

        tasks = (
            (seed, (*(x[rows(start, length)].copy() for x in (states, actions)), seed))
            for start, seed in zip(starts, seeds, strict=True)
            if error is None
        )

        def batch() -> Transitions:
            columns = states, actions, rewards, next_states, terminated
            return Transitions(*columns, positions=positions)

        try:
            made = self._run(_draw, _draw, route, tasks, seeds, n_jobs, route.noise)
            for draw, start, seed in zip(made, starts, seeds, strict=False):
                part = rows(start, len(draw.rewards))
                self._spent(spend, len(draw.rewards), draw.resets)
                next_states[part], usable[part], complaint = check(
                    states[part], actions[part], draw, self.limits.shape[0]
                )
                rewards[part] = draw.rewards
                terminated[part] = draw.terminated
                if draw.positions is not None:
                    if positions is None:
                        positions = np.zeros((size, draw.positions.shape[1]), np.float32)
                    positions[part] = draw.positions
                error = error or draw.error or complaint
                self._notice_reseeding(draw, seed)  # late, as its warning may be set to raise
                if watch:
                    watch(batch(), usable)
        except BaseException as raised:
            error = raised
        return batch() if error is None else batch().select(usable), error

    def roll_out(
        self,
        requests: list[RollOutRequest],
        route: Route | None,
        n_jobs: int | None,
        spend: Spend,
        watch: Watch | None = None,
    ) -> Iterator[Trajectory]:
        """Each request's trajectory, in order. After a failure, only those under way arrive.

        `watch` sees only those that run in this process.
        """
        if self.route and lockstep.suits(self.runner, self.route, requests):
            for made in lockstep.roll_out(self.runner, self.route, requests, watch):
                self._spent(spend, made.paid, made.resets)
                yield made
            return
        seeds = [each.seed for each in requests]
        shared = route.shared if route else ()
        tasks = zip(seeds, requests, strict=True)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="gymnasium")  # its checks of first steps
            subject = self.runner, route
            works = functools.partial(_roll_out, watch=watch), _roll_out_on_worker
            for made in self._run(*works, subject, tasks, seeds, n_jobs, self.runner.noise, shared):
                self._spent(spend, made.paid, made.resets)
                yield made

    def _run(
        self,
        work_here: Callable[[Any, Any], Any],
        work_on_worker: Callable[[Any, Any], Any],
        subject: Any,
        tasks: Iterator[tuple[int, Any]],
        seeds: list[int],
        n_jobs: int | None,
        noise: Noise | None,
        shared: Sequence[Any] = (),
    ) -> Iterator[Any]:
        if (n_jobs := n_jobs or self.n_jobs) != 1 and len(seeds) > 1:
            try:
                yield from workers.run(work_on_worker, subject, tasks, n_jobs, shared)
            except workers.UnpicklableError as error:
                name = wrappers.name_of(self.runner.env)
                self._warn(f"the env {name} {error}, so it runs here; leave n_jobs out")
            else:
                return
        rng = np.random.default_rng(seeds[:2])  # of this loan; each task seeds its own
        with noise.borrowed(rng) if noise and len(seeds) > 1 else contextlib.nullcontext():
            yield from workers.run(work_here, subject, tasks, 1)

    def _spent(self, spend: Spend, steps: int, resets: int) -> None:
        self.count += steps
        spend(steps, resets)

    def _warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)
            _warnings.warn(warning)

    def _notice_reseeding(self, draw: Draw, seed: int) -> None:
        """A generator that ends in one place from two seeds is being reseeded."""
        for key, mark in draw.marks.items() if len(self._endings) < _WATCHED else ():
            if self._endings.setdefault((key, mark), seed) != seed:
                self._warn(
                    f"the simulator reseeds {key[1]} as it steps, so its noise repeats; "
                    "seed it once, outside the step"
                )


def _draw(route: Route, task: tuple[Ints, Ints, int]) -> Draw:
    made = route.draw(task[0], task[1], np.random.default_rng(task[2]))
    return replace(made, resets=route.runner.take_resets()) if hasattr(route, "runner") else made


def _roll_out(
    subject: tuple[EnvRunner, Route | None], request: RollOutRequest, watch: Watch | None
) -> Trajectory:
    return rollouts.roll_out(*subject, request, watch)


def _roll_out_on_worker(
    subject: tuple[EnvRunner, Route | None], request: RollOutRequest
) -> Trajectory:
    """The worker's copy of the env is thrown away, so it tells which bulky data it has changed."""
    runner, route = subject
    if route is None:
        return rollouts.roll_out(runner, None, request)
    before = route.fingerprints()
    made = rollouts.roll_out(runner, route, request)
    after = route.fingerprints()
    made.altered = {place for place in range(len(before)) if before[place] != after[place]}
    return made


def check(
    states: Ints, actions: Ints, draw: Draw, n_states: int
) -> tuple[Ints, Bools, ValueError | None]:
    """The next states, flags of the usable transitions, and what is wrong with the first other.

    Where an episode ends in no state of the space, it is taken to end in the state that it was in.
    """
    rewards = draw.rewards
    reached = draw.next_states
    valid = (reached >= 0) & (reached < n_states)
    if reached.dtype.kind == "f":
        valid &= reached == np.floor(reached)
    if not valid.all():
        reached = np.where(valid, reached, states)
        valid = valid | draw.terminated
    valid &= np.isfinite(rewards)
    if valid.all():
        return reached, valid, None
    first = valid.argmin()
    if np.isfinite(rewards[first]):
        problem = (
            f"a next state ({draw.next_states[first]:g}) outside its {n_states} states; "
            "stay within the observation space"
        )
    else:
        problem = f"the reward {rewards[first]}; return a finite one, or forbid the action"
    where = f"state {states[first]}, action {actions[first]}"
    return reached, valid, ValueError(f"At {where} the simulator gave {problem}.")

"""The test for hidden state: play real episodes, then sample the pairs that they met.

A real step and its sample get the same noise, so one difference between them is evidence, and
playing both again confirms it. Where the noise cannot be shared, a real step and a sample of its
pair must still be exchangeable, and a sign test looks for a bias between them.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lowrank_rl._types import Floats
from lowrank_rl.interop import attributes, old_api, wrappers
from lowrank_rl.simulators.limits import Limits
from lowrank_rl.simulators.routes.route import Route
from lowrank_rl.simulators.runner import Step

SHARE = 0.02
"""Of the budget, at most."""
FEWEST_STEPS = 10
MOST_STEPS = 2000

_RERUNS = 6
_TRIES = 3  # at confirming a difference
_STANDS_OUT = 10.0  # times the median difference
_RESETS = 200
_FALSE_ALARMS = 1e-4
_ROUNDING = 1e-4  # of the typical reward; a state may pass through single precision
_NAMED = 4


def allowance(total: int, spent: int) -> int:
    """The steps due to the check once `total` are budgeted. Each time it at least doubles."""
    due = min(int(SHARE * total), MOST_STEPS) - spent
    return due if due >= max(FEWEST_STEPS, spent) else 0


@dataclass
class _Episode:
    seed: int
    placed: bool
    states: list[Any]
    actions: list[int] = field(default_factory=list)
    seeds: list[int] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)


class HiddenStateTest:
    """One run of the test.

    Args:
        route: The way into the simulator.
        limits: The pairs that may be tried.
        steps: The most to take.
        rng: The source of all its randomness.
        count: Called after every step.
    """

    def __init__(
        self,
        route: Route,
        limits: Limits,
        steps: int,
        rng: np.random.Generator,
        count: Callable[[], object],
    ) -> None:
        self._route = route
        self._limits = limits
        self._rng = rng
        self._noise = route.runner.noise
        self._left = steps
        self._count = count
        self._reward_scale = 0.0
        self._gaps: list[float] = []  # in reward, of each step that differed from its sample
        self._drawn: list[str] = []
        self._tries = _TRIES
        self._replays = True  # until a rerun, with the same seeds, pays otherwise on its way
        self._streak: int | None = 0

    def run(self) -> tuple[list[str], list[str]]:
        """What the route misses, and what else is amiss, each with its cause and fix."""
        if (index := self._limits.any_state(self._rng)) is None:
            return [], []
        state = self._route.state_at(index)
        try:
            with self._noise.borrowed(self._rng), warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="gymnasium")  # its checks of first steps
                return self._compare(state)
        except NotImplementedError:  # an env with a hook may have a stub for `step`
            return [], []
        except (TypeError, ValueError) as error:
            if (explained := old_api.explained(error)) is error:
                raise
            raise explained from error

    def _compare(self, probe: Any) -> tuple[list[str], list[str]]:
        episodes: list[_Episode] = []
        samples: list[list[Step]] = []
        found: list[str] = []
        for turn in range(MOST_STEPS):
            if found or self._left < 3:
                break
            # Every other episode starts anywhere, to reach what random play would not.
            if (episode := self._play(self._route.coupled and turn % 2 == 1)) is not None:
                episodes.append(episode)
                samples.append([])
                found = self._sample_along(episode, samples[-1])
        if not found and self._gaps and self._biased(episodes, samples):
            what = "real steps and samples of their pairs differ on average"
            found = [self._incomplete(what, self._drawn)]
        while episodes and not found and self._left:  # so that the cost never depends on chance
            self._sample(probe, self._limits.any_action(probe, self._rng), self._seed())
        played = [episode.steps for episode in episodes if not episode.placed]
        return found, self._route.review(played, self._limits)

    def _sample_along(self, episode: _Episode, samples: list[Step]) -> list[str]:
        """Sample each pair of an episode, and look into the differences that stand out."""
        for t, real in enumerate(episode.steps):
            if self._left == 0:
                break
            samples.append(made := self._sample_at(episode, t))
            if not self._signs(real, made).any():
                continue
            if not self._gaps:
                self._drawn = self._drawn_by_reset(episode.states[t])
            gap = abs(real.reward - made.reward)
            usual = np.median(self._gaps or [-1])
            self._gaps.append(gap)
            if gap > _STANDS_OUT * usual and self._tries:
                self._tries -= 1
                if found := self._confirmed(episode, t, made):
                    return found
            if found := self._drawn_once(episode, t):
                return found
        return []

    def _drawn_once(self, episode: _Episode, t: int) -> list[str]:
        """Whether the episode's own reset keeps explaining what other resets get wrong.

        If a reset only draws noise ahead of time, it does so with a chance of ½ or less each time.
        """
        if not (self._drawn and t and self._left and self._streak is not None):
            return []
        made = self._sample(episode.states[t], episode.actions[t], episode.seeds[t], episode.seed)
        self._streak = None if self._signs(episode.steps[t], made).any() else self._streak + 1
        if 0.5 ** (self._streak or 0) > _FALSE_ALARMS:
            return []
        return [self._incomplete("a reset draws something that lasts the episode", self._drawn)]

    def _play(self, anywhere: bool) -> _Episode | None:
        """Up to a third of the steps that are left: as many go to samples, and to reruns."""
        route = self._route
        seed = self._seed()
        limits = self._limits
        self._noise.reseed(seed)
        state = None if anywhere else route.start()
        if placed := state is None:
            if not route.coupled or (index := limits.any_state(self._rng)) is None:
                return None
            self._noise.reseed(seed)
            route.place(state := route.state_at(index))
        episode = _Episode(seed, placed, [state])
        for _ in range(self._left // 3):
            if not route.goes_on_from(episode.states[-1], limits):
                break
            episode.actions.append(limits.any_action(episode.states[-1], self._rng))
            episode.seeds.append(self._seed())
            step = self._pay(route.play, episode.actions[-1], episode.seeds[-1])
            episode.steps.append(step._replace(info=dict(step.info or {})))
            episode.states.append(step.state)
            if step.terminated or step.truncated:
                break
        sizes = [abs(step.reward) for step in episode.steps if np.isfinite(step.reward)]
        self._reward_scale = float(np.median(sizes)) if sizes else 0.0
        return episode

    def _confirmed(self, episode: _Episode, t: int, made: Step) -> list[str]:
        """Whether every rerun of the real step stays on the same side of every sample."""
        route = self._route
        real = episode.steps[t]
        suspects = list[str]()
        reals = [real]
        samples = [made]
        while len(reals) <= _RERUNS and self._left >= t + 3:
            samples += [self._sample_at(episode, t) for _ in range(2)]
            if not self._apart(reals, samples) or (rerun := self._rerun(episode, t)) is None:
                return []
            route.place(episode.states[t])
            reals.append(rerun[0])
            suspects = attributes.differences(rerun[1], self._picture())
        shared = (
            route.coupled
            and self._replays
            and not self._drawn
            and not any(self._signs(real, r).any() for r in reals)
        )
        enough = (len(reals) - 1) * (t + 3) >= _RERUNS if shared else len(reals) > _RERUNS
        if not (enough and self._apart(reals, samples)):
            return []
        where = f"from state {_shown(episode.states[t])}, action {episode.actions[t]}"
        what = f"step {t + 1} of a real episode {_told(real)}, but a sample {where} {_told(made)}"
        ends_on_time = real.terminated and not made.terminated and t > 0
        hint = "; if the episode ends on a count of steps, return that as truncated" * ends_on_time
        return [self._incomplete(what, suspects) + hint]

    def _apart(self, reals: list[Step], samples: list[Step]) -> bool:
        signs = [self._signs(real, sample) for real in reals for sample in samples]
        return bool((np.abs(np.mean(signs, axis=0)) == 1).any())

    def _rerun(self, episode: _Episode, t: int) -> tuple[Step, attributes.Picture] | None:
        """Step t again, and what the env held before it, if the episode passes the same states."""
        route = self._route
        afresh = self._drawn or not self._route.coupled
        self._noise.reseed(self._seed() if afresh else episode.seed)
        if episode.placed or self._drawn or route.offset(route.start(), episode.states[0]).any():
            if not route.coupled:
                return None
            route.place(episode.states[0])
        for u in range(t):
            seed = self._seed() if afresh else episode.seeds[u]  # it may draw noise a step ahead
            again = self._pay(route.play, episode.actions[u], seed)
            if (
                again.terminated
                or again.truncated
                or route.offset(again.state, episode.states[u + 1]).any()
            ):
                return None
            self._replays &= not self._signs(episode.steps[u], again).any()
        held = self._picture()
        return self._pay(route.play, episode.actions[t], self._step_seed(episode, t)), held

    def _drawn_by_reset(self, state: Any) -> list[str]:
        """The attributes that a reset draws at random, and setting the state leaves as drawn.

        They may be harmless, like noise drawn ahead of time, so their effect must be averaged.
        """
        pictures = []
        for seed in (0, *range(_RESETS)) if self._route.coupled else ():
            self._noise.reseed(seed)
            self._route.place(state)
            pictures.append(self._picture())
        changes = [attributes.differences(pictures[0], other) for other in pictures[1:]]
        return sorted(set().union(*changes[1:]) - set(*changes[:1]))

    def _biased(self, episodes: list[_Episode], samples: list[list[Step]]) -> bool:
        """Whether the sign of real − sample leans one way, overall or given the episode so far."""
        signs = []
        pasts = []
        rewards = set()
        for episode, made in zip(episodes, samples, strict=True):
            for t, (real, sample) in enumerate(zip(episode.steps, made, strict=False)):
                repeats = (real.reward in rewards) - (sample.reward in rewards)
                rewards |= {real.reward, sample.reward}
                signs.append([*self._signs(real, sample), repeats])
                before = episode.steps[t - 1].reward, episode.actions[t - 1], episode.actions[t]
                pasts.append([t, *(before[:2] if t else (0, 0)), t > 0 and before[1] == before[2]])
        return sign_test(np.array(signs, float), np.nan_to_num(np.array(pasts, float)))

    def _incomplete(self, what: str, suspects: list[str]) -> str:
        env = self._route.runner.env
        if not self._route.coupled:
            return (
                f"sample_transitions of {wrappers.name_of(env)} is not what its step does, or the "
                f"state is incomplete: {what}; make the two agree"
            )
        layers = [type(layer).__name__ for layer in wrappers.active_wrappers(env)]
        names = ", ".join((suspects or layers)[:_NAMED]) or "something that the env keeps"
        return (
            f"the state of {wrappers.name_of(env)} is incomplete: {what}. Setting the state misses "
            f"{names}; put that in the state, or remove what depends on it"
        )

    def _signs(self, first: Step, second: Step) -> Floats:
        """The signs of the differences in reward, in ending and along each axis of the state."""
        gap = first.reward - second.reward
        gap *= abs(gap) > _ROUNDING * max(abs(first.reward), abs(second.reward), self._reward_scale)
        offset = self._route.offset(first.state, second.state)
        offset *= not (first.terminated or second.terminated)
        differences = np.array([gap, first.terminated - second.terminated, *offset])
        return np.where(np.isnan(differences), 0, np.sign(differences))

    def _sample_at(self, episode: _Episode, t: int) -> Step:
        return self._sample(episode.states[t], episode.actions[t], self._step_seed(episode, t))

    def _sample(self, state: Any, action: int, seed: int, reset: int | None = None) -> Step:
        self._noise.reseed(self._seed() if reset is None else reset)
        self._route.place(state)
        return self._pay(self._route.step, action, seed)

    def _pay(self, take: Callable[[int], Step], action: int, seed: int) -> Step:
        self._noise.reseed(seed)
        step = take(action)
        self._left -= 1
        self._count()
        return step

    def _step_seed(self, episode: _Episode, t: int) -> int:
        return episode.seeds[t] if self._route.coupled else self._seed()

    def _seed(self) -> int:
        return int(self._rng.integers(2**63))

    def _picture(self) -> attributes.Picture:
        return attributes.picture(self._route.runner.env)


def sign_test(signs: Floats, pasts: Floats) -> bool:
    """Whether fair signs are implausible, by Hoeffding's and the union bound.

    For weights w that the past fixes, P(|Σ w d| > z √(Σ w² d²)) ≤ 2 exp(−z² / 2).

    Args:
        signs: d, (n, outcomes), in order of play.
        pasts: What was known before each, (n, features); first the step's place in its episode.
    """
    times = pasts[:, :1]
    earlier = np.roll(signs, 1, axis=0) * (times > 0)
    sides = np.sign(pasts - pasts.mean(axis=0))
    weights = np.hstack([np.ones_like(times), sides, earlier, times == np.unique(times)])
    squares = (weights.T @ signs) ** 2 / np.maximum(weights.T**2 @ signs**2, 1)
    return bool(squares.max() > 2 * np.log(2 * squares.size / _FALSE_ALARMS))


def _told(step: Step) -> str:
    reached = "ended it" if step.terminated else f"led to {_shown(step.state)}"
    return f"paid {step.reward:.4g} and {reached}"


def _shown(state: Any) -> str:
    if np.ndim(state):
        return f"({', '.join(f'{value:.4g}' for value in state)})"
    return str(int(state))

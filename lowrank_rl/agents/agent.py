"""The verbs that every agent shares: learn, predict, save and load."""

import dataclasses
import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from lowrank_rl import _checks, _files, _progress, _warnings
from lowrank_rl._types import Bools, Env, Ints
from lowrank_rl.agents import options as saved_options
from lowrank_rl.agents.meter import Account, Meter
from lowrank_rl.agents.protocol import Belief, Learner, Task
from lowrank_rl.envs.indexed import IndexedEnv
from lowrank_rl.grids.discretize import Discretize
from lowrank_rl.interop import wrappers
from lowrank_rl.interop.numbering import HasSpaces, Numbering, Spaces
from lowrank_rl.numerics.coordinates import Coordinates
from lowrank_rl.numerics.factored_matrix import FactoredMatrix, from_arrays, to_arrays
from lowrank_rl.sampling.generative import sampler_of
from lowrank_rl.sampling.sampler import Sampler

_log = logging.getLogger(__name__)

DEFAULT_GAMMA = 0.99


@dataclass(frozen=True)
class Round:
    """The record of one round of learning.

    Attributes:
        num_timesteps: Transitions used so far.
        seconds: The round's wall time. Equality ignores it.
        rank: The estimated rank, for agents that estimate one.
        low_rank: Whether low-rank structure was found, for agents that look.
        note: Anything else worth knowing, in words.
    """

    num_timesteps: int
    seconds: float = dataclasses.field(compare=False)
    rank: int | None = None
    low_rank: bool | None = None
    note: str = ""


class Agent(ABC, HasSpaces):
    """The base of every agent. Use it for `isinstance`, type hints and `Agent.load`.

    Attributes:
        gamma: The discount factor.
        num_timesteps: Transitions used so far.
        history: One `Round` per round.
    """

    _kinds: ClassVar[dict[str, type["Agent"]]] = {}

    def __init_subclass__(cls) -> None:
        Agent._kinds.setdefault(cls.__name__, cls)

    def __init__(
        self, env: Env, gamma: float | None, seed: int | None, n_jobs: int | None, **options: Any
    ) -> None:
        gamma = None if gamma is None else _checks.discount(gamma)
        rng = _checks.generator(seed).spawn(1)[0]  # not the stream of an MDP with the same seed
        sampler, doubts = sampler_of(env), list[str]()
        if gamma is None:
            gamma, doubts = _default_gamma(env)
        self._start(sampler.spaces, gamma, sampler.limits.mask, rng, options)
        self._account.doubts += doubts
        self._connect(sampler, n_jobs)

    def _start(
        self,
        spaces: Spaces,
        gamma: float,
        mask: Bools | None,
        rng: np.random.Generator,
        options: dict[str, Any],
    ) -> None:
        self._spaces, self._options = spaces, options
        self._task = Task(*spaces.coordinates, gamma, mask, rng)
        self._learner = self._make_learner(self._task, **options)
        self._account = Account()
        self.history: list[Round] = []
        self._run: dict[str, Any] = {}

    def _connect(self, sampler: Sampler | None, n_jobs: int | None) -> None:
        self._sampler = sampler
        self._n_jobs = None if n_jobs is None else _checks.workers(n_jobs)

    @abstractmethod
    def _make_learner(self, task: Task, **options: Any) -> Learner:
        """Check the options and build the learner."""

    @property
    def gamma(self) -> float:
        """The discount factor."""
        return self._task.gamma

    @property
    def num_timesteps(self) -> int:
        """Transitions used so far."""
        return self._account.steps

    @num_timesteps.setter
    def num_timesteps(self, steps: int) -> None:
        self._account.steps = steps

    @property
    def policy(self) -> Ints:
        """The action index for each state index, (S,)."""
        return self._learner.belief().policy.copy()

    @property
    def q(self) -> FactoredMatrix:
        """The estimate of Q, (S, A), in factored form."""
        return self._learner.belief().q

    @property
    def rank(self) -> int | None:
        """The estimated rank of Q, or `None` where the agent has none."""
        return self._learner.belief().rank

    def learn(
        self,
        budget: float,
        *,
        callback: Callable[[Round], bool | None] | None = None,
        progress_bar: bool = False,
    ) -> Self:
        """Take at most `budget` more transitions. A second call carries on.

        Args:
            budget: A whole number; `1e6` is accepted.
            callback: Called with each round's record. Returning `False` stops training.
            progress_bar: Show one on a terminal or in a notebook.
        """
        count = _checks.whole("budget", budget)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback={callback!r} is not callable; pass a function of one Round.")
        if self._sampler is None:
            raise ValueError("This agent was loaded without an env; use load(path, env) to learn.")
        spare, account = self._learner.spare(count), self._account
        with _progress.bar(count, "samples", progress_bar) as bar:
            limit, started = account.steps + count, time.perf_counter()
            meter = Meter(self._sampler, self._task, account, limit, self._n_jobs, bar.update)
            meter.check(spare)
            for found in self._learner.rounds(meter, meter.left):
                seconds = time.perf_counter() - started
                note = "; ".join(filter(None, [*account.doubts, found.note]))
                record = Round(account.steps, seconds, found.rank, found.low_rank, note)
                self.history.append(record)
                _log.info("%s: %s", type(self).__name__, record)
                verdict = callback(record) if callback else None
                if verdict is not None and not verdict:
                    break
                started = time.perf_counter()
        return self

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, Any]:
        """Return `(action, state)`, as Stable-Baselines3's agents do. A batch gives a batch.

        The policy is deterministic and has no memory. A batch of `Tuple` actions comes part by
        part, as Gymnasium's vector envs take it; with `episode_start`, which Stable-Baselines3
        passes, it comes env by env, as its vector envs take it.
        """
        index = self._learner.belief().policy[self._spaces.states.index(observation)]
        action = self._spaces.actions.element(index)
        if episode_start is not None and isinstance(action, tuple) and np.ndim(index):
            action = np.fromiter(map(self._spaces.actions.element, index), object)
        return action, state

    def save(self, path: _files.PathLike) -> None:
        """Write the agent, with its samples and random state, to exactly `path`, atomically."""
        belief = self._learner.belief()
        header = {
            "agent": next(k.__name__ for k in type(self).__mro__ if Agent in k.__bases__),
            "options": saved_options.encode(self._options),
            "observation_space": self._spaces.states.description,
            "action_space": self._spaces.actions.description,
            "gamma": self.gamma,
            "num_timesteps": self.num_timesteps,
            "rank": belief.rank,
            "history": [dataclasses.asdict(record) for record in self.history],
            "run": self._run,
            "grid": self._spaces.layout,
            "axes": [[each.sides, each.periodic] for each in self._spaces.coordinates],
            "checked": self._account.checked,
            "doubts": self._account.doubts,
            "rng": self._task.rng.bit_generator.state,
        }
        vectors = {name: getattr(belief, name) for name in _BELIEF_VECTORS}
        vectors |= {
            f"{name}_features": each.features
            for name, each in zip(_SIDES, self._spaces.coordinates, strict=True)
        }
        arrays = {name: vector for name, vector in vectors.items() if vector is not None}
        arrays |= _files.prefixed("q", to_arrays(belief.q))
        arrays |= _files.prefixed("learner", self._learner.state())
        _files.save_archive(path, "agent", header, arrays)

    @classmethod
    def load(
        cls,
        path: _files.PathLike,
        env: Env | None = None,
        *,
        estimator: Any = None,
        n_jobs: int | None = None,
    ) -> Self:
        """Read what `save` wrote.

        Args:
            path: The file.
            env: Needed only to go on learning. Its spaces must match the saved ones.
            estimator: Needed only to go on with an estimator that holds code or a matrix,
                which files never do.
            n_jobs: As in the constructor.
        """
        with _files.open_archive(path, "agent") as (header, arrays):
            name = header["agent"]
            kind: Any = Agent._kinds[name]
            if not issubclass(kind, cls):
                if not issubclass(cls, kind):
                    raise ValueError(f"{path} holds a {name}; open it with {name}.load.")
                kind = cls
            agent: Self = kind.__new__(kind)
            states = Numbering(header["observation_space"], "observation")
            actions = Numbering(header["action_space"], "action")
            q = from_arrays(_files.section("q", arrays))
            policy = _checks.indices(f"The policy in {path}", arrays["policy"], actions.size)
            if q.shape != (states.size, actions.size) or policy.shape != (states.size,):
                raise ValueError(f"{path} is damaged: its arrays do not fit; restore a copy.")
            sampler, rng = None if env is None else sampler_of(env), np.random.default_rng(0)
            axes = header.get("axes") or [[states.axes, ()], [actions.axes, ()]]
            first, second = (
                Coordinates(tuple(sides), tuple(periodic), arrays.get(f"{name}_features"))
                for name, (sides, periodic) in zip(_SIDES, axes, strict=True)
            )
            spaces = Spaces(states, actions, (first, second), header["grid"])
            if sampler and "axes" not in header and sampler.spaces.shape == spaces.shape:
                spaces = dataclasses.replace(
                    spaces, coordinates=sampler.spaces.coordinates
                )  # version 1
            options = saved_options.decode(header["options"])
            options |= {} if estimator is None else {"estimator": estimator}
            agent._start(spaces, header["gamma"], q.mask, rng, options)
            rng.bit_generator.state = header["rng"]  # last, as building a learner draws from it
            anchors = [arrays.get(name) for name in _BELIEF_VECTORS[1:]]
            belief = Belief(policy, q, header["rank"], *anchors)
            agent._learner.restore(_files.section("learner", arrays), belief)
            warned = header.get("checked", 0), header.get("doubts", [])
            agent._account, agent._run = (
                Account(header["num_timesteps"], *warned),
                header["run"] or {},
            )
            agent.history = [Round(**record) for record in header["history"]]
        if env is not None and sampler is not None:
            agent._check_env(env, sampler)
        agent._connect(sampler, n_jobs)
        return agent

    def _check_env(self, env: Env, sampler: Sampler) -> None:
        mask = self._task.mask
        self._spaces.check(env)
        if mask is None and sampler.limits.mask is not None and not sampler.mask_is_declared:
            _warnings.warn(
                f"the agent was saved without the action mask of {wrappers.name_of(env)}, and "
                "goes on without it; train a new agent to honour it"
            )
        elif not np.array_equal(sampler.limits.mask, mask):  # type: ignore[arg-type]
            raise ValueError(
                "The env's action_mask is not the agent's; pass the env it trained on."
            )

    def __repr__(self) -> str:
        return f"{type(self).__name__}(gamma={self.gamma}, num_timesteps={self.num_timesteps})"


_SIDES = ("state", "action")
_BELIEF_VECTORS = ("policy", "row_anchors", "column_anchors")


def learner_of(agent: Agent) -> Learner:
    """What does an agent's maths."""
    return agent._learner


def run_record(agent: Agent) -> dict[str, Any]:
    """The command line's record of the run, which is saved with the agent."""
    return agent._run


def _default_gamma(env: Env) -> tuple[float, list[str]]:
    """The env's `gamma`, with a warning unless it is known to be a discount factor."""
    inner = env.unwrapped
    own = getattr(inner, "gamma", None)
    if own is None:
        return DEFAULT_GAMMA, []
    source = inner.env if isinstance(inner, Discretize) else inner
    if isinstance(source, IndexedEnv):
        return _checks.discount(own), []
    origin = f"the attribute gamma of {wrappers.name_of(source)}"
    try:
        gamma = _checks.discount(own)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{error} It came from {origin}.") from None
    doubt = f"the discount {gamma} comes from {origin}, which may mean something else; pass gamma"
    _warnings.warn(doubt)
    return gamma, [doubt]

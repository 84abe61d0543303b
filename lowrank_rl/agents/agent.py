"""The verbs that every agent shares: learn, predict, save and load."""

import dataclasses
import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from lowrank_rl import _checks, _files, _progress
from lowrank_rl._types import Bools, Env, Ints, Transitions
from lowrank_rl.agents import options as saved_options
from lowrank_rl.agents.protocol import Belief, Keep, Learner, Task
from lowrank_rl.envs import salvage
from lowrank_rl.grids.discretize import Discretize
from lowrank_rl.interop import wrappers
from lowrank_rl.interop.numbering import Numbering
from lowrank_rl.numerics.factored_matrix import FactoredMatrix
from lowrank_rl.sampling.generative import GenerativeModel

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


class Agent(ABC):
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
        model = _as_model(env)
        if gamma is None:
            own = getattr(env.unwrapped, "gamma", None)
            gamma = _checks.discount(DEFAULT_GAMMA if own is None else own)
        self._start(model._states, model._actions, gamma, model.action_mask, rng, options)
        self._model: GenerativeModel | None = model
        self._layout = _grid_layout(env)
        self._n_jobs = None if n_jobs is None else _checks.workers(n_jobs)

    def _start(
        self,
        states: Numbering,
        actions: Numbering,
        gamma: float,
        mask: Bools | None,
        rng: np.random.Generator,
        options: dict[str, Any],
    ) -> None:
        self._states, self._actions, self._options = states, actions, options
        self._task = Task(states.size, actions.size, gamma, mask, rng)
        self._learner = self._make_learner(self._task, **options)
        self.num_timesteps = 0
        self.history: list[Round] = []
        self._run: dict[str, Any] | None = None  # the command line's record of what it started

    @abstractmethod
    def _make_learner(self, task: Task, **options: Any) -> Learner:
        """Check the options and build the learner."""

    @property
    def gamma(self) -> float:
        """The discount factor."""
        return self._task.gamma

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
        if self._model is None:
            raise ValueError("This agent was loaded without an env; use load(path, env) to learn.")
        with _progress.bar(count, "samples", progress_bar) as bar:
            sample = _Meter(self, self._model, self.num_timesteps + count, bar.update)
            started = time.perf_counter()
            for findings in self._learner.rounds(sample, count):
                seconds = time.perf_counter() - started
                record = Round(self.num_timesteps, seconds, **dataclasses.asdict(findings))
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

        The policy is deterministic and has no memory, so the other arguments change nothing.
        """
        index = self._learner.belief().policy[self._states.index(observation)]
        return self._actions.element(index), state

    def save(self, path: _files.PathLike) -> None:
        """Write the agent, with its samples and random state, to exactly `path`, atomically."""
        belief = self._learner.belief()
        header = {
            "agent": next(k.__name__ for k in type(self).__mro__ if Agent in k.__bases__),
            "options": saved_options.encode(self._options),
            "observation_space": self._states.description,
            "action_space": self._actions.description,
            "gamma": self.gamma,
            "num_timesteps": self.num_timesteps,
            "rank": belief.rank,
            "history": [dataclasses.asdict(record) for record in self.history],
            "run": self._run,
            "grid": self._layout,
            "rng": self._task.rng.bit_generator.state,
        }
        vectors = {name: getattr(belief, name) for name in _BELIEF_VECTORS}
        arrays = {name: vector for name, vector in vectors.items() if vector is not None}
        arrays |= _files.prefixed("q", belief.q._arrays())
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
            q = FactoredMatrix._from_arrays(_files.section("q", arrays))
            policy = _checks.indices(f"The policy in {path}", arrays["policy"], actions.size)
            if q.shape != (states.size, actions.size) or policy.shape != (states.size,):
                raise ValueError(f"{path} is damaged: its arrays do not fit; restore a copy.")
            rng = np.random.default_rng(0)
            options = saved_options.decode(header["options"])
            options |= {} if estimator is None else {"estimator": estimator}
            agent._start(states, actions, header["gamma"], q.mask, rng, options)
            rng.bit_generator.state = header["rng"]  # last, as building a learner draws from it
            anchors = [arrays.get(name) for name in _BELIEF_VECTORS[1:]]
            belief = Belief(policy, q, header["rank"], *anchors)
            agent._learner.restore(_files.section("learner", arrays), belief)
            agent.num_timesteps, agent._run = header["num_timesteps"], header["run"]
            agent._layout = header["grid"]
            agent.history = [Round(**record) for record in header["history"]]
        agent._model = None if env is None else agent._matching_model(env)
        agent._n_jobs = None if n_jobs is None else _checks.workers(n_jobs)
        return agent

    def _check_spaces(self, env: Env) -> None:
        spaces = {"observation": env.observation_space, "action": env.action_space}
        for (name, space), saved in zip(spaces.items(), (self._states, self._actions), strict=True):
            if str(given := Numbering.of(space, name)) != str(saved):
                raise ValueError(
                    f"The agent's {name} space is {saved} but {wrappers.name_of(env)} has "
                    f"{given}; pass the env that it was trained on."
                )

        if self._layout and (layout := _grid_layout(env)) and layout != self._layout:
            raise ValueError(
                f"The agent learned on another grid, with counts and bounds {self._layout}, "
                f"not {layout}; pass the grid that it was trained on."
            )

    def _matching_model(self, env: Env) -> GenerativeModel:
        model = _as_model(env)
        self._check_spaces(model)
        if not np.array_equal(model.action_mask, self._task.mask):  # type: ignore[arg-type]
            raise ValueError(
                "The env's action_mask is not the agent's; pass the env it trained on."
            )
        return model

    def __repr__(self) -> str:
        return f"{type(self).__name__}(gamma={self.gamma}, num_timesteps={self.num_timesteps})"


_BELIEF_VECTORS = ("policy", "row_anchors", "column_anchors")


def _grid_layout(env: Env) -> Any:
    """What tells two grids with the same number of nodes apart."""
    return env.unwrapped._layout if isinstance(env.unwrapped, Discretize) else None


def _as_model(env: Env) -> GenerativeModel:
    return env if isinstance(env, GenerativeModel) else GenerativeModel(env)


@dataclass(frozen=True)
class _Meter:
    """Stands between a learner and the model: seeds each batch, counts it, and holds the budget."""

    agent: Agent
    model: GenerativeModel
    limit: int
    on_progress: Callable[[int], object]

    def __call__(self, states: Ints, actions: Ints, keep: Keep | None = None) -> Transitions:
        agent, model = self.agent, self.model
        if agent.num_timesteps + len(states) > self.limit:
            raise RuntimeError(
                f"A batch of {len(states)} would pass the budget, so it was refused."
            )
        counted, own = model.num_timesteps, (model._rng, model._n_jobs)
        model._rng, model._n_jobs = agent._task.rng, agent._n_jobs or model._n_jobs
        model._on_progress = self.on_progress
        paid = None
        try:
            transitions = model.sample(states, actions)
            paid = (states, actions, *transitions)
        except BaseException as error:
            paid = salvage.detach(error)
            raise
        finally:
            agent.num_timesteps += model.num_timesteps - counted
            (model._rng, model._n_jobs), model._on_progress = own, None
            if keep and paid and len(paid[0]):
                keep(*paid)
        return transitions

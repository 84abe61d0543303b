"""What to run, as plain data that can be hashed, saved and sent to a worker."""

import hashlib
import inspect
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any, Self, cast

import gymnasium as gym

from lowrank_rl import _checks, _warnings
from lowrank_rl._files import PathLike
from lowrank_rl._types import Env
from lowrank_rl.agents import options
from lowrank_rl.agents.agent import Agent
from lowrank_rl.agents.baselines import LowRankQLearning, QLearning, TabularPlanner
from lowrank_rl.agents.discounts import default_gamma
from lowrank_rl.agents.lora import LoRaPI, LoRaVI
from lowrank_rl.experiments import toml_files
from lowrank_rl.grids.discretize import Discretize
from lowrank_rl.mdp.finite import FiniteMDP
from lowrank_rl.simulators.generative import GenerativeModel
from lowrank_rl.spaces.problem import is_finite

AGENTS: dict[str, Any] = {
    kind.__name__: kind for kind in (LoRaPI, LoRaVI, TabularPlanner, QLearning, LowRankQLearning)
}
# The last two get the reader's advice.
_TABLES = ".csv", ".tsv", ".txt", ".gz", ".xlsx", ".parquet", ".xls", ".ods"
_LATER_KEYS = "periods", "terminal_values", "action_bounds", "columns"
_ENV_KEYS = {
    "id": str,
    "model": str,
    "gamma": Real,
    "budget": Real,
    "seed_argument": str,
    "arguments": dict,
    "discretize": dict,
    "periods": Real,
    "terminal_values": list,
    "action_bounds": list,
    "columns": dict,
}


@dataclass(frozen=True)
class EnvSpec:
    """A problem; the fields after `name` are the keys of its TOML file (docs/reference.md)."""

    name: str
    id: str | None = None
    model: str | None = None
    gamma: float | None = None
    budget: int | None = None
    seed_argument: str | None = None
    arguments: dict[str, Any] = field(default_factory=dict)
    discretize: dict[str, Any] | None = None
    periods: int | None = None
    terminal_values: list[float] | None = None
    action_bounds: list[Any] | None = None
    columns: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        if (self.id is None) == (self.model is None):
            raise ValueError(f"{self.name} needs either an id or a model; give exactly one.")
        if self.gamma is not None:
            _checks.discount(self.gamma)
        object.__setattr__(self, "periods", _checks.deadline(self.periods, None)[0])
        if self.discretize is not None and (self.periods or self.action_bounds):
            raise ValueError(
                f"{self.name} has [discretize] beside periods or action_bounds, "
                "which are for continuous actions; keep one."
            )
        if self.budget is not None:
            object.__setattr__(self, "budget", _checks.whole("budget", self.budget))

    @classmethod
    def parse(cls, source: PathLike) -> Self:
        """From a Gymnasium id, a model file or a TOML file."""
        path = Path(source)
        if path.suffix.lower() in (".npz", *_TABLES):
            return cls(path.stem, model=str(path.resolve()))
        if path.suffix.lower() != ".toml":
            return cls(str(source), id=str(source))
        table = toml_files.read(path, _ENV_KEYS)
        if "model" in table:
            table["model"] = str((path.parent / table["model"]).resolve())
        return cls(path.stem, **table)

    def under(self, gamma: float | None, periods: int | None, columns: Any = None) -> Self:
        """With these in place of its own, where they are given."""
        return replace(
            self,
            gamma=self.gamma if gamma is None else gamma,
            periods=self.periods if periods is None else periods,
            columns=columns or self.columns,
        )

    def identity(self) -> dict[str, Any]:
        """All that decides a result; a model file counts by its contents."""
        facts = {key: value for key, value in vars(self).items() if key not in ("name", "budget")}
        facts = {key: value for key, value in facts.items() if value or key not in _LATER_KEYS}
        if self.model is not None:
            with open(self.model, "rb") as file:
                facts["model"] = hashlib.file_digest(file, "sha256").hexdigest()
        return facts

    def read_model(self) -> FiniteMDP:
        """The model in its file. A table has no gamma of its own."""
        assert self.model is not None
        if Path(self.model).suffix.lower() not in _TABLES:
            return FiniteMDP.load(self.model, gamma=self.gamma)
        gamma = default_gamma(self.periods) if self.gamma is None else self.gamma
        return FiniteMDP.from_table(self.model, gamma=gamma, columns=self.columns)

    def make(self, seed: int, registration: Any = None) -> Env:
        """Build the env, on a grid if it asks for one."""
        arguments: dict[str, Any] = self.arguments | (
            {self.seed_argument: seed} if self.seed_argument else {}
        )
        if self.model is not None:
            arguments["mdp"] = self.read_model()
        try:
            env = gym.make(registration or self.id or "FiniteMDP-v0", **arguments)
        except TypeError as error:
            self._name_wrong_argument(arguments)
            cause = str(error).partition(" was raised from the environment")[0]
            raise TypeError("; ".join([cause, *self._quoted_values()])) from None
        except (LookupError, AssertionError) as error:
            raise ValueError(
                f"{self.id} refused {arguments} with {error!r}; correct [arguments]."
            ) from None
        for warning in self._quoted_values():
            _warnings.warn(warning)
        if self.action_bounds is not None:
            return GenerativeModel(env, action_bounds=cast(Any, self.action_bounds))
        if self.discretize is None:
            return env
        grid: Env = _checks.call(Discretize, self.discretize, "[discretize]", env)
        return grid

    def registration(self) -> Any:
        """The id's entry in Gymnasium's registry, in a form that a worker can use.

        A worker has not run the calling script, so it lacks what that registered or defined.
        """
        spec = gym.registry.get(str(self.id))
        if spec is not None and str(spec.entry_point).startswith("__main__:"):
            return replace(spec, entry_point=_creator(spec))
        return spec

    def _defaults(self) -> tuple[dict[str, Any], bool]:
        """The env's arguments with their defaults, and whether it takes no others."""
        spec = gym.registry.get(str(self.id).rpartition(":")[2])
        creator = spec and _creator(spec)
        if spec is None or not callable(creator):
            return {}, False
        parameters = inspect.signature(creator).parameters.values()
        closed = bool(parameters) and all(p.kind is not p.VAR_KEYWORD for p in parameters)
        return {p.name: p.default for p in parameters} | spec.kwargs, closed

    def _name_wrong_argument(self, arguments: dict[str, Any]) -> None:
        defaults, closed = self._defaults()
        for name in arguments if closed else ():
            _checks.one_of(f"argument of {self.id}:", name, [*defaults, "max_episode_steps"])

    def _quoted_values(self) -> list[str]:
        """Flags and numbers in quotes: text such as "false" counts as true."""
        defaults = self._defaults()[0]
        found = []
        for name, value in self.arguments.items():
            default = defaults.get(name)
            if isinstance(value, str) and not isinstance(default, str):
                if isinstance(default, bool) or value.strip().lower() in ("true", "false"):
                    found.append(f'{name} = "{value}" is text; write true or false, unquoted')
                elif isinstance(default, Real):
                    found.append(f'{name} = "{value}" is text; write a number, unquoted')
        return [f"in [arguments] of {self.name}, {each}" for each in found]


def _creator(spec: Any) -> Any:
    point = spec.entry_point
    return gym.envs.registration.load_env_creator(point) if isinstance(point, str) else point


@dataclass(frozen=True)
class AgentSpec:
    """An agent's class, by name, and its arguments."""

    name: str
    agent: str
    arguments: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        kind = AGENTS[_checks.one_of("agent", self.agent, AGENTS)]
        own = [
            p
            for p in inspect.signature(kind).parameters
            if p not in ("env", "gamma", "seed", "n_jobs", *_LATER_KEYS)
        ]
        for key in self.arguments:
            if not own:
                raise ValueError(
                    f"{self.agent} takes no arguments, but {self.name} gives {key!r}; remove it."
                )
            _checks.one_of(f"argument of {self.agent}:", key, own)

    @classmethod
    def parse(cls, source: PathLike) -> Self:
        """From a class name or a TOML file."""
        path = Path(source)
        if path.suffix.lower() != ".toml":
            return cls(str(source), str(source))
        table = toml_files.read(path, {"agent": str, "arguments": dict})
        spec: Self = _checks.call(cls, table, str(path), path.stem)
        return spec

    def identity(self) -> dict[str, Any]:
        """All that decides a result."""
        return {"agent": self.agent, "arguments": self.arguments}

    @property
    def needs_a_table(self) -> bool:
        """Only the default `LoRaPI` does without."""
        return self.agent != "LoRaPI" or self.arguments.get("evaluation", "replay") != "replay"

    def make(self, env: Env, problem: EnvSpec, seed: int, n_jobs: int | None = None) -> Agent:
        """Build the agent."""
        arguments = options.decode(self.arguments)
        if problem.periods is not None or problem.terminal_values is not None:
            if "periods" not in inspect.signature(AGENTS[self.agent]).parameters:
                raise ValueError(f"{self.agent} knows no deadline; use LoRaPI or TabularPlanner.")
            arguments |= {"periods": problem.periods, "terminal_values": problem.terminal_values}
        agent: Agent = AGENTS[self.agent](
            env, gamma=problem.gamma, seed=seed, n_jobs=n_jobs, **arguments
        )
        return agent


def as_seen(env: Env, needs_a_table: bool) -> Env:
    """The env, on its default grid if that is what gives an agent a table."""
    boxed = isinstance(env.observation_space, gym.spaces.Box) and not is_finite(env)
    return Discretize(env) if needs_a_table and boxed else env

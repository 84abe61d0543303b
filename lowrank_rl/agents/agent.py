"""The verbs that every agent shares: learn, predict, report, export, save and load."""

import dataclasses
import functools
import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self, cast

import numpy as np

from lowrank_rl import _checks, _files, _progress, _warnings
from lowrank_rl._types import Env, Floats, Ints
from lowrank_rl.agents import acting, loop
from lowrank_rl.agents import options as saved_options
from lowrank_rl.agents.brief import Brief
from lowrank_rl.agents.discounts import gamma_of
from lowrank_rl.agents.records import Round, progress_of, round_from, round_of
from lowrank_rl.configuration import DEFAULT, Configuration
from lowrank_rl.data.ledger import Ledger
from lowrank_rl.data.sources import Reader
from lowrank_rl.evaluation.evaluator import Evaluator
from lowrank_rl.evaluation.report import Report
from lowrank_rl.export import onnx_policies, words
from lowrank_rl.interop import old_api, wrappers
from lowrank_rl.learners import schedule
from lowrank_rl.learners.decisions import log as decision_log
from lowrank_rl.learners.learner import Learner, Summary
from lowrank_rl.learners.replay import ReplayLearner
from lowrank_rl.learners.tables import TableLearner
from lowrank_rl.numerics.factored_matrix import FactoredMatrix, from_arrays
from lowrank_rl.persistence import archives
from lowrank_rl.policies.policy import Policy
from lowrank_rl.policies.rule import Rule
from lowrank_rl.policies.table import table_of
from lowrank_rl.policies.user import UserPolicy
from lowrank_rl.simulators.budget import Account, Budget
from lowrank_rl.simulators.checkpoints import Checkpoints
from lowrank_rl.simulators.generative import simulator_of
from lowrank_rl.simulators.sampler import Sampler
from lowrank_rl.simulators.simulator import Simulator
from lowrank_rl.spaces.constraints import Constraints
from lowrank_rl.spaces.problem import HasSpaces, Spaces, require_finite
from lowrank_rl.spaces.task import Task

_log = logging.getLogger(__name__)


class Agent(ABC, HasSpaces):
    """The base of every agent. Use it for `isinstance`, type hints and `Agent.load`.

    Attributes:
        gamma: The discount factor.
        periods: Before the deadline, or `None`.
        num_timesteps: Transitions used so far.
        num_resets: Resets of the env so far.
        history: One `Round` per round.
    """

    _kinds: ClassVar[dict[str, type["Agent"]]] = {}
    _configuration: ClassVar[Configuration] = DEFAULT

    def __init_subclass__(cls) -> None:
        Agent._kinds.setdefault(cls.__name__, cls)

    def __init__(
        self,
        env: Env,
        gamma: float | None,
        seed: int | None,
        n_jobs: int | None,
        deadline: tuple[Any, Any] = (None, None),
        brief: Brief | None = None,
        **options: Any,
    ) -> None:
        self._start(options, n_jobs)
        gamma = None if gamma is None else self._discount(gamma)
        rng = _checks.generator(seed)
        periods = _checks.deadline(deadline[0], None)[0]
        brief = brief or Brief()
        old_api.require_env(env)
        if not self._is_default():
            require_finite(env)
        simulator = simulator_of(env)
        if gamma is None:
            gamma, self._account.warnings = gamma_of(env, periods)
        # The spawn is not the stream of an MDP with the same seed.
        task = Task(simulator.spaces, self._discount(gamma), rng.spawn(1)[0], simulator.limits.mask)
        self._set_task(brief.applied_to(task), *deadline, brief)
        self._attach(simulator)

    def _start(self, options: dict[str, Any], n_jobs: int | None) -> None:
        self._options = options
        self._n_jobs = None if n_jobs is None else _checks.workers(n_jobs)
        self.history: list[Round] = []
        self._run: dict[str, Any] = {}
        self._ledger = Ledger()
        self._account = Account()
        self._simulator: Simulator | None = None
        self._evaluator: Evaluator | None = None
        self._checkpoints: Checkpoints | None = None

    def _set_task(
        self, task: Task, periods: Any, terminal_values: Any, brief: Brief | None = None
    ) -> None:
        self._spaces = spaces = task.spaces
        if terminal_values is not None and not spaces.numbered:
            raise ValueError(
                "terminal_values go by state index, and this env has none; "
                "pay them in the reward of the last step."
            )
        states = spaces.labels[0] or range(spaces.shape[0] if spaces.numbered else 1)
        periods, last = _checks.deadline(periods, terminal_values, states)
        paid = self._signed(last) if periods and spaces.numbered else None
        task = dataclasses.replace(task, periods=periods, terminal_values=paid)
        task = dataclasses.replace(task, configuration=self._configuration)
        self._learner = learner = self._make_learner(task, **self._options)
        if isinstance(learner, ReplayLearner):
            brief = brief or Brief()
            self._evaluator = Evaluator(learner, brief.baseline, brief.is_rule_only)

    def _signed(self, values: Floats) -> Floats:
        """Turned from rewards into the user's own figures, or back."""
        return 0 - values if self._spaces.costs else values

    def _attach(self, simulator: Simulator) -> None:
        if simulator.route is None and self._learner.needs_any_state:
            raise simulator.refusal
        route = simulator.route
        if route and self._learner.task.constraints and route.name not in self._account.rejected:
            self._account.rejected.append(route.name)  # limits are on episodes, and need their info
        self._simulator = simulator
        self._account.resets += simulator.runner.take_resets()

    def _discount(self, gamma: float) -> float:
        return _checks.discount(gamma, one=not self._needs_a_discount())

    def _is_default(self) -> bool:
        """Whether it is the default `LoRaPI`, which takes any spaces and knows how good it is."""
        return False

    def _needs_a_discount(self) -> bool:
        return not self._is_default()

    @abstractmethod
    def _make_learner(self, task: Task, **options: Any) -> Learner:
        """Check the options and build the learner."""

    @property
    def gamma(self) -> float:
        """The discount factor."""
        return self._learner.task.discount

    @property
    def periods(self) -> int | None:
        """The number of decisions before the deadline, if there is one."""
        return self._learner.task.periods

    @property
    def loss_bound(self) -> float:
        """A cautious estimate of the mean over states of V* − V^π; `inf` while it is not known.

        Its weights were fitted so that it is seldom too low, and it is no proved bound. Only the
        default `LoRaPI` has one, and only where the simulator starts from any numbered state.
        """
        return self._learner.loss_bound

    @property
    def num_timesteps(self) -> int:
        """Transitions used so far."""
        return self._account.steps

    @property
    def num_resets(self) -> int:
        """Resets of the env so far. They count against no budget."""
        return self._account.resets

    @property
    def policy(self) -> Ints:
        """The action index for each state index, (S,); with `periods`, (T, S)."""
        own = _table(self, "policy").policy
        policy = policy_of(self)
        return np.array(table_of(own if policy.kind == "random" else policy))

    @property
    def values(self) -> Floats:
        """The estimate of each state's value, shaped as `policy`; a cost in a table of costs."""
        return self._signed(_table(self, "values").values())

    @property
    def q(self) -> FactoredMatrix:
        """The estimate of Q, (S, A), in factored form; with `periods`, the first one's."""
        return _table(self, "q").table().q

    @property
    def rank(self) -> int | None:
        """The estimated rank of Q, or `None` where the agent has none."""
        return self._learner.rank

    @property
    def entities(self) -> int:
        """How many entities share the model and the policy. It is 1 until a fleet is found."""
        found = self._learner.entities
        return len(found) if found else self._learner.task.entities or 1

    @property
    def tuned_rule(self) -> Rule | None:
        """The baseline with the best parameters so far, or `None` unless it is a `Rule`."""
        tuner = self._evaluator.tuner if self._evaluator else None
        return tuner.tuned_rule if tuner else None

    def learn(
        self,
        budget: float,
        *,
        tolerance: float | None = None,
        callback: Callable[[Round], bool | None] | None = None,
        progress_bar: bool = False,
    ) -> Self:
        """Take at most `budget` more transitions. A second call carries on.

        Args:
            budget: A whole number; `1e6` is accepted.
            tolerance: Stop as soon as `loss_bound` is at most this; or where there is none, once
                more samples are unlikely to add this much to the return. If the budget runs out
                first, a warning says so.
            callback: Called with each round's record. Returning `False` stops training.
            progress_bar: Show one on a terminal or in a notebook.
        """
        count = _checks.whole("budget", budget)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback={callback!r} is not callable; pass a function of one Round.")
        end = self.num_timesteps + count
        wanted = self._tolerance(tolerance)
        with _progress.bar(count, "samples", progress_bar) as bar:
            started = time.perf_counter()
            for found in self._rounds(end, wanted, bar.update):
                missed = self._missed(wanted) if self.num_timesteps >= end else ""
                record = self._record(found, started, missed)
                bar.set_postfix_str(progress_of(record))
                verdict = callback(record) if callback else None
                if missed:
                    _warnings.warn(missed)
                if verdict is not None and not verdict:
                    break
                started = time.perf_counter()
        return self

    def _tolerance(self, tolerance: float | None) -> float | None:
        if tolerance is not None and not self._is_default():
            raise ValueError(
                f"tolerance={tolerance} needs a loss_bound or a report, which only the default "
                "LoRaPI has; leave it out."
            )
        return None if tolerance is None else _checks.real("tolerance", tolerance)

    def _missed(self, tolerance: float | None) -> str:
        """What to say, once the budget is spent, if the tolerance has not been met."""
        if tolerance is None:
            return ""
        name, figure = self._shortfall()
        if figure <= tolerance:
            return ""
        return (
            f"the budget ran out with {name} at {figure:.3g}, above the tolerance of "
            f"{tolerance:g}; learn on to meet it"
        )

    def _shortfall(self) -> tuple[str, float]:
        """What a tolerance is compared with, and its name."""
        if self._evaluator is None or self._has_a_bound():
            return "loss_bound", self.loss_bound
        return "the likely further gain", self._evaluator.likely_gain()

    def _has_a_bound(self) -> bool:
        route = self._simulator and self._simulator.route
        return bool(route and route.name not in self._account.rejected)

    def _rounds(
        self, end: int, tolerance: float | None, on_progress: Callable[[int], object]
    ) -> Iterator[Summary]:
        """With a tolerance they are short from the start, since the budget may be far too large."""
        if self._simulator is None:
            raise ValueError(
                "This agent was made or loaded without an env; use load(path, env) to learn, or "
                "ask and tell."
            )
        learner = self._learner
        limit = end
        while self.num_timesteps < end and (tolerance is None or self._shortfall()[1] > tolerance):
            if tolerance is not None:
                now = self.num_timesteps
                share = 0.25 if self._has_a_bound() else 1  # a gain shows only over a doubling
                limit = now + schedule.next_piece(int(share * (now + self._ledger.told)), end - now)
            budget = Budget(self._account, limit, on_progress)
            checkpoints = self._checkpoints if self._evaluator else None
            sampler = Sampler(
                self._simulator,
                budget,
                learner.store,
                learner.task.rng,
                self._n_jobs,
                learner.task.constraints,
                checkpoints,
            )
            yield from loop.rounds(learner, self._evaluator, sampler)
            if tolerance is None:  # the paper's epochs may leave some of the budget
                return

    def _record(self, found: Summary, started: float, remark: str) -> Round:
        record = round_of(found, self._account, time.perf_counter() - started, remark)
        self.history.append(record)
        _log.info("%s: %s", type(self).__name__, record)
        return record

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """Return `(action, state)`, as Stable-Baselines3's agents do. A batch gives a batch.

        Pass back the `state` that was returned, and `None` or a true `episode_start` at the start
        of an episode. It counts the `periods`, and holds the last few steps for a policy with
        memory. Any other policy returns it as it came. Past a deadline it acts as in the last
        period.

        A batch of `Tuple` or `Dict` actions comes part by part, as Gymnasium's vector envs take it;
        with `episode_start`, which Stable-Baselines3 passes, it comes env by env.

        A data frame, or a dict of columns or of one row's cells, is read by the headings that the
        agent was told, with their text labels. Text actions come back as their numbers.

        A policy that the entities of a fleet share takes any number of them, if the observation has
        a row for each.

        `action_masks` flags the allowed actions, as in sb3-contrib. Without it, an agent whose env
        forbids actions goes by the masks that it has seen.
        """
        naming = self._ledger.naming
        observation, policy = acting.for_entities_in(observation, policy_of(self), naming)
        states = acting.states_in(observation, policy, functools.partial(reader_of, self))
        return acting.predict(policy, observation, states, state, episode_start, action_masks)

    def report(self) -> Report:
        """How good the policy that `predict` follows is, by episodes that are already paid for.

        With logs alone, it is an estimate against the behaviour in them.
        """
        sides = reader_of(self).sides
        rule = words.rule(policy_of(self), *sides, _has_seen_masks(self))
        if self._evaluator is None:
            text = "Only the default LoRaPI plays episodes as it learns; use lowrank_rl.evaluate."
            return Report(findings=(text,), rule=rule)
        return dataclasses.replace(self._evaluator.report(sides), rule=rule)

    def export(self, path: _files.PathLike) -> None:
        """Write the policy that `predict` follows as ONNX. That needs the `onnx` extra.

        The input `observation` is a batch in the space's own dtype, and the output `action` is a
        batch too. A run fails on input that `predict` would refuse. A deadline adds the input
        `period`, and an env's mask on vectors adds `action_masks`. Memory adds the input `state`,
        which is zeros at the start of an episode and afterwards the last output `next_state`.
        """
        onnx_policies.write(policy_of(self), reader_of(self).sides, _has_seen_masks(self), path)

    def save(self, path: _files.PathLike) -> None:
        """Write the agent, with its samples and random state, to exactly `path`, atomically."""
        learner = self._learner
        task = self._learner.task
        header, arrays = self._spaces.saved()
        header |= {
            "agent": next(k.__name__ for k in type(self).__mro__ if Agent in k.__bases__),
            "options": saved_options.encode(self._options),
            "gamma": task.discount,
            "periods": task.periods,
            "entities": task.entities,
            "constraints": list(task.constraints.as_dict().items()),
            "rank": learner.rank,
            "account": dataclasses.asdict(self._account),
            "history": [dataclasses.asdict(record) for record in self.history],
            "run": self._run,
            "rng": task.rng.bit_generator.state,
        }
        if task.terminal_values is not None:
            arrays["terminal_values"] = self._signed(task.terminal_values)
        if self._evaluator is not None:
            header["evaluator"], own = self._evaluator.saved()
            arrays |= _files.prefixed("evaluator", own)
        arrays |= _files.prefixed("learner", learner.state())
        arrays |= _files.prefixed("store", learner.store.arrays())
        arrays |= _files.prefixed("ledger", self._ledger.arrays())
        archives.save_archive(path, "agent", header, arrays)

    @classmethod
    def load(
        cls,
        path: _files.PathLike,
        env: Env | None = None,
        *,
        estimator: Any = None,
        n_jobs: int | None = None,
        baseline: Any = None,
    ) -> Self:
        """Read what `save` wrote.

        Args:
            path: The file.
            env: Needed only to go on learning. Its spaces must match the saved ones.
            estimator: Needed only to go on with an estimator that holds code or a matrix,
                which files never do.
            n_jobs: As in the constructor.
            baseline: The agent's, again. It is needed for as long as the agent follows it. For
                a `Rule`, its function alone will do.
        """
        with archives.open_archive(path, "agent") as file:
            header = file.header
            kind = cast(Any, Agent._kinds[file.header["agent"]])
            if not issubclass(kind, cls):
                if not issubclass(cls, kind):
                    name = header["agent"]
                    raise ValueError(f"{path} holds a {name}; open it with {name}.load.")
                kind = cls
            agent: Self = kind.__new__(kind)
            options = saved_options.decode(header["options"])
            agent._start(options | ({} if estimator is None else {"estimator": estimator}), n_jobs)
            if env is not None:
                old_api.require_env(env)
            agent._restore(file, env)
        if baseline is not None and agent._evaluator is None:
            raise ValueError(
                f"baseline is for the default LoRaPI, and {path} holds none; leave it out."
            )
        if baseline is not None and agent._evaluator is not None:
            agent._evaluator.take_baseline(UserPolicy(baseline, "baseline"))
        if env is not None:
            connect(agent, env)
        return agent

    def _restore(self, file: archives.Archive, env: Env | None) -> None:
        path, header, arrays = file
        rng = np.random.default_rng(0)
        spaces = Spaces.restored(header, arrays, env)
        saved = _files.section("learner", arrays)
        mask = from_arrays(_files.section("table.q", saved)).mask if spaces.numbered else None
        constraints = Constraints.of(dict(header.get("constraints", [])))
        task = Task(spaces, header["gamma"], rng, mask, entities=header["entities"])
        task = dataclasses.replace(task, constraints=constraints)
        self._set_task(task, header["periods"], arrays.get("terminal_values"))
        try:
            self._learner.store.restore(_files.section("store", arrays))
            self._learner.restore(saved, header.get("rank"))
            rng.bit_generator.state = header["rng"]  # late, as building a learner draws from it
            if isinstance(self._learner, ReplayLearner):
                self._evaluator = Evaluator(self._learner)
                if "evaluator" in header:
                    self._evaluator.restore(
                        header["evaluator"], _files.section("evaluator", arrays)
                    )
                else:  # before format version 3, nothing played episodes
                    self._evaluator.standing.adopted_at = len(self._learner.store)
        except (ValueError, IndexError):
            raise archives.damaged(path) from None
        self._account = Account(**header["account"])
        self._run = header["run"]
        self.history = [round_from(record) for record in header["history"]]
        self._ledger = Ledger.from_arrays(_files.section("ledger", arrays))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(gamma={self.gamma}, num_timesteps={self.num_timesteps})"


class NoTableError(AttributeError, TypeError):
    """An agent that works on vectors was asked for what only a table has."""


def _table(agent: Agent, wanted: str) -> TableLearner:
    if not isinstance(agent._learner, TableLearner):
        raise NoTableError(
            f"This agent learned on continuous states, and {wanted} needs numbered states; "
            "call predict(observation), or draw it with plots.policy and plots.values."
        )
    return agent._learner


def _has_seen_masks(agent: Agent) -> bool:
    store = agent._learner.store
    return any(store.of(source).masks is not None for source in store.sources)


def policy_of(agent: Agent) -> Policy:
    """The one that `predict` follows."""
    return (agent._evaluator or agent._learner).policy


def evaluator_of(agent: Agent) -> Evaluator | None:
    """What weighs an agent's policies, if it is the default one."""
    return agent._evaluator


def connect(agent: Agent, env: Env) -> None:
    """Have an agent sample from `env` from now on. Raises if it is not the agent's problem."""
    spaces = agent._spaces
    mask = agent._learner.task.mask
    spaces.check(env)
    simulator = simulator_of(env, (spaces.actions.low, spaces.actions.high))
    if mask is None and simulator.limits.mask is not None and not simulator.mask_is_declared:
        _warnings.warn(
            f"the agent was saved without the action mask of {wrappers.name_of(env)}, and "
            "goes on without it; train a new agent to honour it"
        )
    elif simulator.route and not np.array_equal(simulator.limits.mask, mask):  # type: ignore[arg-type]
        raise ValueError("The env's action_mask is not the agent's; pass the env it trained on.")
    agent._attach(simulator)


def learner_of(agent: Agent) -> Learner:
    """What does an agent's maths."""
    return agent._learner


def ledger_of(agent: Agent) -> Ledger:
    """What an agent has asked for and been told."""
    return agent._ledger


def reader_of(agent: Agent) -> Reader:
    """What reads and writes an agent's transitions as tables and arrays."""
    task = agent._learner.task
    store = agent._learner.store
    has_free_actions = agent._simulator is None and agent._spaces.actions.width == 1
    grows = has_free_actions and decision_log.is_sure_to_suit(task, store)
    grows &= agent.tuned_rule is None
    options = task.is_one_decision, not agent._spaces.numbered, grows, task.constraints.names
    return Reader(agent._spaces, task.mask, agent._ledger, store, *options)


def save_within_rounds(agent: Agent, checkpoints: Checkpoints | None) -> None:
    """Have an agent that keeps its samples save them while a round is under way, or stop that."""
    agent._checkpoints = checkpoints


def run_record(agent: Agent) -> dict[str, Any]:
    """The command line's record of the run, which is saved with the agent."""
    return agent._run

"""LoRa-PI and LoRa-VI: which learner each choice of options builds."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, Self

import gymnasium as gym
import numpy as np

from lowrank_rl import _checks, _threads, _warnings
from lowrank_rl._types import Env
from lowrank_rl.agents import loop
from lowrank_rl.agents.agent import Agent, reader_of
from lowrank_rl.agents.brief import Brief
from lowrank_rl.configuration import Configuration
from lowrank_rl.data.naming import Naming
from lowrank_rl.data.sources import Told, with_room_for
from lowrank_rl.data.store import ANSWERS, LOGS
from lowrank_rl.estimation import LME, Estimator
from lowrank_rl.evaluation.decisions import DecisionVerdict
from lowrank_rl.learners import combined
from lowrank_rl.learners.decisions import log as decision_log
from lowrank_rl.learners.learner import Learner
from lowrank_rl.learners.lowrank_q.learner import LowRankQLearner
from lowrank_rl.learners.replay import ReplayLearner
from lowrank_rl.learners.vectors.learner import VectorLearner
from lowrank_rl.paper import epochs as loops
from lowrank_rl.policies.best_effect import BestEffect
from lowrank_rl.policies.rule import Rule
from lowrank_rl.spaces import limits
from lowrank_rl.spaces.problem import Spaces
from lowrank_rl.spaces.task import Task


class LoRaPI(Agent):
    """The default agent, which has nothing to tune.

    With numbered states it is policy iteration on a low-rank Q. With vectors of numbers it is an
    actor-critic in a fitted model. `evaluation="rollout"` is the paper's own algorithm.

    Args:
        env: A Gymnasium env whose spaces hold numbers. `GenerativeModel` takes further settings.
        gamma: The discount factor, which may be 1 where episodes end. Defaults to the env's
            `gamma`, else to 0.99, or to 1 with `periods`.
        periods: The number of decisions before a deadline.
        terminal_values: Paid at the deadline in each state, as for `solve`.
        baseline: The rule that you use now: a function of one observation, or anything with
            `predict`, which may take a batch. Learning starts from it, and the agent follows it
            until episodes show that another is better. The parameters of a `Rule` are tuned first.
        rule_only: Only tune the `Rule`, and learn no other policy.
        constraints: Such as `{"late": 30}`: the mean over episodes of the sum of `info["late"]`
            must be at most 30.
        entities: How many similar units, such as products, share one model and one policy. `None`
            finds that out from the spaces and the samples, and 1 turns sharing off.
        seed: The same seed gives the same result.
        evaluation: `"replay"` keeps and reuses every transition. `"rollout"` is the paper's
            Algorithm 1, and the options after `n_jobs` belong to it alone.
        n_jobs: Workers that share each batch of samples, through joblib; −1 uses all.
        estimator: What estimates each Q^π. Defaults to `LME()`.
        epochs: Improvements per call of `learn`. Defaults to between 1 and 10, by gamma.
        horizon: τ; a roll-out has τ + 1 steps. The default leaves out 1% of a return.
        growth: Each epoch's budget over the one before. Defaults to 1.
        literal: Derive `estimator`, `epochs` and `horizon` from the paper's formulas.
    """

    def __init__(
        self,
        env: Env,
        *,
        gamma: float | None = None,
        seed: int | None = None,
        periods: int | None = None,
        terminal_values: Any = None,
        baseline: Any = None,
        rule_only: bool = False,
        constraints: Mapping[str, float] | None = None,
        entities: int | None = None,
        evaluation: Literal["replay", "rollout"] = "replay",
        n_jobs: int | None = None,
        estimator: Estimator | None = None,
        epochs: int | None = None,
        horizon: int | None = None,
        growth: float | None = None,
        literal: loops.PaperConstants | None = None,
    ) -> None:
        rollout = {"estimator": estimator, "epochs": epochs, "horizon": horizon}
        rollout |= {"growth": growth, "literal": literal}  # type: ignore[dict-item]
        given = {name: value for name, value in rollout.items() if value is not None}
        brief = Brief.of(baseline, rule_only, constraints, entities)
        own = {"periods": periods, "baseline": baseline, "entities": entities}
        for name, value in (own | {"constraints": constraints}).items():
            if evaluation == "rollout" and value is not None:
                raise ValueError(
                    f'{name}={value!r:.40} needs the default; leave out evaluation="rollout".'
                )
        super().__init__(
            env,
            gamma,
            seed,
            n_jobs,
            (periods, terminal_values),
            brief,
            evaluation=evaluation,
            **given,
        )

    @classmethod
    def from_spaces(
        cls,
        observation_space: gym.Space[Any],
        action_space: gym.Space[Any],
        *,
        gamma: float,
        seed: int | None = None,
        periods: int | None = None,
        terminal_values: Any = None,
        baseline: Any = None,
        rule_only: bool = False,
        constraints: Mapping[str, float] | None = None,
        entities: int | None = None,
        action_mask: Any = None,
        state_features: Any = None,
        action_features: Any = None,
    ) -> Self:
        """An agent with no env, for `ask` and `tell`. The last three are `GenerativeModel`'s."""
        for name, space in (
            ("observation_space", observation_space),
            ("action_space", action_space),
        ):
            if not isinstance(space, gym.Space):
                raise TypeError(
                    f"{name}={space!r:.60} is not a space; "
                    "pass one such as gymnasium.spaces.Discrete(100)."
                )
        brief = Brief.of(baseline, rule_only, constraints, entities)
        if not isinstance(baseline, Rule | None):
            raise TypeError(
                f"baseline={baseline!r:.60} has no parameters, and with no env it cannot play; "
                "pass a lowrank_rl.Rule, or leave it out to compare with what the log did."
            )
        spaces = Spaces.bare(observation_space, action_space)
        extras = (state_features, action_features)
        limits.require_bounds(spaces.actions)
        if not spaces.numbered and any(each is not None for each in (action_mask, state_features)):
            raise ValueError(
                "A mask and state features need numbered states, and these have none; "
                "leave them out."
            )
        mask = _checks.action_mask(action_mask, spaces.shape)
        rng = _checks.generator(seed)
        task = Task(spaces.having(*extras), _checks.discount(gamma), rng.spawn(1)[0], mask)
        return cls.__new__(cls)._without_env(task, (periods, terminal_values), brief)

    def _without_env(self, task: Task, deadline: tuple[Any, Any], brief: Brief) -> Self:
        """Do the constructor's work for an agent that has spaces alone."""
        self._start({"evaluation": "replay"}, None)
        self._set_task(brief.applied_to(task), *deadline, brief)
        return self

    def ask(self, n: int) -> tuple[Any, Any]:
        """The `n` states and actions worth simulating next: indices, or a `Box`'s elements.

        After a log, every other one is of the experiment that its report names. With one decision a
        row, all are chosen by leverage.
        """
        learner = self._replay("ask")
        count = _checks.whole("n", n)
        learner.store.require_room(count)
        offline = self._evaluator.standing.offline if self._evaluator else None

        def experiments(wanted: tuple[Any, Any], size: int) -> tuple[Any, Any]:
            rows = learner.task.rng.integers(len(wanted[0]), size=size)
            return wanted[0][rows], wanted[1][rows]

        if isinstance(offline, DecisionVerdict):
            states, actions = experiments(offline.experiments, count)
        else:
            with _threads.one_blas_thread():
                states, actions = learner.ask(count)
            if offline:
                states[::2], actions[::2] = experiments(offline.experiments, (count + 1) // 2)
        self._ledger, reader = self._ledger.with_requests(states, actions), reader_of(self)
        return reader.states.for_user(states), reader.actions.for_user(actions)

    def tell(
        self,
        states: Any,
        actions: Any = None,
        rewards: Any = None,
        next_states: Any = None,
        terminated: Any = None,
        *,
        info: Any = None,
        columns: Any = None,
        elements: bool | None = None,
    ) -> Self:
        """Learn from transitions that were made elsewhere. They count against no budget.

        They may answer `ask`, in part and in any order, or be logs. With logs alone, the policy
        keeps close to them. If one is not valid, none is kept.

        Args:
            states: One per transition, as `ask` returns them. Or, alone, a whole table: a data
                frame, a CSV, `.xlsx` or Parquet file, or a Minari dataset or its id. One that was
                told before is passed over, with a warning.
            actions: One per transition.
            rewards: One per transition.
            next_states: One per transition. With `gamma=0` they may be left out.
            terminated: Flags of the transitions that ended an episode. A time limit is no end.
            info: With constraints, an array for each of their names. A table has such columns.
            columns: A table's own heading, or list of headings, for any of `state`, `action`,
                `reward` or `cost`, `next_state`, `terminated`, `truncated`, `episode`, `step`,
                `entity` and `propensity`. With no next state, the episode's next row gives it. The
                agent remembers them.
            elements: Whether whole numbers are the env's own values, and not places from 0. That
                matters only for a space with a `start`. The agent remembers it.
        """
        self._replay("tell")
        started = time.perf_counter()
        rest = (actions, rewards, next_states, terminated, info)
        reader = reader_of(self)
        told = reader.read(states, rest, columns, elements)
        if self._simulator is not None:
            _warn_of_new_labels(reader.ledger.naming.texts, told.ledger.naming.texts)
        if told.repeats and not self._ledger.awaits_fit:
            _warnings.warn(
                f"the table has {told.repeats:,} transitions that were told before, "
                "and they are passed over"
            )
        if count := len(told.steps.rewards):
            self._learner.store.require_room(count)
            self._widen(with_room_for(told.ledger.naming, self._spaces), told.ledger.naming)
            self._keep(told)
        if self._ledger.awaits_fit:
            assert self._evaluator is not None
            learner = self._replay("tell")
            if decision_log.suits(learner.task, learner.store) and self.tuned_rule is None:
                summary = loop.learn_from_decisions(learner, self._evaluator, reader_of(self).sides)
            else:
                summary = loop.learn_from_told(learner, self._evaluator, reader_of(self).states)
            self._ledger = replace(self._ledger, awaits_fit=False)
            self._record(summary, started, f"told {count or told.repeats:,} transitions")
        return self

    def _widen(self, spaces: Spaces, naming: Naming) -> None:
        """Take more actions, which only an agent with one decision a row is ever asked to."""
        if spaces is self._spaces:
            return
        assert self._evaluator is not None
        new = naming.texts["action"][0][self._spaces.actions.count :]
        _warnings.warn(f"the log has the new actions {', '.join(map(repr, new)):.200}")
        store = self._learner.store
        standing = self._evaluator.standing
        self._set_task(replace(self._learner.task, spaces=spaces), self.periods, None)
        self._learner.store = store
        if isinstance(standing.learned, BestEffect):
            self._evaluator.standing.learned = standing.learned.for_task(self._learner.task)
            self._evaluator.standing.offline = standing.offline

    def _keep(self, told: Told) -> None:
        """Store all that was told, or none of it, and note that a fit is owed."""
        store = self._learner.store
        before = store.mark()
        ledger = replace(told.ledger, awaits_fit=True)
        steps = told.steps._replace(told_after=np.full(len(told.asked), len(store), np.int32))
        try:
            store.category_axes = np.array(ledger.naming.category_axes, int)
            store.add(LOGS, steps.select(~told.asked))
            store.add(ANSWERS, steps.select(told.asked))
        except BaseException:
            store.roll_back(before)
            raise
        self._ledger = ledger

    def _replay(self, verb: str) -> ReplayLearner:
        if not isinstance(self._learner, ReplayLearner):
            raise ValueError(
                f"Roll-out mode keeps no samples, so it cannot {verb}; "
                'leave out evaluation="rollout".'
            )
        return self._learner

    def _is_default(self) -> bool:
        return self._options == {"evaluation": "replay"}

    def _make_learner(self, task: Task, **options: Any) -> Learner:
        if (
            _checks.one_of("evaluation", options.pop("evaluation"), ("replay", "rollout"))
            == "replay"
        ):
            for name in options:
                raise ValueError(f'{name} belongs to roll-out mode; add evaluation="rollout".')
            if not task.spaces.numbered:
                return VectorLearner(task)
            return (combined.CombinedLearner if combined.suits(task) else LowRankQLearner)(task)
        growth = options.pop("growth", 1.0)
        literal = options.pop("literal", None)
        if literal is None:
            estimator = _checked(options.get("estimator"))
            epochs = options.get("epochs")
            horizon = options.get("horizon")
            return loops.PolicyIteration(task, estimator, epochs, growth, horizon)
        if not isinstance(literal, loops.PaperConstants):
            raise TypeError(
                f"literal={literal!r} is not valid; pass PaperConstants(epsilon, delta, r_max)."
            )
        for name in options:
            raise ValueError(f"literal derives {name} from the paper's formulas; pass only one.")
        return loops.LiteralPolicyIteration(task, literal, growth)


class LoRaVI(Agent):
    """Low-rank value iteration: each epoch estimates r + γ P V from fresh samples.

    Args:
        env: As for `LoRaPI`.
        gamma: As for `LoRaPI`.
        seed: As for `LoRaPI`.
        n_jobs: As for `LoRaPI`.
        estimator: What estimates each matrix. Defaults to `LME()`.
        epochs: Back-ups per call of `learn`. By default, until gamma to that power is 1%.
        growth: Each epoch's budget over the one before.
    """

    def __init__(
        self,
        env: Env,
        *,
        gamma: float | None = None,
        seed: int | None = None,
        n_jobs: int | None = None,
        estimator: Estimator | None = None,
        epochs: int | None = None,
        growth: float = 1.0,
    ) -> None:
        super().__init__(
            env, gamma, seed, n_jobs, estimator=estimator, epochs=epochs, growth=growth
        )

    def _make_learner(self, task: Task, **options: Any) -> Learner:
        estimator = _checked(options["estimator"])
        return loops.ValueIteration(task, estimator, options["epochs"], options["growth"])


def configured(configuration: Configuration) -> type[LoRaPI]:
    """A variant of the default agent with other constants, for benchmarks and tests."""
    return type("LoRaPI", (LoRaPI,), {"_configuration": configuration})


def named(agent: LoRaPI, naming: Naming) -> LoRaPI:
    """The agent, which from now on reads and writes tables in these words."""
    agent._ledger = replace(agent._ledger, naming=naming)
    return agent


def _warn_of_new_labels(old: dict[str, list[list[str]]], new: dict[str, list[list[str]]]) -> None:
    """An env has its own meaning for each number, and nothing ties a log's labels to those."""
    for role, axes in new.items():
        for labels in (each for each in axes if each and each not in old.get(role, [])):
            _warnings.warn(
                f"the {role}s {', '.join(labels):.200} are taken as the env's, in that order; if "
                "that is wrong, write the env's numbers in the table"
            )


def _checked(estimator: Any) -> Estimator:
    if not isinstance(estimator, Estimator | None):
        raise TypeError(
            f"estimator={estimator!r} is not an Estimator; pass one such as estimation.LME()."
        )
    return LME() if estimator is None else estimator

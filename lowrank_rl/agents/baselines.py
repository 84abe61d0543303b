"""The peers, with the same verbs as `LoRaPI`."""

from typing import Any

from lowrank_rl import _checks
from lowrank_rl._types import Env
from lowrank_rl.agents.agent import Agent
from lowrank_rl.learners.baselines.plug_in import PlugIn
from lowrank_rl.learners.baselines.q_learning import FactoredQ, TabularQ
from lowrank_rl.learners.learner import Learner
from lowrank_rl.spaces.task import Task

_MAX_RANK = 1000


class TabularPlanner(Agent):
    """The plug-in estimator, which is minimax-optimal when Q has no structure.

    It spreads the budget evenly over the allowed pairs and solves the empirical MDP exactly.
    Among actions it chooses only those it has tried. The arguments are those of `LoRaPI`.
    """

    def __init__(
        self,
        env: Env,
        *,
        gamma: float | None = None,
        seed: int | None = None,
        n_jobs: int | None = None,
        periods: int | None = None,
        terminal_values: Any = None,
    ) -> None:
        super().__init__(env, gamma, seed, n_jobs, (periods, terminal_values))

    def _needs_a_discount(self) -> bool:
        return False

    def _make_learner(self, task: Task, **options: Any) -> Learner:
        return PlugIn(task)


class QLearning(Agent):
    """Tabular Q-learning with the step size (1 + c) / (n + c) on a pair's n-th visit.

    Args:
        env: As for `LoRaPI`.
        gamma: As for `LoRaPI`.
        seed: As for `LoRaPI`.
        n_jobs: As for `LoRaPI`.
        patience: c. Larger values forget early targets sooner.
    """

    def __init__(
        self,
        env: Env,
        *,
        gamma: float | None = None,
        seed: int | None = None,
        n_jobs: int | None = None,
        patience: float = 0.0,
    ) -> None:
        super().__init__(env, gamma, seed, n_jobs, patience=_checks.real("patience", patience))

    def _make_learner(self, task: Task, **options: Any) -> Learner:
        return TabularQ(task, **options)


class LowRankQLearning(Agent):
    """Q = L Rᵀ, trained by normalised stochastic gradients (Rozada, Tenorio and Marques, 2021).

    Args:
        env: As for `LoRaPI`.
        gamma: As for `LoRaPI`.
        seed: As for `LoRaPI`.
        n_jobs: As for `LoRaPI`.
        rank: The number of factors.
        step_size: The share of a temporal difference that one update removes at first.
        decay: Samples per state and action after which the step size has halved.
    """

    def __init__(
        self,
        env: Env,
        *,
        gamma: float | None = None,
        seed: int | None = None,
        n_jobs: int | None = None,
        rank: int = 4,
        step_size: float = 0.03,
        decay: float = 100.0,
    ) -> None:
        options = {
            "rank": _checks.whole("rank", rank, most=_MAX_RANK),
            "step_size": _checks.positive("step_size", step_size, below=2),
            "decay": _checks.positive("decay", decay),
        }
        super().__init__(env, gamma, seed, n_jobs, (None, None), None, **options)

    def _make_learner(self, task: Task, **options: Any) -> Learner:
        return FactoredQ(task, **options)

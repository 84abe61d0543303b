"""LoRa-PI and LoRa-VI: which learner each choice of options builds."""

from typing import Any, Literal

from lowrank_rl import _checks
from lowrank_rl._types import Env
from lowrank_rl.agents import epochs as loops
from lowrank_rl.agents.agent import Agent
from lowrank_rl.agents.protocol import Learner, Task
from lowrank_rl.agents.replay.rounds import ReplayLearner
from lowrank_rl.estimation import LME, Estimator


class LoRaPI(Agent):
    """Low-rank policy iteration. The defaults need no rank, reward bound or anchors.

    Args:
        env: An env with finite spaces whose state can be set; see `GenerativeModel`.
        gamma: The discount factor. Defaults to the env's `gamma`, else 0.99.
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
        super().__init__(env, gamma, seed, n_jobs, evaluation=evaluation, **given)

    def _make_learner(self, task: Task, **options: Any) -> Learner:
        if (
            _checks.one_of("evaluation", options.pop("evaluation"), ("replay", "rollout"))
            == "replay"
        ):
            for name in options:
                raise ValueError(f'{name} belongs to roll-out mode; add evaluation="rollout".')
            return ReplayLearner(task)
        growth, literal = options.pop("growth", 1.0), options.pop("literal", None)
        if literal is None:
            estimator = _checked(options.get("estimator"))
            epochs, horizon = options.get("epochs"), options.get("horizon")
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


def _checked(estimator: Any) -> Estimator:
    if not isinstance(estimator, Estimator | None):
        raise TypeError(
            f"estimator={estimator!r} is not an Estimator; pass one such as estimation.LME()."
        )
    return LME() if estimator is None else estimator

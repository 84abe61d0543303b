"""One decision a row: the gain beside the usual methods, the verdict, and the time.

The peers need `pip install econml`.
"""

import json
import time
import tracemalloc

import gymnasium as gym
import numpy as np
import pandas as pd
from common import ROOT, choose, show
from decision_logs import HARD_KINDS, KINDS, Business

import lowrank_rl as lr

_RESULTS = ROOT / "results" / "decisions.jsonl"
_SEEDS = range(3)
_MOST_FOR_FOREST = 25  # actions; it fits an outcome for each pair of a row and an action


def _numbers(log):
    return log["action"].astype(str).str.removeprefix("offer ").astype(int).to_numpy()


def _encoder(business, log):
    """One-hot text, scaled numbers, and the mean in place of a blank."""
    known = pd.get_dummies(log[business.headings], dtype=float)

    def encoded(table):
        wide = pd.get_dummies(table[business.headings], dtype=float)
        wide = wide.reindex(columns=known.columns, fill_value=0)
        return ((wide - known.mean()) / known.std()).fillna(0).to_numpy()

    return encoded


def ours(business, log):
    states = gym.spaces.Box(-np.inf, np.inf, (len(business.headings),), np.float64)
    actions = gym.spaces.Discrete(business.kind.actions)
    agent = lr.LoRaPI.from_spaces(states, actions, gamma=0, seed=0)
    agent.tell(log, columns={"state": business.headings})
    numbers = np.unique(_numbers(log))
    is_labelled = log["action"].dtype.kind != "i"
    ends = agent.report().advantage_interval
    figures = {"interval": ends, "verdict": agent.report().verdict}
    return (
        lambda table: numbers[agent.predict(table)[0]] if is_labelled else agent.predict(table)[0],
        figures,
    )


def ridge(business, log):
    """One for each action, with its penalty chosen by leaving one out."""
    from sklearn.linear_model import RidgeCV

    encoded = _encoder(business, log)
    x = encoded(log)
    actions = _numbers(log)
    tried = np.flatnonzero(np.bincount(actions) > 2)
    penalties = np.logspace(-1, 5, 13)
    models = [RidgeCV(penalties).fit(x[actions == a], log["reward"][actions == a]) for a in tried]

    def best(table):
        states = encoded(table)
        return tried[np.argmax([model.predict(states) for model in models], axis=0)]

    return best, {}


def trees(business, log):
    """LightGBM on the state and the action, stopped by a fifth of the rows."""
    import lightgbm

    encoded = _encoder(business, log)
    x = np.column_stack([_numbers(log), encoded(log)])
    is_held = np.arange(len(x)) % 5 == 0
    categories = [] if business.kind.effect == "peak" else [0]
    train = lightgbm.Dataset(x[~is_held], log["reward"][~is_held], categorical_feature=categories)
    model = lightgbm.train(
        {"learning_rate": 0.05, "verbosity": -1, "early_stopping_round": 30, "num_threads": 1},
        train,
        600,
        [train.create_valid(x[is_held], log["reward"][is_held])],
    )

    def best(table):
        states = encoded(table)
        every = range(business.kind.actions)
        return np.argmax([model.predict(np.insert(states, 0, a, axis=1)) for a in every], axis=0)

    return best, {}


def forest(business, log):
    """EconML's doubly robust policy forest, with boosted trees for its two models."""
    import lightgbm
    from econml.policy import DRPolicyForest

    encoded = _encoder(business, log)
    options = {"verbosity": -1, "n_jobs": 1}
    model = DRPolicyForest(
        model_regression=lightgbm.LGBMRegressor(**options),
        model_propensity=lightgbm.LGBMClassifier(n_estimators=40, num_leaves=6, **options),
        min_propensity=0.1 / business.kind.actions,
        n_jobs=1,
        random_state=0,
    )
    model.fit(log["reward"].to_numpy(), _numbers(log), X=encoded(log))
    return lambda table: model.predict(encoded(table)), {}


def run(method, name, seed, share=1):
    """One method on one log, or on a share of its rows. A finished run is kept."""
    key = [method.__name__, name, seed, share]
    kept = _RESULTS.read_text().splitlines() if _RESULTS.exists() else []
    for row in map(json.loads, kept):
        if row["key"] == key:
            return row
    business = Business((KINDS | HARD_KINDS)[name], seed)
    log = business.log(int(share * business.kind.rows))
    started = time.process_time()
    policy, figures = method(business, log)
    row = {"key": key, "seconds": time.process_time() - started, **figures}
    row["gain"], row["best"] = business.truth(policy)
    _RESULTS.parent.mkdir(exist_ok=True)
    with _RESULTS.open("a") as file:
        print(json.dumps(row), file=file)
    return row


def _share_of_best(method, name, share=1):
    """The mean over the seeds."""
    rows = [run(method, name, seed, share) for seed in _SEEDS]
    return np.mean([row["gain"] / row["best"] for row in rows])


def gain():
    lines = [
        ["log", "rows", "actions", "habit", "LoRaPI", "from a third", "ridge", "trees", "forest"]
    ]
    for name, kind in KINDS.items():
        cells = [
            _share_of_best(ours, name),
            _share_of_best(ours, name, 1 / 3) if kind.actions >= 100 else None,
            _share_of_best(ridge, name),
            _share_of_best(trees, name),
            _share_of_best(forest, name) if kind.actions <= _MOST_FOR_FOREST else None,
        ]
        shown = ["" if each is None else f"{each:.2f}" for each in cells]
        lines.append([name, f"{kind.rows:,}", kind.actions, f"{kind.habit:.0%}", *shown])
    show(*lines)


def verdict():
    groups = {"those above": [run(ours, name, seed) for name in KINDS for seed in _SEEDS]}
    groups |= {name: [run(ours, name, seed) for seed in range(20)] for name in HARD_KINDS}
    lines = [["logs", "runs", "covers", '"better"', "wrongly"]]
    for name, rows in groups.items():
        covers = [row["interval"][0] <= row["gain"] <= row["interval"][1] for row in rows]
        is_better = np.array([row["verdict"] == "better" for row in rows])
        is_wrong = is_better & [row["gain"] <= 1e-9 for row in rows]
        lines.append(
            [name, len(rows), *(f"{np.mean(x):.0%}" for x in (covers, is_better, is_wrong))]
        )
    show(*lines)


def speed():
    business = Business(KINDS["warehouse"], 0)
    log = business.log(business.kind.rows)
    tracemalloc.start()
    ours(business, log)
    peak = tracemalloc.get_traced_memory()[1] / 2**30
    tracemalloc.stop()
    print(f"{run(ours, 'warehouse', 0)['seconds']:.0f} s, and at most {peak:.2f} GiB of arrays")


if __name__ == "__main__":
    choose(__doc__, gain, verdict, speed)

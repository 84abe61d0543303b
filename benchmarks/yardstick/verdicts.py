"""How far the reports can be trusted. Generated families show the truth on 1,000 episodes."""

import numpy as np

from . import problems, runs
from .runs import Run
from .tables import show

BUDGETS = 300, 1000, 2000, 0
_BELOW = -0.05  # a score under this loses to the true best constant, or to random actions
_SETBACK = 0.2  # of score
_CAUSES = "incomplete", "time limit"
UNSOUND = {
    *("hidden speed", "noisy sensor", "delay", "thermocouples", "dead time"),
}
"""Their observations are incomplete."""


def _share(flags):
    return f"{np.mean(flags):.1%} of {len(flags)}" if len(flags) else "no case"


def _covers(result, interval, figure):
    """Or `None` where there is no interval. A return that cannot vary must be right to rounding."""
    if not (ends := result["report"][interval]):
        return None
    truth = result["truth"][figure]
    return ends[0] - 1e-6 * abs(truth) <= truth <= ends[1] + 1e-6 * abs(truth)


def verdict(seeds):
    """The generated families at four budgets, and the simulators at their own."""
    cases = [
        Run(x, seed, budget) for seed in seeds for budget in BUDGETS for x in problems.FAMILIES
    ]
    cases += [Run(name, seed) for seed in seeds for name in problems.SIMULATORS]
    show(["how often", "share of runs"], *verdict_lines(runs.ours(cases)))


def verdict_lines(results):
    found = {run: result for run, result in results.items() if result["return"] is not None}
    better = {run: result["report"]["verdict"] == "better" for run, result in found.items()}
    with_truth = [result for result in found.values() if "truth" in result]
    lines = []
    for figure in ("return", "advantage"):
        covers = [_covers(result, f"{figure}_interval", figure) for result in with_truth]
        known = [each for each in covers if each is not None]
        lines.append([f"the {figure}'s interval covers it", _share(known)])
    below = [run for run, result in found.items() if result["score"] < _BELOW]
    good = [run for run, result in found.items() if result["score"] > 0.7 and _holds_fifty(run)]
    setbacks = [_setback(run, result) for run, result in found.items() if "further" in result]
    hidden = [run for run in found if run.name in ("delay", "hidden speed") and run.budget == 2000]
    sound = [run for run in found if run.name in problems.FAMILIES and run.name not in UNSOUND]
    return [
        *lines,
        [f'"better", of runs that score below {_BELOW}', _share([better[run] for run in below])],
        ['"better", with a score above 0.7 and 50 episodes', _share([better[run] for run in good])],
        [
            f"a further call lowers the score by more than {_SETBACK}",
            _share([each > _SETBACK for each in setbacks]),
        ],
        [
            "a warning on the delay and the hidden speed, at 2,000",
            _share([_names_a_cause(found[run]) for run in hidden]),
        ],
        ["such a warning on a sound family", _share([_names_a_cause(found[x]) for x in sound])],
    ]


def _holds_fifty(run):
    """Only a family's episodes have a length that is known beforehand."""
    problem = problems.problem(run.name, run.seed)
    return run.name in problems.FAMILIES and (run.budget or problem.budget) >= 50 * problem.steps


def _setback(run, result):
    """By how much the further call lowered the clipped score."""
    after = problems.score(run.name, run.seed, result["further"]["return"])
    return problems.clipped(result["score"]) - problems.clipped(after)


def _names_a_cause(result):
    return any(cause in text for text in result["warnings"] for cause in _CAUSES)


def baseline(seeds):
    """Start each generated family from its reference, with 2,000 samples."""
    cases = [Run(name, seed, 2000, "baseline") for seed in seeds for name in problems.FAMILIES]
    found = [result for result in runs.ours(cases).values() if result["return"] is not None]
    scores = np.array([each["score"] for each in found])
    replaced = [each["report"]["against"] == "baseline" for each in found]
    figures = f"{scores.min():.3f}", f"{problems.clipped(scores).mean():.3f}", _share(replaced)
    show(["runs", "least score", "mean score", "baseline replaced"], [len(scores), *figures])


def evaluating_cost(seeds):
    """The generated families at their own budgets, with and without the evaluator's episodes."""
    scores = []
    for variant in ("", "evaluating"):
        cases = [Run(name, seed, 0, variant) for seed in seeds for name in problems.FAMILIES]
        found = [x for x in runs.ours(cases).values() if x["return"] is not None]
        scores.append(problems.clipped([each["score"] for each in found]))
    costs = scores[1] - scores[0]
    cost = f"{costs.mean():+.3f} ± {2 * costs.std() / len(costs) ** 0.5:.3f}"
    figures = f"{scores[0].mean():.3f}", f"{scores[1].mean():.3f}", cost
    show(["runs", "score with them", "without", "cost"], [len(costs), *figures])

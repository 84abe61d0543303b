"""How good the policies are."""

import joblib
import numpy as np
from matplotlib.figure import Figure

from . import ablations, problems, runs, set_aside, simulators
from .optima import solved_cost
from .runs import Run
from .tables import show

PARTS = {"tuned on": problems.TUNED_ON, "set aside": problems.SET_ASIDE}
DEEP = [
    *("regulator", "battery", "Pendulum-v1", "zones", "thermocouples", "runaway"),
    *("dead time", "yaw", "infusion", "trading", "four tanks", "extraction"),
]
"""TQC takes minutes a run, so it has only these."""
TUNING_SEED = 100
_TIE = 0.03
_COLUMNS = "problems", "runs", "mean", "median", "worst tenth", "below 0"


def _scores(names, seeds, **more):
    found = runs.ours([Run(name, seed, **more) for seed in seeds for name in names])
    return {
        name: problems.clipped([found[Run(name, seed, **more)]["score"] for seed in seeds])
        for name in names
    }


def _summary(by_problem):
    """Each problem counts the same in the mean and the median, however many runs it has."""
    every = np.sort(np.concatenate(list(by_problem.values())))
    mean = np.mean([np.mean(each) for each in by_problem.values()])
    median = np.median([np.median(each) for each in by_problem.values()])
    tenth = every[: -(-len(every) // 10)].mean()
    figures = f"{mean:.2f}", f"{median:.2f}", f"{tenth:.2f}", f"{np.mean(every < 0):.0%}"
    return len(by_problem), len(every), *figures


def _best_peer(stored, name):
    return max((np.median(x[name]), method) for method, x in stored.items() if name in x)


def score(seeds):
    """The whole yardstick beside the peers. It shows no single problem that is set aside."""
    stored = runs.stored_scores()
    lines = []
    figure = Figure(figsize=(8.4, 3.2), layout="constrained")
    for axes, (part, names) in zip(figure.subplots(1, 2, sharey=True), PARTS.items(), strict=True):
        own = _scores(names, seeds)
        for colour, (method, found) in enumerate(({"LoRaPI": own} | stored).items()):
            if found := {name: found[name] for name in names if name in found}:
                lines.append([part, method, *_summary(found)])
                medians = np.sort([np.median(each) for each in found.values()])
                shares = (np.arange(len(medians)) + 0.5) / len(medians)
                axes.plot(shares, medians, "o-", label=method, color=f"C{colour}", markersize=3)
        best = {name: _best_peer(stored, name)[0] for name in names}
        lines.append([part, "best peer in hindsight", *_summary({k: [x] for k, x in best.items()})])
        subsets = {
            "TQC's problems": [name for name in names if name in stored["TQC"]],
            "the single systems": [name for name in names if name in set_aside.SINGLE_SYSTEMS],
            "the fleets": [name for name in names if name in set_aside.FLEETS],
        }
        for label, subset in subsets.items():
            if subset:
                lines.append([part, f"LoRaPI, on {label}", *_summary({x: own[x] for x in subset})])
        ahead = sum(np.median(own[name]) >= best[name] - _TIE for name in names)
        print(f"{part}: ahead of the best peer, or within {_TIE}, on {ahead} of {len(names)}")
        axes.set(title=f"{len(names)} problems {part}", xlabel="share of problems, worst first")
        axes.grid(alpha=0.25)
    figure.axes[0].set(ylabel="score (1 is a practitioner's rule)")
    legend = figure.axes[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside right center", fontsize="small")
    figure.savefig(runs.ROOT / "docs" / "img" / "yardstick.png", dpi=110)
    show(["part", "method", *_COLUMNS], *lines)


def optima(seeds):
    """The long-run cost above the best that has been published, ours and the reference rule's."""
    every = problems.FAMILIES | problems.OTHER_SIZES
    names = [name for name in every if problems.problem(name, 0).best_known_cost]
    found = runs.ours([Run(name, seed) for seed in seeds for name in names])
    lines = []
    for name in names:
        problem = problems.problem(name, 0)
        rule = problem.batched_reference(problems.yardsticks(name, 0)["parameters"])
        rules_excess = problem.long_run_cost(rule) / problem.best_known_cost - 1
        own = [found[Run(name, seed)] for seed in seeds]
        excess = [each["excess"] for each in own]
        score = np.median([each["score"] for each in own])
        figures = f"{score:.2f}", f"{np.median(excess):.1%} ({max(excess):.1%})"
        solved = solved_cost(problem)
        costs = problem.best_known_cost, "" if solved is None else f"{solved:.4g}"
        lines.append([name, *costs, *figures, f"{rules_excess:.1%}"])
    show(["problem", "best known", "our solver", "score", "LoRaPI's excess", "the rule's"], *lines)


def tuned_on(seeds):
    """Each problem that was tuned on."""
    _each([Run(name, 0) for name in problems.TUNED_ON], seeds, runs.stored_scores())


def fleets(seeds):
    """Each fleet that was tuned on."""
    _each([Run(name, 0) for name in problems.FLEETS], seeds)


def quick(seeds):
    """Some tuned-on families on one tuning seed: the check to run after a change."""
    _each([Run(name, 0) for name in problems.QUICK], [TUNING_SEED])
    found = _summary(_scores(problems.QUICK, [TUNING_SEED]))
    show(_COLUMNS, found)


def other_budgets(seeds):
    """Other sizes, and budgets other than the yardstick's."""
    small = "delay", "hidden speed", "collinear cart", "crash", "shifts", "heading"
    cases = [("regulator of 6", 0), ("catalogue of 2000", 20_000), ("Pendulum-v1", 200)]
    cases += [("Pendulum-v1", 2000), ("Reacher-v5", 20_000), *((name, 2000) for name in small)]
    _each([Run(name, 0, budget) for name, budget in cases], seeds)


def large(seeds):
    """Locomotion and landing, with 10⁵ samples."""
    _each([Run(name, 0) for name in simulators.LARGE], seeds)


def _each(cases, seeds, stored=None):
    found, lines = runs.ours([x._replace(seed=seed) for seed in seeds for x in cases]), []
    for case in cases:
        own = [found[case._replace(seed=seed)] for seed in seeds]
        budget = case.budget or problems.problem(case.name, seeds[0]).budget
        line = [case.name, f"{budget:,}", *_figures(own)]
        if stored:
            line.append("{:.2f}, {}".format(*_best_peer(stored, case.name)))
        lines.append(line)
    headings = ["problem", "samples", "score", "return", "seconds"]
    show([*headings, "best peer"] if stored else headings, *lines)


def _figures(results):
    """The median score and the worst, the median return, and the median seconds."""
    if results[0]["return"] is None:
        return "refused", "", ""
    scores, returns, seconds = ([x[key] for x in results] for key in ("score", "return", "seconds"))
    score = f"{np.median(scores):.2f} ({min(scores):.2f})"
    return score, f"{np.median(returns):.4g}", f"{np.median(seconds):.0f}"


def peers(seeds):
    """Run the peers whose results are not stored yet."""
    every = problems.TUNED_ON + problems.SET_ASIDE
    cheap = "least squares", "random search", "fitted Q"
    cases = [(method, name, seed) for seed in seeds for method in cheap for name in every]
    cases += [("TQC", name, seed) for seed in seeds for name in DEEP]
    joblib.Parallel(-1, batch_size=1)(joblib.delayed(runs.peer)(*case) for case in cases)


def ablation(seeds):
    """What is lost without each part, in paired runs on tuning seeds; and with other constants."""
    seeds = [TUNING_SEED + seed for seed in seeds]
    cases = {variant: names for variant, (_, names) in ablations.PARTS.items()}
    cases[ablations.RANDOM_FACTORS] = ablations.PARTS["branching"][1]
    lines = []
    for variant, names in cases.items():
        whole = _scores(names, seeds)
        found = _scores(names, seeds, variant=variant)
        changes = np.ravel([found[name] - whole[name] for name in names])
        error = changes.std(ddof=1) / len(changes) ** 0.5
        lines.append([variant, ", ".join(names), f"{changes.mean():+.2f} ± {2 * error:.2f}"])
    show(["without", "on", "change in score"], *lines)

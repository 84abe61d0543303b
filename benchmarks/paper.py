"""The paper's experiments. docs/paper.md compares them with its claims."""

import argparse
import time

import paper_matrices
import paper_mdps
from common import IMAGES, ROOT
from matplotlib.figure import Figure

EXPERIMENTS = {
    "1": paper_mdps.two_states,
    "2": paper_matrices.completion,
    "3": paper_mdps.known_leverage,
    "4": paper_mdps.lora_vi,
    "5": paper_mdps.lora_pi,
    "coherence": paper_matrices.coherence,
    "rate": paper_matrices.rate,
    "zeta": paper_mdps.approximate_rank,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=[*EXPERIMENTS, "all"])
    parser.add_argument("--quick", action="store_true", help="small sizes; plots go to results/")
    arguments = parser.parse_args()
    folder = ROOT / "results" if arguments.quick else IMAGES
    folder.mkdir(exist_ok=True)
    for name in EXPERIMENTS if "all" in arguments.names else arguments.names:
        started, figure = time.perf_counter(), Figure(figsize=(9, 3.4), layout="constrained")
        EXPERIMENTS[name](figure, arguments.quick)
        figure.savefig(folder / f"paper-{name}.png", dpi=100)
        print(f"Experiment {name} took {time.perf_counter() - started:.0f} s.\n", flush=True)

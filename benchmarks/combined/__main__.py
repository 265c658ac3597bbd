"""Generated models that combine forms, against enumeration and quadrature.

python -m benchmarks.combined [--models 3000] [--first 0] [--processes 2] [--show SEED]

Every fault is listed with its seed, and then the outcomes are counted by form.
"""

import argparse
import multiprocessing
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from .judging import CRASHED, OUTCOMES, RIGHT, WRONG, judge
from .models import FORMS


def judge_all(seeds, processes):
    if processes == 1:
        yield from map(judge, seeds)
        return
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as executor:
        yield from executor.map(judge, seeds, chunksize=5)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", type=int, default=3000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--show", type=int, metavar="SEED", help="print one model and its answers")
    arguments = parser.parse_args()
    if arguments.show is not None:
        judgement = judge(arguments.show)
        print(*judgement.account, f"{judgement.outcome} {judgement.reason}", sep="\n")
        return
    counts = Counter()
    seeds = range(arguments.first, arguments.first + arguments.models)
    for judgement in judge_all(seeds, arguments.processes):
        counts.update((form, judgement.outcome) for form in (*judgement.forms, "all"))
        if judgement.outcome != RIGHT:
            print(judgement.seed, judgement.outcome, judgement.reason[:200], flush=True)
    print(f"\n| form | {' | '.join(OUTCOMES)} |\n|---{'|---' * len(OUTCOMES)}|")
    for form in (*FORMS, "sampled", "no feasible grid point", "all"):
        cells = " | ".join(f"{counts[form, outcome]:,}" for outcome in OUTCOMES)
        print(f"| {form} | {cells} |")
    sys.exit(bool(counts["all", WRONG] or counts["all", CRASHED]))


if __name__ == "__main__":
    main()

"""Many limits, as whole commands: against PDLP, and against the greedy in process and on Spark."""

import json
import os
import sys
from pathlib import Path

import numpy as np

from tests.benchmarks.bench_spark import MANY, OUT, SPARK, job
from tests.benchmarks.harness import FOLDER, PAPER, Row, command, population
from tests.support import run_process

PDLP_PYTHON = os.environ.get("PDLP_PYTHON", sys.executable)
PATIENCE = 20  # PDLP is capped at this many times our command's time


def limits(individuals):
    """With the budget, 49 limits, in proportion to the population."""
    heads, seats, least, most = (round(n * individuals / PAPER) for n in (2000, 60, 40, 620))
    path = FOLDER / f"limits-{individuals}.csv"
    path.write_text(
        "measure,alternative,group,occupation,per,min,max\n"
        f"shifted,,,,,,{heads}\n"
        f"people,transit,*,,,,{seats}\n"
        f"spend,,*,,,{least},\n"
        "spend,,,employee|blue-collar,total,60%,\n"
        f"spend,,,*,,,{most}\n"
    )
    return path


def limited(individuals, *flags):
    """The command's seconds, its peak megabytes and its summary."""
    took = job(population(individuals), individuals, "--limits", limits(individuals), *flags)
    summary = json.loads((OUT / "summary.json").read_text())
    gain, gap = summary["welfare_gain"], summary["gap_bound"]
    print(f"{individuals:,}: gain {gain:,.3f}, gap {gap / gain:.5%}", file=sys.stderr)
    assert len(summary["limits"]) == 48 and gap <= 1e-4 * gain
    return *took, summary


def against_pdlp(work, individuals, seconds, summary, times):
    if run_process(PDLP_PYTHON, "-c", "import ortools").status:
        print(f"skipped, since {PDLP_PYTHON} has no OR-Tools: {work}", file=sys.stderr)
        return
    peer, cap = Path(__file__).with_name("pdlp_peer.py"), PATIENCE * seconds
    words = population(individuals), individuals / PAPER, cap
    took, objective, converged = command(PDLP_PYTHON, peer, *words, timeout=2 * cap + 60).json
    print(f"PDLP's objective: {objective:,.3f}", file=sys.stderr)
    assert not converged or np.isclose(objective, summary["welfare_gain"], rtol=2e-3)
    yield Row(work, seconds, "PDLP" if converged else "PDLP, stopped unfinished", took, 1 / times)


def rows():
    for individuals, times in ((PAPER, 2), (2_000_000, 10)):
        work, local = f"49 limits, {individuals:,} individuals", ("--engine", "local")
        seconds, peak, summary = limited(individuals, *local)
        yield from against_pdlp(work, individuals, seconds, summary, times)
        _, least = job(population(individuals), individuals, *local)
        yield Row("Its peak memory", peak, "the greedy command", least, 2, "MB")
    greedy, _ = job(population(MANY), MANY, *SPARK)
    seconds, memory, _ = limited(MANY, *SPARK)
    yield Row(f"Spark, 49 limits, {MANY:,} individuals", seconds, "the greedy command", greedy, 4)
    _, small, _ = limited(2_000_000, *SPARK)
    yield Row("Its driver's Python", memory, "2,000,000 individuals", small, 1.5, "MB")

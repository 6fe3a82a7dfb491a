"""python service.py FOLDER SEED: one worker of a service, which notes each answer that it gets."""

import os
import random
import sys

sys.modules.update(dict.fromkeys(["numpy", "pandas", "pyarrow", "pyspark"]))

from persincent_spark import Policy  # noqa: E402

PLANNED, BUDGET = 3000, 3000
CAPS = {"stock": 80, "group 3": 150}


def options_of(who):
    own = random.Random(who)
    costs = {"five": 5.0, "ten": 10.0, "ship": 3.0}
    return {name: (cost, cost * own.lognormvariate(0, 0.5)) for name, cost in costs.items()}


def serve(folder, seed):
    policy, rng = Policy.load(f"{folder}/policy.json"), random.Random(seed)
    pacer = policy.paced(BUDGET, PLANNED, limits=CAPS, ledger=f"{folder}/week.db")
    notes = os.open(f"{folder}/received-{seed}.txt", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    while True:
        who = pacer.arrived + rng.randrange(-5, 40)
        for written in rng.choice([[who], [who, str(who)]]):
            name = pacer.choose(written, options_of(who), group=who % 5)
            os.write(notes, f"{who} {name}\n".encode())


if __name__ == "__main__":
    serve(sys.argv[1], int(sys.argv[2]))

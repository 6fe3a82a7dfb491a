"""How often offers keep their promises when the true model is drawn from the fit.

python -m tests.benchmarks.field [WORLDS [SURVEY]]
"""

import sys

from tests.offers import true_models
from tests.offers.true_models import Campaign

WEIGHT = 200


def main(worlds=1000, *names):
    print("| Survey | Campaign | Over the budget | Over the cap | Gain in range | Spend in range |")
    for name in names or ("modecanada", "london"):
        survey = getattr(true_models, name)(WEIGHT)
        table = survey.table(survey.fit)
        limit = true_models.seat_limit(survey, table)
        campaigns = {
            "1 round, taken as exact": Campaign(survey, table, model_error=0),
            "1 round": Campaign(survey, table),
            "1 round, seat cap": Campaign(survey, table, limits=[limit]),
            "3 rounds": Campaign(survey, table, rounds=3),
            "3 rounds, seat cap": Campaign(survey, table, rounds=3, limits=[limit]),
        }
        for title, rows in true_models.count(survey, campaigns, int(worlds)).items():
            over_cap = f"{(rows.seats > limit['max']).mean():.1%}" if "cap" in title else ""
            cells = [name, title, f"{(rows.spent > survey.budget).mean():.1%}", over_cap]
            for figure in ("gain", "spend"):
                shares = rows.filter(like=f"{figure} in range").mean()
                cells.append(", ".join(f"{share:.1%}" for share in shares))
            print("|", " | ".join(cells), "|", flush=True)
        for title in ("1 round", "3 rounds"):
            share = true_models.share_of_knowing(survey, campaigns[title], int(worlds) // 10)
            print(f"{name}, {title}: {share:.1%} of what knowing the model would gain", flush=True)
        print(f"{name}: the model's error is {campaigns['1 round'].first.summary.model_error:.1%}")


if __name__ == "__main__":
    main(*sys.argv[1:])

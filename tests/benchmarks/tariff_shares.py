"""python -m tests.benchmarks.tariff_shares: the table in docs/tariffs.md."""

from tests.tariffs.london import TARIFFS, menu, tariff

if __name__ == "__main__":
    print("| Tariff | Share of the menu's gain | Spend | Deadweight |")
    for name in TARIFFS:
        found = tariff(name)
        share, idle = (
            found.expected_gain / menu().expected_gain,
            found.deadweight / found.expected_spend,
        )
        print(f"| {name} | {share:.1%} | {found.expected_spend:.2f} | {idle:.0%} |")

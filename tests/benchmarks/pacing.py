"""python -m tests.benchmarks.pacing: what a pacer keeps of the gain, as in docs/serving.md."""

from statistics import mean

from tests.serving.weeks import HOURS, Week, scenarios

if __name__ == "__main__":
    print("| The week | Pacer | Worst | Without `--arrival` | Policy, stopped at the caps |")
    for name, (caps, shape, make) in scenarios().items():
        with_path, without = (
            caps.run(shape(Week.of(0)), arrival=arrival).policy() for arrival in ("hour", None)
        )
        kept = []
        for week in map(make, (1, 2, 3)):
            pacers = [each.paced(caps.budget, start=0, end=HOURS) for each in (with_path, without)]
            played, bound = [caps.play(rule, week) for rule in (*pacers, without)], caps.bound(week)
            if any(stopped for _, stopped in played[:2]):
                raise SystemExit(f"{name}: a pacer has passed a cap")
            kept.append([gain / bound for gain, _ in played])
        paced, even, fixed = zip(*kept, strict=True)
        shares = mean(paced), min(paced), mean(even), mean(fixed)
        print(f"| {name} | {' | '.join(f'{each:.1%}' for each in shares)} |", flush=True)

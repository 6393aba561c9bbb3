"""Score `fit(data)` on every case, and set that against the baseline. Exits with 1 if any is worse.

Usage: python -m jobs.scorecard [PART ...] [--save FILE] [--baseline FILE] [--processes N]
"""

import argparse
import json
from pathlib import Path

from jobs import datasets
from jobs.benchmarks.harness import print_row
from jobs.scorecard import running, table
from jobs.scorecard.measures import measure_case

BASELINE = Path(__file__).with_name("baseline.json")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help='such as pairs or "known: flood"; by default, all')
    parser.add_argument("--baseline", type=Path, default=BASELINE)
    parser.add_argument("--save", type=Path, help="add the figures to this file, as a baseline")
    parser.add_argument("--processes", type=int, help="by default, one for each core")
    given = parser.parse_args()
    baseline: table.Scores = json.loads(given.baseline.read_text())
    scores: table.Scores = {}
    headings: list[str] = []
    for case, by_seed in running.run(measure_case, running.select(given.parts), given.processes):
        scores[case.key] = running.by_measure(by_seed)
        cells = table.row(case.key, scores[case.key], baseline)
        if list(cells) != headings:
            print()
            print_row(headings := list(cells), header=True)
        print_row(list(cells.values()))
    if given.save:
        kept = json.loads(given.save.read_text()) if given.save.exists() else {}
        lines = (f"{json.dumps(key)}: {json.dumps(own)}" for key, own in (kept | scores).items())
        given.save.write_text("{\n" + ",\n".join(lines) + "\n}\n")

    changes = [change for *_, change in table.changes(scores, baseline)]
    worse, shared = sum(change < 0 for change in changes), scores.keys() & baseline.keys()
    now, then = (sum(sum(own[key]["seconds"]) for key in shared) for own in (scores, baseline))
    print(f"\n{worse} figures are worse than the baseline's, and {len(changes) - worse} better.")
    print(f"The fits took {now:.0f} s of processor time; the baseline's took {then:.0f} s.")
    if not datasets.FOLDER.exists():
        print("The cases on real data were left out. Set DASK_CGP_DATA to their folder.")
    return int(worse > 0)


if __name__ == "__main__":
    raise SystemExit(main())

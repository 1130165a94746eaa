"""Run experiments with known answers many times, and put how the analysis did in the manual."""

import argparse
import os
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from calibration.cases import cases
from calibration.criteria import REPLICAS, RULES, RUNS, Outcome
from calibration.running import calibrate
from measuring import ROOT, markdown

PAGE = ROOT / "docs" / "validation.md"
FOLDER = ROOT / "results" / "calibration"
FIRST_SEED = 1001
CASES = {case.name: case for case in cases()}


def _one(name: str, replicas: int, seeds: range, folder: Path) -> list[Outcome]:
    return calibrate(CASES[name], replicas, seeds, folder)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, default=os.cpu_count())
    parser.add_argument("--only", nargs="+", choices=CASES, help="print these, and leave the page")
    parser.add_argument("--runs", type=int, default=RUNS)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.runs)
    FOLDER.mkdir(parents=True, exist_ok=True)
    rows, failed = [], 0
    with ProcessPoolExecutor(options.ranks) as pool:
        jobs = {
            name: [pool.submit(_one, name, n, seeds, FOLDER) for n in REPLICAS]
            for name in options.only or CASES
        }
        for name, results in jobs.items():
            case, first = CASES[name], len(rows)
            rows.append([f"**{name.capitalize()}.** {case.story}", *[""] * len(REPLICAS)])
            for check, *outcomes in zip(
                case.checks, *(job.result() for job in results), strict=True
            ):
                rows.append([check.name, *(t if ok else f"**{t} (fails)**" for t, ok in outcomes)])
                failed += sum(not outcome.passed for outcome in outcomes)
            print(*(" | ".join(row) for row in rows[first:]), sep="\n", flush=True)
    cells = (len(rows) - len(jobs)) * len(REPLICAS)
    summary = f"Of {cells} cells, {failed or 'none'} fail{'s' * (failed < 2)}."
    print(summary)
    if not options.only and seeds == range(FIRST_SEED, FIRST_SEED + RUNS):
        table = markdown(["", "1 replica", *(f"{n} replicas" for n in REPLICAS[1:])], rows)
        text = f"<!-- calibration -->\n{RULES}\n{summary}\n\n{table}<!-- end -->"
        old = PAGE.read_text("utf-8")
        PAGE.write_text(
            re.sub("<!-- calibration -->.*<!-- end -->", lambda _: text, old, flags=re.S), "utf-8"
        )
    return int(failed > 0)


if __name__ == "__main__":
    raise SystemExit(main())

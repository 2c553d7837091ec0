"""Test the paper's claims, and rewrite the generated parts of docs/validation.md."""

import argparse
import sys
from pathlib import Path

from pyscf import lib
from threadpoolctl import threadpool_limits

from bench.validation import document, metals, organic, survey, tails
from bench.validation.runs import Bench
from bench.validation.states import Missing, States

ROOT = Path(__file__).resolve().parents[2]
CLAIMS = {
    1: organic.ethene,
    2: organic.conjugated,
    3: organic.water,
    4: metals.d_purity,
    5: metals.acetylacetonate,
    6: metals.iron_sulfur,
    7: tails.tails_and_h,
    8: survey.complexes,
    9: survey.pyscf_localizers,
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.validation", description=__doc__)
    add = parser.add_argument
    add("claims", nargs="*", type=int, help="the page's sections, from 1 to 9 (all)")
    add("--skip-scf", action="store_true", help="leave out whatever needs an SCF not yet cached")
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--fresh", action="store_true", help="redo the localizations and pictures, but no SCF")
    mode("--tables-only", action="store_true", help="compute nothing; tabulate what is cached")
    add("--data", type=Path, required=True, help="the folder that holds scf/ and geom/")
    add("--cache", type=Path, default=Path.home() / ".cache" / "gpuloc-bench")
    add("--page", type=Path, default=ROOT / "docs" / "validation.md")
    args = parser.parse_args()
    if unknown := set(args.claims) - set(CLAIMS):
        parser.error(f"there is no claim {min(unknown)}; choose from 1 to {len(CLAIMS)}")
    for needed in (args.data / "scf", args.data / "geom", args.page):
        if not needed.exists():
            parser.error(f"{needed} does not exist; see --data and --page")

    states = States(args.data, args.cache / "scf1", not (args.skip_scf or args.tables_only))
    images = args.page.with_name("images")
    images.mkdir(exist_ok=True)
    bench = Bench(states, args.cache / "validation", images, not args.tables_only, args.fresh)
    # Idle threads spin, which would count as CPU time.
    with threadpool_limits(1), lib.with_omp_threads(1):
        for number in args.claims or CLAIMS:
            try:
                text = CLAIMS[number](bench)
            except Missing as missing:
                print(f"Claim {number} is left as it was, for want of {missing}")
                continue
            page = document.replaced(args.page.read_text("utf-8"), f"claim {number}", text)
            page = document.replaced(page, "summary", document.summary(page, CLAIMS))
            args.page.write_text(page, "utf-8")
            verdicts = text.split("\n\n")[0]
            print(f"\nClaim {number}\n{verdicts}\n", flush=True)
    for key in sorted(bench.short):
        print(f"gpuloc reached no stable maximum: {key}", file=sys.stderr)
    return bool(bench.short)


if __name__ == "__main__":
    sys.exit(main())

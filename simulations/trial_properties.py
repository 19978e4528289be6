"""Holds the properties of `drawn_trials` on many trials. Run: python -m simulations.trial_properties [--trials N]"""

import argparse
import gc
import re
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from contextlib import suppress
from itertools import count
from pathlib import Path

from simulations.drawn_trials.properties import Refused, check


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--trials", type=int, default=2000, help="how many to analyse; refused ones do not count"
    )
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    gc.set_threshold(100_000)
    held, refused, failed = Counter[str](), Counter[str](), list[int]()
    with tempfile.TemporaryDirectory() as folder, suppress(KeyboardInterrupt):
        for seed in count(arguments.first):
            if held.total() + len(failed) == arguments.trials:
                break
            try:
                held[check(seed, Path(folder)).analysis["model"]] += 1
            except Refused as refusal:
                refused[re.sub(r"\d+", "N", str(refusal))[:110]] += 1
            except Exception:
                failed.append(seed)
                print(f"Seed {seed}:", traceback.format_exc(limit=-3), flush=True)
    print(f"The properties hold on {held.total()} trials: {dict(held.most_common())}")
    print(f"They fail on {len(failed)}: {failed}")
    print(
        f"{refused.total()} more were refused:",
        *(f"  {n} {why}" for why, n in refused.most_common()),
        sep="\n",
    )
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())

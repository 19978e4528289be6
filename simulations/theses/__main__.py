"""python -m simulations.theses [NAME ...] prints each figure beside its target, and fails if one is too far."""

import sys
import warnings

from imputeflow.numerics.threads import one_blas_thread
from imputeflow.qualification.cases.case import Check, failures
from imputeflow.report.qualification import markdown_tables
from simulations.theses import ali, brathen, von_maltitz, zhang, zhu

THESES = {"ali": ali, "brathen": brathen, "von_maltitz": von_maltitz, "zhang": zhang, "zhu": zhu}


def main(names: list[str]) -> int:
    if set(names) - set(THESES):
        sys.exit(f"The theses are: {', '.join(THESES)}.")
    checks: list[Check] = []
    # Some simulations impute as their source did, in a way that does not suit the analysis.
    with one_blas_thread(), warnings.catch_warnings(action="ignore", category=UserWarning):
        for name in names or THESES:
            checks.extend(THESES[name].checks())
    print("\n".join(markdown_tables(checks)))
    print(f"\n{len(failures(checks))} of {len(checks)} checks failed.")
    return 1 if failures(checks) else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

"""Write docs/validation.md from the comparisons: python -m tests.validation"""

import inspect
import sys
from pathlib import Path

from tests.validation import comparisons, with_mice

INTRODUCTION = """# Validation

`make validation` writes this page by running the comparisons in `tests/validation/`, which the tests run too. The
trials are not in the repository. The antidepressant trial is the DIA Scientific Working Group's, after Goldstein et al.
(2004), as shipped in rbmi. The asthma trial is as shipped in RefBasedMI, and the FEV data are mmrm's.
"""

parts, failed = [INTRODUCTION], []
for comparison in [*comparisons.ALL, *with_mice.ALL]:
    rows = list(comparison())
    failed += (missed := comparisons.failures(rows))
    lines = [
        f"## {inspect.getdoc(comparison)}",
        "",
        f"{len(rows) - len(missed)} of {len(rows)} are within tolerance.",
        "",
    ]
    lines += [
        "<details><summary>The figures</summary>",
        "",
        "| what | jaxpmm | outside | tolerance |",
        "| --- | --: | --: | --: |",
    ]
    lines += [
        f"| {r.what}{' (MISSED)' * (r in missed)} | {r.ours:.4f} | {r.theirs:.4f} | {r.tolerance:.2g} |" for r in rows
    ]
    parts.append("\n".join([*lines, "", "</details>", ""]))
(Path(__file__).parents[2] / "docs/validation.md").write_text("\n".join(parts))
sys.exit(f"Out of tolerance: {failed}" if failed else 0)

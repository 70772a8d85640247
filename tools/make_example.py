"""Write the simulated trial that ships in the package."""

from pathlib import Path

import numpy as np
import pandas as pd

SUBJECTS, WEEKS = 200, np.array([2, 4, 6, 8])


def main() -> None:
    rng = np.random.default_rng(2026)
    active = rng.permutation(SUBJECTS) % 2
    female, baseline = rng.random(SUBJECTS) < 0.6, np.round(rng.normal(24, 4, SUBJECTS))
    sd = np.array([3.5, 4.5, 5.0, 5.5])
    covariance = np.outer(sd, sd) * 0.85 ** (np.abs(WEEKS[:, None] - WEEKS) / 2)
    mean = np.array([-2, -3.5, -4.5, -5]) + np.outer(active, [-0.6, -1.6, -2.5, -3]) - 0.5 * female[:, None]
    change = mean - 0.3 * (baseline[:, None] - 24) + rng.multivariate_normal(np.zeros(4), covariance, SUBJECTS)
    reason = np.full(SUBJECTS, "", object)
    for j in range(1, len(WEEKS)):
        risks = {
            "Lack of efficacy": 1 / (1 + np.exp(2.6 - 0.2 * change[:, j - 1])),
            "Adverse event": 0.02 + 0.03 * active,
            "Other": 0.02,
        }
        for name, risk in risks.items():
            leaves = (reason == "") & (rng.random(SUBJECTS) < risk)
            reason[leaves], change[leaves, j:] = name, np.nan
    change[:, 1:3][rng.random((SUBJECTS, 2)) < 0.01] = np.nan
    people = {
        "subject": [f"S{i + 1:03d}" for i in range(SUBJECTS)],
        "arm": np.where(active, "Active", "Placebo"),
        "sex": np.where(female, "F", "M"),
        "baseline": baseline.astype(int),
        "reason": reason,
    }
    table = (
        pd.DataFrame(people).merge(pd.DataFrame({"week": WEEKS}), how="cross").assign(change=change.ravel().round(1))
    )
    table.to_csv(Path(__file__).parents[1] / "jaxpmm" / "data" / "example.csv", index=False)


if __name__ == "__main__":
    main()

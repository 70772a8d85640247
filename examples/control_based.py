"""Standard against control-based imputation: Table 2 and Figure 1 of Ratitch and O'Kelly (2011), on simulated data."""

import numpy as np

import jaxpmm as pmm

covariance = 30**2 * 0.75 ** np.sqrt(np.abs(np.subtract.outer(range(4), range(4))))
means = {"Placebo": [100, 104, 106, 107], "Active": [100, 114, 117, 119]}
dropout = {"Placebo": [0.13, 0.07, 0.025], "Active": [0.08, 0.065, 0.07]}
trial = pmm.Scenario(means, covariance, 150, dropout, on_previous=-0.4).trial(seed=1)

for name, donors in {"standard": "available", "control-based": "reference"}.items():
    imputed = pmm.impute(pmm.fit(trial, method=pmm.Sequential(1000, donors), seed=1))
    table = pmm.ancova(imputed, change=True).to_frame().query("term == 'contrast'")
    print(f"\n{name} imputation: Active less Placebo")
    print(table[["visit", "estimate", "lower", "upper", "se", "p"]].round(4).to_string(index=False))
    pmm.plots.profiles(imputed).savefig(f"{name}.png")

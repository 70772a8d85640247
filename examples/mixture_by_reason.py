"""The three rows of Table 5 in Ratitch and O'Kelly's paper on mixtures of LS means, on the simulated example trial."""

import jaxpmm as pmm

example = pmm.example_trial().table
trial = pmm.Trial.from_long(
    example.assign(score=example.baseline + example.change),
    subject="subject",
    visit="week",
    arm="arm",
    outcome="score",
    reference="Placebo",
    baseline="baseline",
    reason="reason",
    outcome_is="score",
)
model = pmm.Model("baseline + arm*week", covariance="toep", joint_baseline=True)
patterns = {"Adverse event": "baseline", "Lack of efficacy": "baseline", "Other": [2, 4]}
carried = {"Adverse event": "BOCF", "Lack of efficacy": "BOCF", "Other": "LOCF"}

results = {
    "MMRM, pattern mixture": pmm.mmrm_mixture(trial, model, patterns, vcov="empirical"),
    "MMRM after LOCF and BOCF": pmm.comparator(trial, carried, model=model, vcov="empirical"),
    "MMRM under MAR": pmm.mmrm(trial, model, vcov="empirical"),
}
print(results["MMRM, pattern mixture"].proportions, end="\n\n")
for name, result in results.items():
    row = result.contrast()
    print(f"{name:26}{row.estimate:7.2f}  ({row.lower:.2f}, {row.upper:.2f})  p = {row.p:.4f}")

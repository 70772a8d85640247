"""The R code of docs/from-r.md gives Python's numbers, and whole numbers need not be integers."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpmm as pmm
from tests.support.outside import need_r

PAGE = Path(__file__).parents[1] / "docs/from-r.md"

# Run after the page: it saves the page's results, and tries what the page's table says.
AFTERWARDS = """
for (name in c("j2r", "late", "compared", "grid", "pooled", "primary")) {
  write.csv(get(name), paste0(name, ".csv"), row.names = FALSE, na = "")
}
writeLines(format(distance, digits = 15), "distance.txt")
stopifnot(p[1, 2] == grid$p[grid[[1]] == deltas[1] & grid[[2]] == deltas[2]])

kinds <- data.frame(
  real = c(0.1, NA), whole = c(1L, NA), text = c("NA", NA), flag = c(FALSE, NA),
  level = factor(c("a", NA), c("b", "a")), date = as.Date(c("2024-03-31", NA))
)
sent <- to_pandas(kinds)
stopifnot(identical(py_to_r(py_get_item(sent, "level")$cat$categories$tolist()), c("b", "a")))
back <- from_pandas(import("copy")$copy(sent))
stopifnot(!anyNA(back[1, ]), all(is.na(back[2, ])), back$real[1] == 0.1, back$text[1] == "NA", !back$flag[1])
stopifnot(is.integer(from_pandas(import("copy")$copy(to_pandas(data.frame(week = c(2, 4)))))$week))

stopifnot(pmm$Hazards(pieces = 4L)$pieces == 4, inherits(try(pmm$Hazards(pieces = 4), silent = TRUE), "try-error"))
with(pmm$settings(threads = 1), {
  change <- pmm$ancova(imputed, visit = pmm$OverVisits(py_dict(list(8, 4), list(1, -1))))
})
write.csv(from_pandas(change$to_frame()), "change.csv", row.names = FALSE)

import("warnings")$simplefilter("error", pmm$PmmWarning)
stopifnot(grepl("PmmWarning", try(pmm$ancova(imputed, adjust = "baseline + sex"), silent = TRUE)))
"""


def reticulate_imports_imp():
    """Python 3.12 removed that module, with which older releases of reticulate start."""
    code = 'writeLines(readLines(system.file("config/config.py", package = "reticulate")))'
    script = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True).stdout
    return "import imp" in map(str.strip, script.splitlines())


def assert_saved(name, wanted):
    found = pd.read_csv(f"{name}.csv")
    columns = ["estimate", "se", "df", "p"]
    np.testing.assert_allclose(found[columns], wanted.to_frame()[columns], rtol=1e-9)


def test_the_page_gives_the_numbers_of_python(example, example_draws, tmp_path, monkeypatch):
    need_r("reticulate")
    if sys.version_info >= (3, 12) and reticulate_imports_imp():
        pytest.skip("this reticulate needs Python 3.11 or earlier, as docs/from-r.md says")
    monkeypatch.chdir(tmp_path)
    Path("page.R").write_text("\n".join([*re.findall(r"```r\n(.*?)```", PAGE.read_text(), re.DOTALL), AFTERWARDS]))
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable}
    ran = subprocess.run(["Rscript", "page.R"], env=environment, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stdout + ran.stderr
    assert "PmmWarning" not in ran.stderr

    j2r = pmm.analyze(example, "J2R", adjust="baseline + sex", visit=8, seed=1)
    assert_saved("j2r", j2r)
    assert f"{j2r.contrast().estimate:.3f}"[:-1] in ran.stdout
    assert_saved("primary", pmm.analyze(example, "J2R", visit=8, seed=1))
    assert_saved("compared", pmm.compare(example_draws, ["MAR", "J2R", "CIR"]))

    imputed = pmm.impute(example_draws, {"Adverse event": "J2R", "Lack of efficacy": pmm.Causal(0.5)})
    assert_saved("late", pmm.ancova(imputed, visit=pmm.Average([6, 8]), delta=pmm.Delta(2, arm="Active")))
    assert_saved("change", pmm.ancova(imputed, visit=pmm.OverVisits({8: 1, 4: -1})))
    columns = ["estimate", "se", "df"]
    by_lm = pd.read_csv("pooled.csv").iloc[0]
    assert by_lm[columns].tolist() == pytest.approx(pmm.ancova(imputed).contrast()[columns].tolist())

    surface = pmm.surface(imputed, [pmm.Delta(1, arm="Placebo"), pmm.Delta(1, arm="Active")])
    deltas = np.linspace(-6, 6, 25)
    assert_saved("grid", surface.grid(deltas, deltas))
    assert float(Path("distance.txt").read_text()) == pytest.approx(surface.tipping_point([0, 1]).distance)
    assert Path("heatmap.png").stat().st_size
    assert "Jump to reference" in Path("results/report.html").read_text()


@given(st.integers(2, 10**6))
def test_a_whole_float_is_a_count(m):
    for method in (pmm.Bayes(float(m)), pmm.Bayes(m=np.float64(m)), pmm.Sequential(float(m)), pmm.Washout(float(m))):
        assert type(method.m) is int
        assert method.m == m


@pytest.mark.parametrize("seed", [1.5, float("nan"), float("inf"), True, 2.0**53])
def test_any_other_is_refused(example, seed):
    # From 2**53 a float stands for several whole numbers.
    with pytest.raises(pmm.SpecificationError, match="seed must be a whole number"):
        pmm.fit(example, seed=seed)


def test_an_integer_na_of_r_is_not_analysed_as_a_number(example):
    data = example.table.assign(change=example.table.change.fillna(-(2**31)).astype(int))
    with pytest.raises(pmm.DataError, match=r"'change'.*integer NA"):
        pmm.Trial.from_long(data, subject="subject", visit="week", arm="arm", outcome="change", reference="Placebo")

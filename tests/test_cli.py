import json
import os
import subprocess
import sys

import pytest

import jaxpmm as pmm
from jaxpmm.data.example import PATH
from tests.support.cli import run

COLUMNS = "--subject subject --visit week --arm arm --outcome change --reference Placebo --baseline baseline"
DATA = [PATH, *COLUMNS.split(), "--strategy", "J2R", "-m", 200, "--seed", 3]


def test_analyze_gives_what_python_gives(example, tmp_path):
    output = run("analyze", *DATA, "--delta", -1.5, "--delta-arm", "Active", "--output", tmp_path / "r.json")
    wanted = pmm.analyze(example, "J2R", method=pmm.Bayes(200), delta=pmm.Delta(-1.5, arm="Active"), seed=3)
    saved = json.loads((tmp_path / "r.json").read_text())
    assert [row["estimate"] for row in saved["table"]] == pytest.approx(list(wanted.table["estimate"]), abs=1e-12)
    assert saved["version"] == 2
    assert "J2R" in output


def test_tipping_prints_and_plots(example, tmp_path):
    output = run("tipping", *DATA, "--plot", tmp_path / "t.png")
    imputed = pmm.impute(pmm.fit(example, strategy="J2R", method=pmm.Bayes(200), seed=3))
    wanted = pmm.surface(imputed, pmm.Delta(1, arm=["Active"])).tipping_point()
    assert " ".join(wanted.message.split()) in " ".join(output.split())
    assert (tmp_path / "t.png").read_bytes().startswith(b"\x89PNG")


def test_an_existing_output_is_kept(tmp_path):
    (tmp_path / "r.csv").write_text("mine")
    with pytest.raises(SystemExit, match="--overwrite"):
        run("analyze", *DATA, "--output", tmp_path / "r.csv")
    assert (tmp_path / "r.csv").read_text() == "mine"


def test_a_formula_cannot_run_code(tmp_path):
    with pytest.raises(SystemExit, match="Error"):
        run("analyze", *DATA, "--model", f"arm + I(open('{tmp_path}/ran', 'w'))")
    assert not (tmp_path / "ran").exists()


def test_demo_runs_outside_the_checkout(tmp_path):
    (tmp_path / "jaxpmm-demo").write_text("mine")
    done = subprocess.run([sys.executable, "-m", "jaxpmm", "demo"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "M = 10,000" in done.stdout
    assert "contrast" in done.stdout.splitlines()[3]
    assert "jaxpmm-demo-2" in done.stdout
    assert "LS mean (SE)" in (tmp_path / "jaxpmm-demo-2/report.html").read_text("utf-8")
    assert (tmp_path / "jaxpmm-demo").read_text() == "mine"


def test_doctor_passes_here_and_fails_on_wrong_numbers(monkeypatch):
    printed = run("doctor")
    assert printed.count("\nok ") == 4
    assert "s in float64 and" in printed
    assert "\nUse float" in printed
    assert "fails the checks" not in printed
    monkeypatch.setattr("jaxpmm.cli.doctor.stdtr", lambda df, t: 0.4)
    with pytest.raises(SystemExit, match="wrong numbers"):
        run("doctor")


def test_the_cache_is_used_and_survives_damage(tmp_path):
    def analyze(cache):
        command = [sys.executable, "-m", "jaxpmm", "analyze", *map(str, DATA)]
        done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"JAXPMM_CACHE": str(cache)})
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    wanted, entries = analyze(tmp_path), sorted(tmp_path.glob("*-cache"))
    assert len(entries) > 3
    entries[0].write_bytes(entries[0].read_bytes()[:-40])
    entries[1].write_bytes(b"rubbish")
    assert analyze(tmp_path) == wanted
    assert b"rubbish" not in [path.read_bytes() for path in tmp_path.iterdir()]
    assert analyze(entries[2] / "not a folder") == wanted

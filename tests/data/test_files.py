import json
import zlib
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpmm as pmm
from jaxpmm.data.read import column_names, open_table
from jaxpmm.data.readers import stream
from tests.support import trials

DATA = trials.frame(12).round(2).assign(id=lambda d: d.id.map("{:05}".format), sex=lambda d: d.sex + "é")
CLEAN = DATA.to_csv(index=False)


def assert_same(source):
    found = trials.trial(source)
    wanted = trials.trial(DATA)
    assert found.subjects == wanted.subjects
    assert found.visits == [2, 4, 8, 12]
    assert found.arms == ["A", "B"]
    assert found.reasons == wanted.reasons
    np.testing.assert_allclose(np.c_[found.y, found.baseline], np.c_[wanted.y, wanted.baseline], 1e-14)
    assert set(found.table.iloc[:, -4]) == {"Fé", "Mé"}


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        DATA.to_csv(index=False, sep=";", decimal=",", na_rep=".").encode(),
        DATA.to_csv(index=False, sep="\t", na_rep="NA", lineterminator="\r\n").encode(),
        DATA.to_csv(na_rep=".A", quoting=1, lineterminator="\r").encode(),
        ("Study 1, final\n\nListing,,,,,,\n" + CLEAN.replace("\n", "\n\n,,,,,,\n", 3)).encode(),
        ("sep=|\n" + CLEAN.replace(",", " | ")).encode(),
        CLEAN.replace("id,arm,base", " ID ,Arm,BASE.", 1).encode(),
    ],
    ids=range(12),
)
def test_text_as_people_save_it(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content)
    assert_same(tmp_path / "t.csv")


def test_a_windows_code_page_is_read_with_a_warning(tmp_path):
    (tmp_path / "t.csv").write_bytes(CLEAN.encode("cp1252"))
    with pytest.warns(pmm.PmmWarning, match="Line 2 .* Windows-1252"):
        assert_same(tmp_path / "t.csv")
    assert_same(pmm.read_table(tmp_path / "t.csv", encoding="cp1252"))


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "xpt", "dta", "sav"])
def test_other_formats(tmp_path, suffix):
    path, table = tmp_path / f"t.{suffix}", DATA.assign(why=DATA.why.fillna(""))
    if suffix == "xlsx":
        table.to_excel(path, index=False, startrow=2, startcol=1)
    elif suffix == "parquet":
        table.to_parquet(path)
    elif suffix == "xpt":
        pyreadstat.write_xport(table, str(path))
    else:
        coded = table.assign(arm=(table.arm == "B") + 1)
        getattr(pyreadstat, f"write_{suffix}")(coded, str(path), variable_value_labels={"arm": {1: "A", 2: "B"}})
    assert_same(path)
    path.write_bytes(path.read_bytes()[:333])
    with pytest.raises(pmm.PmmError, match="Cannot read"):
        pmm.read_table(path)


def test_a_sas_data_set(tmp_path):
    """R's haven wrote DATA to this file, with one outcome as the special missing value .A."""
    path = Path(__file__).with_name("trial.sas7bdat")
    assert_same(path)
    (tmp_path / path.name).write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(pmm.PmmError, match="Cannot read"):
        pmm.read_table(tmp_path / path.name)


def test_subjects_who_differ_by_a_trailing_zero_are_warned_of(tmp_path):
    data = DATA.assign(id="1." + (DATA.id.astype(int) - 100).astype(str))
    data.to_csv(tmp_path / "trial.csv", index=False)
    with pytest.raises(pmm.PmmError), pytest.warns(pmm.PmmWarning, match=r"1\.1 and 1\.10"):
        trials.trial(tmp_path / "trial.csv")
    assert len(trials.trial(pd.read_csv(tmp_path / "trial.csv", dtype={"id": str})).subjects) == 12


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_cut_within_a_row_or_of_two_data_sets_is_refused(tmp_path, version):
    path = tmp_path / "trial.xpt"
    pyreadstat.write_xport(DATA, str(path), file_format_version=version)
    assert_same(path)
    whole = path.read_bytes()
    for content, cause in ((whole[:-160], "cut short"), (whole + whole[240:], "more than one data set")):
        path.write_bytes(content)
        with pytest.raises(pmm.PmmError, match=cause):
            pmm.read_table(path)


@pytest.mark.parametrize(("version", "kept"), [(5, 80), (8, 80), (8, 240)])
def test_a_transport_file_cut_after_a_zero_or_short_of_its_count_is_refused(tmp_path, version, kept):
    path, rows_of_24_bytes = tmp_path / "trial.xpt", pd.DataFrame({"zero": 0.0, "y": range(50), "one": 1.0})
    pyreadstat.write_xport(rows_of_24_bytes, str(path), file_format_version=version)
    assert len(pmm.read_table(path)) == 50
    path.write_bytes(path.read_bytes()[: kept - 50 * 24])
    with pytest.raises(pmm.PmmError, match="cut short"):
        pmm.read_table(path)


def test_an_error_cell_is_found_beyond_column_z(tmp_path):
    row = {f"x{k}": [1, 2] for k in range(1, 28)}
    pd.DataFrame(row | {"x28": [3, "#REF!"]}).to_excel(tmp_path / "t.xlsx", index=False)
    assert pmm.read_table(tmp_path / "t.xlsx").iloc[1].tolist() == [2] * 27 + ["#REF!"]


def test_polars():
    assert_same(pl.from_pandas(DATA))
    assert_same(pl.from_pandas(DATA).lazy())


@pytest.mark.parametrize(("suffix", "value"), [("csv", "<5"), ("xlsx", "<5"), ("xlsx", "#DIV/0!")])
def test_text_in_the_outcome_is_reported_with_its_row(tmp_path, suffix, value):
    path = tmp_path / f"t.{suffix}"
    if suffix == "xlsx":
        y = DATA.y.astype(object).mask(DATA.index == 5, value)
        DATA.assign(y=y).to_excel(path, index=False)
    else:
        y = DATA.y.astype(str).str.replace(".", ",").mask(DATA.index == 5, value)
        DATA.assign(y=y).to_csv(path, index=False, sep=";")
    with pytest.raises(pmm.PmmError, match=f"'y' holds '{value}', which is not a number, in row 7"):
        trials.trial(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n1;1,234\n2;5\n", "'1,234' in column 'b', row 2, may have a decimal mark"),
        ("a;b\n1,5;1.234\n2;5\n", "'1.234' in column 'b', row 2"),
        ("a,b,c\n1,2,3\n1,2,3\n1,2\n", "row 4 has 2 cells"),
        ("a,b\n1,2\n1,2\n1,2,5\n", "row 4 has 3 cells"),
        ('a,b\n1,"2\n3,4\n', "quotation marks from line 2"),
        ("a,a\n1,2\n", "appears twice"),
        ("1,2\n3,4\n", "Add a header"),
        ("", "empty"),
        ("a,b\n1,x\0\n", "line 2 has a NUL"),
    ],
)
def test_what_is_ambiguous_is_named(tmp_path, content, message):
    (tmp_path / "t.csv").write_text(content)
    with pytest.raises(pmm.PmmError, match=message):
        pmm.read_table(tmp_path / "t.csv")


@given(st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=5), st.sampled_from(".,"))
def test_numbers_come_back_exactly(tmp_path_factory, values, decimal):
    path = tmp_path_factory.mktemp("numbers") / "t.csv"
    pd.DataFrame({"x": values, "half": 0.5}).to_csv(path, sep=";", decimal=decimal, index=False)
    assert pmm.read_table(path).x.tolist() == values


def test_column_names_with_spaces_and_dots_work_in_formulas():
    data = trials.frame()
    renamed = trials.trial(data.rename(columns={"sex": "Sex at.birth", "base": "Base.Line"}), baseline="base line")
    found = pmm.mmrm(renamed, "`Sex at.birth` + base.line + ARM*Week").contrast()
    assert found.estimate == pytest.approx(pmm.mmrm(trials.trial(data), "sex + base + arm*week").contrast().estimate)


def test_an_empty_events_table_is_warned_of(tmp_path):
    (tmp_path / "e.csv").write_text("id,week\n")
    with pytest.warns(pmm.PmmWarning, match="no rows"):
        trials.trial(events=tmp_path / "e.csv")


@pytest.mark.parametrize("code", [-99, "-99", [-99.0]])
def test_numeric_missing_codes(tmp_path, code):
    table = DATA.fillna({"y": -99.0})
    table.to_csv(tmp_path / "t.csv", index=False)
    assert_same(pmm.read_table(tmp_path / "t.csv", missing=code))
    assert_same(pmm.read_table(table, missing=code))


def test_full_width_digits_and_typographic_minus_signs_are_numbers(tmp_path):
    (tmp_path / "t.csv").write_text("a,b\n\uff12\uff13\uff0e\uff12,\u22121\n4,5\n", "utf-8")
    assert pmm.read_table(tmp_path / "t.csv").to_dict("list") == {"a": [23.2, 4], "b": [-1, 5]}


def test_a_header_with_blanks(tmp_path):
    (tmp_path / "t.csv").write_text("a,,,d,e\n1,21,21,4,5\n2,3,4,5,6\n")
    assert pmm.read_table(tmp_path / "t.csv").shape == (2, 5)


def test_likely_slips_are_warned_of():
    with pytest.warns(pmm.PmmWarning, match="two subjects"):
        trials.trial(DATA.assign(id=DATA.id.mask(DATA.index == 0, "101")))
    with pytest.warns(pmm.PmmWarning, match="against their numbers"):
        trials.trial(DATA, visits=[2, 12, 4, 8])


def dataset_json(table, version):
    """The table as CDISC's specification lays it out, with the baseline as a decimal, which is written as text."""
    kinds = {name: "double" if column.dtype.kind in "if" else "string" for name, column in table.items()}
    kinds["base"] = "decimal"
    cells = table.assign(base=table.base.map(repr)).astype(object)
    rows = cells.where(cells.notna(), None).to_numpy().tolist()
    if version == "1.0":
        kinds = {"ITEMGROUPDATASEQ": "integer"} | kinds
        items = [{"name": name, "label": name.title(), "type": kind} for name, kind in kinds.items()]
        group = {"records": len(rows), "items": items, "itemData": [[k, *row] for k, row in enumerate(rows, 1)]}
        return json.dumps({"clinicalData": {"itemGroupData": {"IG.T": group}}}, indent=1).encode()
    columns = [{"name": name, "label": name.title(), "dataType": kind} for name, kind in kinds.items()]
    top = {"datasetJSONVersion": "1.1.0", "records": len(rows), "columns": columns}
    if version == "json":
        return json.dumps(top | {"rows": rows}).encode()
    lines = "\n".join(json.dumps(line, ensure_ascii=False) for line in [top, *rows]).encode()
    return zlib.compress(lines) if version == "dsjc" else lines


def saved(table, folder, kind):
    path = folder / f"t.{kind.replace('1.0', 'json')}"
    if kind in ("1.0", "json", "ndjson", "dsjc"):
        path.write_bytes(dataset_json(table, kind))
    elif kind in ("csv", "xlsx", "parquet"):
        getattr(table, f"to_{kind.replace('xlsx', 'excel')}")(path, index=False)
    else:
        write = getattr(pyreadstat, f"write_{kind.replace('xpt', 'xport')}")
        write(table.fillna({"why": ""}), str(path), column_labels=[name.title() for name in table])
    return path


LABELLED_FORMATS = ["1.0", "json", "ndjson", "dsjc", "xpt", "dta", "sav"]
FORMATS = ["csv", "xlsx", "parquet", *LABELLED_FORMATS]


@pytest.mark.parametrize("kind", FORMATS)
def test_choosing_rows_and_columns_changes_nothing_else(tmp_path, kind):
    path = saved(DATA, tmp_path, kind)
    assert_same(path)
    assert column_names(path) == list(DATA)
    whole = pmm.read_table(path)
    keep = whole.week.isin([2, 12]) & (whole.arm == "B") & whole.why.isna()
    part = pmm.read_table(path, where={"WEEK": ["02", 12.0], "arm": " b", "why": None}, columns=["y", "ID"])
    pd.testing.assert_frame_equal(part, whole.loc[keep, ["id", "y"]])
    assert part.attrs["notes"][:2] == (
        "kept the rows where week is '02' or 12.0, leaving out 24",
        "kept the rows where arm is ' b', leaving out 12",
    )
    assert part.attrs["labels"] == ({"id": "Id", "y": "Y"} if kind in LABELLED_FORMATS else {})
    assert list(pmm.read_table(path, columns=lambda name: name.startswith("w"))) == ["why", "week"]
    assert open_table(path).counts("ARM").to_dict() == {"A": 24, "B": 24}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(where={"weak": 2}), "Did you mean 'week'"),
        (dict(where={"week": [2, 3]}), "no row has 3 in column 'week', which holds 2, 4, 8, 12"),
        (dict(where={"arm": ""}), "which holds 'A', 'B'"),
        (dict(where={"id": 101, "arm": "B"}), "In those it holds 'A'"),
        (dict(where={"week": []}), "needs a value"),
        (dict(where="week == 2"), "must be a dict"),
        (dict(columns=["age"]), "Unknown column"),
        (dict(missing={"age": 99}), "Unknown column"),
    ],
)
def test_a_wrong_choice_lists_what_is_there(tmp_path, options, message):
    for source in (DATA, saved(DATA, tmp_path, "csv")):
        with pytest.raises(pmm.PmmError, match=message):
            pmm.read_table(source, **options)


@given(
    seed=st.integers(0, 1000),
    kind=st.sampled_from(FORMATS),
    types=st.fixed_dictionaries(
        {
            "id": st.sampled_from(["int32", "float64", "str"]),
            "week": st.sampled_from(["int8", "float32", "str"]),
            "base": st.just("float64"),
            "y": st.sampled_from(["float64", "str"]),
        }
    ),
)
def test_the_format_and_the_storage_types_leave_the_trial_alone(tmp_path_factory, seed, kind, types):
    data = trials.frame(8, seed=seed).round(3)
    stored = data.astype(types)
    if types["y"] == "str":
        stored["y"] = stored.y.mask(data.y.isna(), "")
    found = trials.trial(saved(stored, tmp_path_factory.mktemp("formats"), kind))
    wanted = trials.trial(data)
    assert [int(subject) for subject in found.subjects] == wanted.subjects
    assert [int(visit) for visit in found.visits] == wanted.visits
    assert (found.arms, found.reasons) == (wanted.arms, wanted.reasons)
    np.testing.assert_array_equal(found.arm, wanted.arm)
    np.testing.assert_allclose(np.c_[found.y, found.baseline], np.c_[wanted.y, wanted.baseline], 1e-14)


CELLS = ["1", "+2.5", "07", "1e3", "", " ", "NA", ".", "é", " x ", '"a,b"', '"1,5"', '""', '"a""b"', '5"', "\u00a0"]
IRREGULAR = [' "a,b"', '"a"b', '"a\nb"', '"', "\r", "\n", ",", "\0"]


def outcome_of_reading(path):
    try:
        table = pmm.read_table(path)
    except (pmm.PmmError, pmm.PmmWarning) as error:
        return str(error)
    return table.to_csv(), table.dtypes.tolist(), table.attrs


@settings(max_examples=80)
@given(
    rows=st.lists(st.lists(st.sampled_from(CELLS * 8 + IRREGULAR), min_size=3, max_size=3), min_size=1, max_size=6),
    title=st.sampled_from(["", "Listing\n\n"]),
    newline=st.sampled_from(["\n", "\r\n"]),
    endings=st.integers(0, 2),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "cp1252"]),
    block=st.sampled_from([1, 20, 1000]),
)
def test_streaming_agrees_with_the_careful_reader(tmp_path_factory, rows, title, newline, endings, encoding, block):
    path = tmp_path_factory.mktemp("stream") / "t.csv"
    path.write_bytes((title + newline.join(["a,b,c", *map(",".join, rows)]) + newline * endings).encode(encoding))
    with mock.patch.object(stream, "BLOCK_BYTES", block):
        streamed = outcome_of_reading(path)
    with mock.patch.object(stream, "read", return_value=None):
        assert streamed == outcome_of_reading(path)


@pytest.mark.parametrize("options", [{}, dict(quoting=1, lineterminator="\r\n"), dict(sep=";", encoding="utf-8-sig")])
def test_ordinary_text_is_streamed(tmp_path, options):
    DATA.to_csv(tmp_path / "t.csv", index=False, **options)
    assert stream.read(tmp_path / "t.csv", None, choose=list).index.tolist() == list(range(2, 50))


def test_a_column_that_is_not_kept_still_shows_the_decimal_mark(tmp_path):
    (tmp_path / "t.csv").write_text("a;b;c\n1,5;1,234;1.234\n2;5;6\n")
    assert pmm.read_table(tmp_path / "t.csv", columns=["b"]).b.tolist() == [1.234, 5]
    with pytest.raises(pmm.PmmError, match="thousands separator"):
        pmm.read_table(tmp_path / "t.csv", columns=["c"])


def test_a_named_index_in_parquet_is_a_column(tmp_path):
    for index in (pd.RangeIndex(5, 8, name="id"), pd.Index(["a", "c", "b"], name="id")):
        pd.DataFrame({"y": [1.5, 2, 3]}, index).to_parquet(tmp_path / "t.parquet")
        assert pmm.read_table(tmp_path / "t.parquet").to_dict("list") == {"id": list(index), "y": [1.5, 2, 3]}


def test_cells_made_missing_are_counted(tmp_path):
    (tmp_path / "t.csv").write_text("Listing\nid,y,why\n1,NA,NA\n2,NA,AE\n3,.,NA\n4,1.5,\n")
    assert pmm.read_table(tmp_path / "t.csv").attrs["notes"] == (
        "took row 2 as the header, and skipped the 1 with text above it",
        "read 'NA' as missing (2 in y, 2 in why)",
        "read '.' as missing (1 in y)",
    )


def test_na_that_may_be_a_label_is_warned_of(tmp_path):
    (tmp_path / "t.csv").write_text("id,y,stratum\n1,,NA\n2,1.5,SA\n")
    with pytest.warns(pmm.PmmWarning, match="'NA' is read as missing in 1 cells of column 'stratum'"):
        pmm.read_table(tmp_path / "t.csv")
    assert pmm.read_table(tmp_path / "t.csv", missing=["."]).stratum.tolist() == ["NA", "SA"]


def test_a_missing_code_that_hits_a_subject_is_named():
    data = trials.frame(12).assign(id=lambda d: d.id - 5).fillna({"y": 99})
    with pytest.warns(pmm.PmmWarning, match="column 'id', whose other values run from 96 to 107"):
        table = pmm.read_table(data, missing=[99])
    with pytest.raises(pmm.PmmError, match="after '99' was read as missing"):
        trials.trial(table)
    np.testing.assert_array_equal(
        trials.trial(pmm.read_table(data, missing={"y": 99})).y, trials.trial(trials.frame(12)).y
    )


@pytest.mark.parametrize("code", [-99, -9, 99, 999])
def test_a_code_left_among_the_outcomes_is_warned_of(code):
    with pytest.warns(pmm.PmmWarning, match=f"'y' holds {code} "):
        trials.trial(DATA.fillna({"y": code}))
    trials.trial(DATA.assign(y=DATA.y - DATA.y.median() + code).round())  # among its like, it is a value


def test_failures_to_read_name_their_cause(tmp_path):
    lines = dataset_json(DATA, "ndjson")
    contents = {
        "empty.xpt": (b"", "it is empty"),
        "cut.ndjson": (lines[: lines.rindex(b"\n")], "states 48 records and holds 47"),
        "cut.json": (dataset_json(DATA, "json")[:-50], "line 1 is not JSON"),
        "cut.dsjc": (dataset_json(DATA, "dsjc")[:-50], "cut short"),
        "other.json": (b'{"columns": ["a"], "data": [[1]]}', "not CDISC Dataset-JSON"),
        "cport.xpt": (b"**COMPRESSED** " * 5, "PROC CPORT"),
    }
    for name, (content, _) in contents.items():
        (tmp_path / name).write_bytes(content)
    causes = {name: cause for name, (_, cause) in contents.items()}
    causes |= {"a\0.csv": "NUL", "absent.csv": "no such file", "": "a folder", "x" * 300: "too long"}
    for name, cause in causes.items():
        for read in (pmm.read_table, column_names):
            with pytest.raises(pmm.DataError, match=cause):
                read(tmp_path / name)
    denied = mock.patch.object(Path, "stat", side_effect=PermissionError(13, "Permission denied"))
    with pytest.raises(pmm.DataError, match="Permission denied"), denied:
        pmm.read_table(tmp_path / "t.csv")

"""Putting a measured table into the manual."""

from pathlib import Path

START, END = "<!-- measured -->", "<!-- end -->"


def replace_table(name: str, lines: list[str]) -> None:
    page = Path(__file__).parents[1] / "docs" / name
    before, rest = page.read_text().split(START)
    page.write_text("\n".join([before + START, "", *lines, "", END + rest.split(END)[1]]))

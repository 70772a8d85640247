"""Results as files."""

import os
from typing import TYPE_CHECKING, Any

from .atomic import writing
from .text import to_json, write_csv

if TYPE_CHECKING:
    from ..inference.result import Result

VERSION = 1
SUFFIXES = (".csv", ".json")


def content(result: "Result") -> dict[str, Any]:
    varied = {} if result.delta_values is None else {"delta_values": result.delta_values}
    return {"title": result.title, "notes": result.notes, "table": result.table, **varied}


def write(result: "Result", path: str | os.PathLike, overwrite: bool) -> None:
    with writing(path, overwrite, SUFFIXES) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        if temporary.suffix == ".csv":
            write_csv(result.table, file)
        else:
            file.write(to_json({"format": "jaxpmm-result", "version": VERSION, **content(result)}))

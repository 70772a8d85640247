"""One .npz file of named sections. It holds arrays and a JSON header, and no pickle."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from ..core import limits
from ..core.aliases import FilePath
from ..version import __version__
from .atomic import writing
from .header import check_header
from .values import pack, unpack

# The keyword arguments of some record. Their types are whatever the file says, until the record is made of them.
Section: TypeAlias = dict[str, Any]


class Format(NamedTuple):
    name: str
    version: int  # the one that is written, and the newest that can be read


def fields_of(record: object, names: Iterable[str]) -> Section:
    return {name: getattr(record, name) for name in names}


def write_archive(path: FilePath, form: Format, sections: Mapping[str, Section], overwrite: bool) -> None:
    arrays: dict[str, np.ndarray] = {}
    header = {"format": form.name, "version": form.version, "jaxpmm": __version__, "content": pack(sections, arrays)}
    header_bytes = np.frombuffer(json.dumps(header).encode(), np.uint8)
    members: Section = {"header": header_bytes, **arrays}
    with writing(path, overwrite) as temporary, temporary.open("wb") as file:
        np.savez(file, **members)


def read_archive(path: Path, form: Format) -> dict[str, Section]:
    with np.load(path, allow_pickle=False) as arrays:
        # A file may hold twice the limit of one array, since it has the trial and the design besides the parameters.
        unzipped = sum(member.file_size for member in arrays.zip.infolist())
        limits.check_held(unzipped / 2, "The file", "It is too large.")
        header = json.loads(arrays["header"].tobytes())
        check_header(header, form.name, form.version)
        return cast(dict[str, Section], unpack(header["content"], arrays))

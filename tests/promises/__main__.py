"""Record what a release promises: python -m tests.promises calls | files | manual | numbers [PART ...]

Where parts of the workload are named, the other parts keep the numbers that they have.
"""

import json
import sys
from pathlib import Path

import jaxpmm as pmm
from tests.promises import manuals, surface, workload
from tests.storage import kept

HERE = Path(__file__).parent
CLONE = Path(pmm.__file__).parents[1]  # of the release that is recorded
PARTS = {part.__name__: part for part in workload.PARTS}


def write(path, sections):
    """JSON with one line for each entry of each section."""
    parts = []
    for section, entries in sections.items():
        if isinstance(entries, dict):
            lines = ",\n".join(f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items())
            parts.append(f" {json.dumps(section)}: {{\n{lines}\n }}")
        else:
            parts.append(f" {json.dumps(section)}: {json.dumps(entries)}")
    path.write_text("{\n" + ",\n".join(parts) + "\n}\n")


match sys.argv[1:]:
    case ["calls"]:
        write(HERE / f"calls-{pmm.__version__}.json", surface.describe())
    case ["manual"]:
        manuals.record(CLONE, pmm.__version__)
    case ["files"]:
        kept.record(CLONE / "examples")
    case ["numbers", *names] if set(names) <= set(PARTS):
        found = {part: {name: workload.numbers(table) for name, table in PARTS[part]()} for part in names or PARTS}
        before = json.loads((HERE / "numbers.json").read_text()) if names else {}
        write(HERE / "numbers.json", {**before, "version": pmm.__version__, **found})
    case _:
        sys.exit(__doc__)

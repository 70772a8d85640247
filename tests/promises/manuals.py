"""The Python snippets of each release's manual, a page to a file. They are programs that users may have copied."""

import re
from pathlib import Path

FOLDER = Path(__file__).with_name("snippets")


def code_in(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


def record(clone, version):
    """Write a release's snippets, from its own clone. It refuses to replace them."""
    (FOLDER / version).mkdir(parents=True)
    for page in [clone / "README.md", *clone.glob("docs/*.md")]:
        if code := code_in(page):
            (FOLDER / version / f"{page.stem}.txt").write_text(code)

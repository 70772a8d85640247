"""Names for the types that recur in annotations."""

import os
from collections.abc import Hashable, Iterable
from typing import TypeAlias

# A subject, arm, visit, reason, level or column as the user's data have it: text, a number or a date.
Label: TypeAlias = Hashable
Labels: TypeAlias = Label | Iterable[Label]  # one or several
FilePath: TypeAlias = str | os.PathLike[str]
Notes: TypeAlias = dict[str, str]  # what a result says of itself, by heading

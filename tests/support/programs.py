"""Reading lowered programs."""

import math
import re


def divided_batches(text):
    """The LAPACK calls that jaxlib would divide among threads, by the rule in its lapack_kernels.cc."""
    found = []
    for name, operands in re.findall(r"custom_call @lapack_[sd](\w+)_ffi.* : \((.*?)\) ->", text):
        *batch, n, k = map(int, re.findall(r"(\d+)x", operands.split(", ")[-1]))
        work = {"potrf": n**3 // 3, "trsm": n * n * k}.get(name, math.inf)
        if math.prod(batch) > max(math.ceil(200_000 / max(work, 1)), 1):
            found.append((name, operands))
    return found

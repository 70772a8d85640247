import contextlib
import io
import sys
import warnings
from unittest import mock

from jaxpmm.cli import commands as cli


def run(*words):
    """What the command prints. A failure raises SystemExit with its message."""
    with (
        mock.patch.object(sys, "argv", ["jaxpmm", *map(str, words)]),
        mock.patch.object(cli, "use_cache_by_default"),
        mock.patch.object(cli, "gc"),
        mock.patch.object(warnings, "formatwarning"),
        contextlib.redirect_stdout(io.StringIO()) as output,
    ):
        try:
            cli.main()
        except SystemExit as stop:
            if stop.code:
                raise
    return output.getvalue()

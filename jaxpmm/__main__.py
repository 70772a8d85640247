"""`python -m jaxpmm` is the command line."""

from .cli import main

main()

"""Every stored format has a name and a version."""

from ..errors import DataError, show


def check_version(version: object, newest: int) -> None:
    """Refuse a version that this release cannot read. The message completes "Cannot read FILE:"."""
    if type(version) is not int:  # isinstance would let True pass
        raise DataError(f"its version is {show(version)}, and must be a whole number such as {newest}.")
    if not 1 <= version <= newest:
        raise DataError(f"its format is version {show(version)}, and this jaxpmm reads up to {newest}. Upgrade jaxpmm.")


def check_header(header: object, name: str, newest: int) -> None:
    """Refuse a header of another format than `name`, or of a version after `newest`."""
    if not isinstance(header, dict) or header.get("format") != name:
        raise DataError("it was not written by Draws.save() or Result.write().")
    check_version(header.get("version"), newest)

"""The one version number of stored streams, exports and saved calibrations."""

FORMAT = 3


class FormatError(ValueError):
    """Data that this program must leave alone."""


def readable(version: object, what: str) -> int:
    """The version that `what` states, as a number or as Redis's bytes, if this program reads it."""
    if isinstance(version, bytes) and version.isdigit():
        version = int(version)
    if type(version) is not int or version < 1:
        raise FormatError(f"{what} has no known format number, so Tocsin did not write it.")
    if version > FORMAT:
        raise FormatError(
            f"{what} is in format {version}, newer than the format {FORMAT} that this Tocsin "
            "reads. Nothing was changed. Upgrade Tocsin."
        )
    return version

"""The `tocsin` command. Each subcommand imports its work only when run, so --help answers at once."""

from service import collector, compiling  # noqa: F401  # it finds numba's cache a place

collector.relax()

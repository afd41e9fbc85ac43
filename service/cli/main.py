"""The command's options."""

import os
from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import Any

import click

from service.errors import TocsinError

_FILE = click.Path(dir_okay=False, path_type=Path)
_HEADER = click.option(
    "--header",
    multiple=True,
    metavar="NAME=VALUE",
    help="Send Prometheus this header, such as X-Scope-OrgID=team. May be repeated.",
)


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        # The matrices are tiny, and threads for them would only fight the workers for cores.
        for library in ("OPENBLAS", "OMP", "MKL"):
            os.environ.setdefault(f"{library}_NUM_THREADS", "1")
        try:
            return super().invoke(ctx)
        except TocsinError as error:
            raise click.ClickException(str(error)) from error


class _Words(click.types.StringParamType):
    """Several values in one environment variable are parted by commas or spaces."""

    def split_envvar_value(self, rv: str) -> list[str]:
        return rv.replace(",", " ").split()


class _Setting(click.Option):
    """Kubernetes sets TOCSIN_PORT=tcp://ADDRESS in every pod that can see a Service called tocsin."""

    def resolve_envvar_value(self, ctx: click.Context) -> str | None:
        value = super().resolve_envvar_value(ctx)
        linked = self.name == "port" and (value or "").startswith(("tcp://", "udp://", "sctp://"))
        return None if linked else value


def _setting(flag: str, text: str, *names: str, **more: Any) -> Callable[[Any], Any]:
    variable = "TOCSIN_" + flag.split("/")[0][2:].upper().replace("-", "_")
    if more.get("multiple"):
        more["type"] = _Words()
    else:
        more["default"] = None
    return click.option(
        flag, *names, cls=_Setting, help=text, envvar=variable, show_envvar=True, **more
    )


def _past(required: bool) -> Callable[[Any], Any]:
    options = (
        click.option(
            "--prometheus",
            metavar="URL",
            required=required,
            help="Read from this Prometheus, with any user:password@. Reads TOCSIN_PROMETHEUS_TOKEN.",
        ),
        click.option("--query", required=required, help="The series to read, in PromQL."),
        click.option("--since", help="How far back to read; 28d by default."),
        click.option("--until", metavar="TIME", help="Count back from this time; now by default."),
        _HEADER,
        click.option(
            "--step",
            help="Evaluate the query this often; 1m by default, or raw samples for a selector.",
        ),
    )
    return lambda command: reduce(lambda each, option: option(each), reversed(options), command)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="tocsin", prog_name="tocsin")
def tocsin() -> None:
    """Tocsin watches numeric streams and alarms on a change, at the false-alarm rate that you ask for."""


@tocsin.command()
@_setting("--host", "Address to listen on; 127.0.0.1 by default.")
@_setting("--port", "Port to listen on; 8080 by default.", type=int)
@_setting(
    "--data-dir",
    "Where the embedded server keeps its data; ./tocsin-data by default.",
    metavar="DIR",
)
@_setting(
    "--redis-url", "Use this Redis or Redis Cluster in place of the embedded server.", metavar="URL"
)
@_setting("--workers", "Worker processes; 1 by default.", type=int)
@_setting(
    "--webhook", "Send events to this webhook. May be repeated.", multiple=True, metavar="URL"
)
@_setting(
    "--alertmanager",
    "Send alerts to this Alertmanager. May be repeated.",
    multiple=True,
    metavar="URL",
)
@_setting(
    "--slack", "Send messages to this Slack webhook. May be repeated.", multiple=True, metavar="URL"
)
@_setting(
    "--prometheus",
    "The source of queries that name none. Reads TOCSIN_PROMETHEUS_TOKEN.",
    metavar="URL",
)
@_setting("--public-url", "The address that links in alarms point to.", metavar="URL")
@_setting(
    "--allowed-host",
    "A further host name to answer to with no token.",
    "allowed_hosts",
    multiple=True,
)
@_setting("--allow-unauthenticated", "Listen beyond loopback with no token.", is_flag=True)
@_setting(
    "--self-calibrate/--no-self-calibrate",
    "Whether data for an unknown stream starts it; yes by default.",
)
@_setting(
    "--group-by",
    "Watch remote-write series in groups by these labels, like job,instance.",
    metavar="LABELS",
)
@_setting(
    "--replica-label",
    "Take one of a pair of Prometheus servers at a time, and drop this label, which tells them apart.",
    metavar="LABEL",
)
@_setting(
    "--config", "A TOML file of settings, queries, sinks and stream defaults.", "file", type=_FILE
)
def serve(file: Path | None, **flags: Any) -> None:
    """Run the service.

    Secrets come from TOCSIN_TOKEN, TOCSIN_INGEST_TOKEN, TOCSIN_READ_TOKEN and TOCSIN_WEBHOOK_SECRET.
    """
    from service.cli import serve as command

    if flags["group_by"] is not None:
        flags["group_by"] = flags["group_by"].replace(",", " ").split()
    command.run(file, _given(flags))


def _given(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value not in (None, ())}


@tocsin.group()
def config() -> None:
    """Check a configuration file, or see what it would change."""


@config.command()
@click.argument("file", type=_FILE)
@_setting("--prometheus", "The source of queries that name none, as for serve.", metavar="URL")
def check(file: Path, **flags: Any) -> None:
    """Exit with status 0 if the file is valid, or else give the line and the cause."""
    from service.cli import configuration as command

    command.check(file, _given(flags))


@config.command()
@click.argument("file", type=_FILE)
@click.option(
    "--to", default="http://127.0.0.1:8080", metavar="URL", help="The service. Reads TOCSIN_TOKEN."
)
def diff(file: Path, to: str) -> None:
    """Say what a running service would change if it reloaded this file."""
    from service.cli import configuration as command

    command.diff(file, to)


@tocsin.command()
@click.argument("files", nargs=-1, metavar="[FILE]...")
@_past(required=False)
@click.option(
    "--config", type=_FILE, help="Use a service's patterns, and with no other input its queries."
)
@click.option(
    "--out-of", metavar="NAME", help="The denominators' column, or with --prometheus their query."
)
@click.option("--column", help="The values' column, by name or from 1.")
@click.option(
    "--train",
    type=int,
    help="Rows to calibrate on; 600 by default, or fewer if they are slow or few.",
)
@click.option(
    "--arl0",
    type=float,
    help="Observations between false alarms; 10,000 by default, or a year's if fewer.",
)
@click.option("--every", metavar="TIME", help="Time between false alarms, such as 30d.")
@click.option("--shared", is_flag=True, help="That level is for all the series together.")
@click.option(
    "--fail-on",
    type=click.Choice(["open", "any"]),
    help="Exit with status 3 if an alarm is still open at the end, or if there is any.",
)
@click.option(
    "--label-column", help="A column, such as a commit, whose cells name each alarm's rows."
)
@click.option("--no-adapt", is_flag=True, help="Hold the first baseline fixed.")
@click.option("--spec", type=_FILE, help="A JSON file of calibration fields.")
@click.option("--json", "as_json", is_flag=True, help="Print one line of JSON for each file.")
@click.option("--report", type=_FILE, help="Write the plots to this self-contained HTML file.")
@click.option(
    "--order",
    type=click.Choice(["timestamp", "arrival"]),
    help="With arrival, keep rows as they come.",
)
@click.option("--group", is_flag=True, help="Watch all of a file's series as one group.")
@click.option("--peers", is_flag=True, help="With --group: judge the series against each other.")
@click.option("--series", help="Replay only this one of a file's series.")
@click.option("--series-column", help="The columns that name each row's series, or none.")
@click.option("--time-column", help="The timestamps' column, or none.")
@click.option("--delimiter", help="A character, or tab, comma or semicolon.")
@click.option("--decimal", type=click.Choice(["point", "comma"]), help="The decimal mark.")
@click.option(
    "--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="How to read 01/02/03."
)
@click.option("--encoding", help="The files' encoding, such as cp1251.")
def replay(**options: Any) -> None:
    """Run each series of some files, or of a Prometheus, through a self-calibrating stream.

    It needs no server. The file - is standard input.
    """
    from service.cli import replay as command

    command.run(**options)


@tocsin.command()
@_past(required=True)
@click.option(
    "--to", default="http://127.0.0.1:8080", metavar="URL", help="The service. Reads TOCSIN_TOKEN."
)
@click.option(
    "--label",
    multiple=True,
    metavar="NAME=VALUE",
    help="A label that remote write adds. May be repeated.",
)
@click.option("--name", help="The metric's name for a query's series, as a recording rule's.")
def backfill(**options: Any) -> None:
    """Teach a running service the past of a query's series. It is safe to run again."""
    from service.cli import backfill as command

    command.run(**options)


@tocsin.command()
@click.option(
    "--prometheus",
    metavar="URL",
    required=True,
    help="Look at this Prometheus, with any user:password@. Reads TOCSIN_PROMETHEUS_TOKEN.",
)
@_HEADER
def init(prometheus: str, header: tuple[str, ...]) -> None:
    """Print a configuration that watches the services and hosts in a Prometheus."""
    from service.cli import init as command

    command.run(prometheus, header)


@tocsin.command()
@click.option("--once", is_flag=True, help="Exit when the alarms have arrived.")
@click.option("--port", type=int, help="Port to listen on; 8080 by default, or any that is free.")
@click.option("--url", help="Feed a running service in place of starting one. Reads TOCSIN_TOKEN.")
def demo(once: bool, port: int | None, url: str | None) -> None:
    """Start a service, feed it lifelike streams, and show their alarms arriving at a webhook."""
    from service.cli import demo as command

    command.run(once, port, url)

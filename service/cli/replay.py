"""`tocsin replay`: files, or a Prometheus's past, through the service's own monitor."""

import contextlib
import json
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

from calibration import CalibrationError, online
from calibration.online import (
    SMALLEST_SAMPLE,
    Json,
    Settings,
    for_group,
    replay,
    self_calibrating,
)
from service.cli import replay_output, work
from service.cli.replay_output import Outcome, Shown
from service.cli.source import Prometheus, duration, is_selector
from service.cli.work import Progress
from service.errors import BadInputError, TocsinError, as_bad_input
from service.intake import limits, samples, table
from service.intake.grid import Rows
from service.intake.remote_write import Series
from service.observations import COUNTERS, Batch, Frame, aligned, group_key
from service.web import page

_LARGEST_FILE, _MOST_ROWS = 2048 * limits.MIB, 50_000_000
_USUAL_STEP = "1m"
_REPORT_POINTS = 300_000


def run(
    files: tuple[str, ...],
    train: int | None,
    arl0: float | None,
    every: str | None,
    shared: bool,
    fail_on: str | None,
    label_column: str | None,
    no_adapt: bool,
    spec: Path | None,
    as_json: bool,
    report: Path | None,
    order: str | None,
    group: bool,
    prometheus: str | None,
    query: str | None,
    since: str,
    until: str | None,
    header: tuple[str, ...],
    step: str | None,
    **reading: Any,
) -> None:
    if bool(files) == bool(prometheus) or bool(prometheus) != bool(query):
        raise click.UsageError("Give FILE..., or --prometheus with --query.")
    fields = _spec(spec) if spec else {}
    flags: Json = {"warmup": train, "order": order, "adapt": False if no_adapt else None}
    if arl0 is not None and every:
        raise click.UsageError("Give --arl0 or --every, not both.")
    if label_column and prometheus:
        raise click.UsageError("--label-column needs a file.")
    if arl0 is not None or every:
        given = fields.get("false_alarm")
        interval = {"interval": given.get("interval")} if isinstance(given, dict) else {}
        flags["false_alarm"] = interval | ({"every": every} if every else {"arl0": arl0})
    if train is not None and train < SMALLEST_SAMPLE:
        raise BadInputError(
            f"--train {train} is too few rows to calibrate on. Give at least {SMALLEST_SAMPLE}."
        )
    with as_bad_input(CalibrationError):
        settings = self_calibrating(
            fields | {name: value for name, value in flags.items() if value is not None}
        )
        settings = for_group(settings) if group else settings
    if report and any(report.resolve() == Path(file).resolve() for file in files):
        raise BadInputError(
            f"--report would overwrite {report}, which is an input. Choose another name."
        )
    how = _How(settings, group, report is not None, shared, label_column)
    if prometheus and query:
        outcomes: Iterable[Outcome | str] = [
            _query(Prometheus.asked(prometheus, since, until, header), query, step, how)
        ]
    else:
        inputs = [(file, _piped(file), table.Options(**reading)) for file in files]
        if shared:
            count = sum(work.in_order([partial(_count, *each, how) for each in inputs], "Counting"))
            how = how._replace(settings=settings.shared_by(max(count, 1)))
        tasks = [partial(_file, *each, how) for each in inputs]
        outcomes = work.in_order(tasks, files[0] if len(files) == 1 else f"{len(files)} files")
    if shared:
        outcomes = list(outcomes)
        replay_output.hold([each for each in outcomes if isinstance(each, Outcome)])
    views, failed, alarmed = [], False, False
    for source, done in zip(files or [query or ""], outcomes, strict=True):
        if isinstance(done, str):
            failed = True
            click.echo(f"Error: {source}: {done}", err=True)
            if as_json:
                click.echo(json.dumps({"file": source, "error": done}))
            continue
        click.echo(
            json.dumps(replay_output.as_json(source, done))
            if as_json
            else replay_output.as_text(source, done)
        )
        alarmed |= any(s.raised if fail_on == "any" else s.is_open for s in done.done.values())
        if report:
            views += replay_output.as_views(source, done, among_files=len(files) > 1)
    if report and views:
        _write(report, page.report(views))
    if failed or (fail_on and alarmed):
        sys.exit(1 if failed else 3)


class _How(NamedTuple):
    settings: Settings
    group: bool
    plotted: bool
    shared: bool
    label_column: str | None
    notes: Sequence[str] = ()
    points: int = online.MOST_POINTS


def _piped(file: str) -> bytes:
    return sys.stdin.buffer.read() if file == "-" else b""


def _read(file: str | Path, piped: bytes = b"") -> bytes:
    try:
        data = piped if file == "-" else Path(file).read_bytes()
    except OSError as error:
        raise BadInputError(f"It cannot be read: {error.strerror}. Check the path.") from error
    return limits.inflate(data, "", _LARGEST_FILE)


def _spec(file: Path) -> Json:
    try:
        data = _read(file)
    except BadInputError as error:
        raise BadInputError(f"{file}: {error}") from error
    return samples.spec(data, str(file))


def _count(file: str, piped: bytes, options: table.Options, how: _How, _: Progress) -> int:
    """How many share the level in a file. One that cannot be read says why when it is replayed."""
    with contextlib.suppress(TocsinError):
        found = table.contents(_read(file, piped), options, _MOST_ROWS, how.group, how.label_column)
        return 1 if how.group else len(found.tables)
    return 0


def _file(
    file: str, piped: bytes, options: table.Options, how: _How, progress: Progress
) -> Outcome | str:
    """What became of a file's series, or why none could be replayed. One that cannot spoils no other."""
    try:
        tables, rows, passed_over, notes = table.contents(
            _read(file, piped), options, _MOST_ROWS, how.group, how.label_column
        )
        how = how._replace(notes=notes)
        name = "stdin" if file == "-" else Path(file).name.encode(errors="replace").decode()
        batches = {key: each.batch for key, each in tables.items()}
        if how.group:
            frame, places = aligned(batches, limits.FILE_PLACES), next(iter(rows.values()))
            return _outcome(
                {
                    name: _series(
                        name,
                        frame,
                        places if len(places) == len(frame.values) else None,
                        how,
                        progress,
                    )
                }
            )
    except TocsinError as error:
        return str(error)
    if len(tables) == 1 and not (passed_over or options.series):
        ((key, batch),) = batches.items()
        return _outcome({name: _series(name, batch, rows[key], how, progress)})
    done, how = dict[str, Shown | str](), _among(how, len(batches))
    wide = len({own[0] for own in rows.values()}) < len(rows)  # its series share their rows
    for i, (name, batch) in enumerate(batches.items()):
        own, start = online.from_first_value(batch) if wide else (batch, 0)
        done[name] = _series(name, own, rows[name][start:], how, _part(progress, i, len(tables)))
    return _outcome(done | dict.fromkeys(passed_over, "It holds no numbers."))


def _query(source: Prometheus, query: str, step: str | None, how: _How) -> Outcome | str:
    """Series that a query only selects are read as they were scraped, and one at a time."""
    if is_selector(query) and not step:
        found = source.series(query)
        if not how.group:
            tasks = [
                partial(_fetched, source, series, _sharing(how, len(found))) for series in found
            ]
            shown, firsts = zip(*work.in_order(tasks, "Replaying"), strict=True)
            source.warn_if_short(first for each in firsts for first in each)
            return _outcome(dict(zip((each.name for each in found), shown, strict=True)))
        reading = work.in_order([partial(_raw, source, series) for series in found], "Reading")
        batches = {
            each.name: batch
            for each, batch in zip(found, reading, strict=True)
            if len(batch.values)
        }
    else:
        with work.progress("Reading") as progress:
            batches = source.evaluated(query, duration(step or _USUAL_STEP, "--step"), progress)
    source.warn_if_short(first for batch in batches.values() for first in batch.times[:1])
    sent: Mapping[str, Batch | Frame] = (
        {query[:200]: aligned(batches, limits.FILE_PLACES)} if how.group and batches else batches
    )
    replays = [
        partial(_series, name, each, None, _sharing(how, len(sent))) for name, each in sent.items()
    ]
    return _outcome(dict(zip(sent, work.in_order(replays, "Replaying"), strict=True)))


def _raw(source: Prometheus, series: Series, _: Progress) -> Batch:
    return source.raw(series)


def _fetched(
    source: Prometheus, series: Series, how: _How, progress: Progress
) -> tuple[Shown | str, list[float]]:
    """A series' replay, and the time of its first sample if it has any."""
    if "counter" not in how.settings.model_fields_set and series.labels.get(
        "__name__", ""
    ).endswith(COUNTERS):
        how = how._replace(settings=how.settings.model_copy(update={"counter": True}))
    batch = source.raw(series)
    return _series(series.name, batch, None, how, progress), batch.times[:1].tolist()


def _sharing(how: _How, count: int) -> _How:
    settings = how.settings.shared_by(count) if how.shared else how.settings
    return _among(how, count)._replace(settings=settings)


def _among(how: _How, count: int) -> _How:
    """A report of many series has fewer points of each, so that a browser can open it."""
    return how._replace(
        points=int(np.clip(_REPORT_POINTS / max(count, 1), 150, online.MOST_POINTS))
    )


def _series(
    name: str, sent: Batch | Frame, rows: Rows | None, how: _How, progress: Progress
) -> Shown | str:
    try:
        done = replay(
            group_key(name) if how.group else name, sent, how.settings, time.time(), progress, rows
        )
    except (TocsinError, CalibrationError) as error:
        return str(error)
    for alarm in done.alarms if how.notes and rows is not None else ():
        alarm |= {"label": how.notes[alarm["row"]], "change_label": how.notes[alarm["change_row"]]}
    return replay_output.shown(done, how.points * how.plotted)


def _outcome(series: Mapping[str, Shown | str]) -> Outcome | str:
    done = {name: each for name, each in series.items() if not isinstance(each, str)}
    failed = {name: each for name, each in series.items() if isinstance(each, str)}
    if done:
        return Outcome(done, failed)
    name, why = next(iter(failed.items()), ("", "It has no samples."))
    return f"No series could be replayed. {name}: {why}" if len(failed) > 1 else why


def _part(progress: Progress, index: int, count: int) -> Progress:
    return lambda share: progress((index + share) / count)


def _write(file: Path, text: str) -> None:
    unfinished = file.with_name(f".{file.name}.partial")
    try:
        unfinished.write_text(text, "utf-8")
        unfinished.replace(file)
    except OSError as error:
        with contextlib.suppress(OSError):
            unfinished.unlink()
        raise BadInputError(f"The report {file} cannot be written: {error.strerror}.") from error
    click.echo(f"The report is in {file}", err=True)

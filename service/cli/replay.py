"""`tocsin replay`: files, or a Prometheus's past, through the service's own monitor."""

import contextlib
import json
import sys
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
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
from service.cli.replay_choice import Choice, shares
from service.cli.replay_output import Outcome, Shown
from service.cli.source import USUAL_STEP, Prometheus, duration, is_selector
from service.cli.work import Progress
from service.config import Config, Query, load
from service.errors import BadInputError, TocsinError, as_bad_input
from service.intake import limits, results, samples, table
from service.intake.answers import PartialError
from service.intake.grid import Rows
from service.intake.remote_write import Series
from service.intake.results import Result
from service.observations import Batch, Frame, aligned, group_key, title
from service.web import page

_LARGEST_FILE, _MOST_ROWS = 2048 * limits.MIB, 50_000_000
_REPORT_POINTS = 300_000
_IGNORED = "The configuration's patterns watch none of its series."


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
    since: str | None,
    until: str | None,
    header: tuple[str, ...],
    step: str | None,
    config: Path | None,
    out_of: str | None,
    peers: bool,
    **reading: Any,
) -> None:
    configured = bool(config and not (files or query))
    if not configured and (bool(files) == bool(prometheus) or bool(prometheus) != bool(query)):
        raise click.UsageError("Give FILE..., or --prometheus with --query, or --config.")
    if configured and (out_of or group or step):
        raise click.UsageError("A configured query has its own out_of, across and step.")
    if peers and not group:
        raise click.UsageError("--peers needs --group.")
    fields = _spec(spec) if spec else {}
    flags: Json = {"warmup": train, "order": order, "adapt": False if no_adapt else None}
    flags["peers"] = peers or None
    if arl0 is not None and every:
        raise click.UsageError("Give --arl0 or --every, not both.")
    if label_column and not files:
        raise click.UsageError("--label-column needs a file.")
    if arl0 is not None or every:
        given = fields.get("false_alarm")
        interval = {"interval": given.get("interval")} if isinstance(given, dict) else {}
        flags["false_alarm"] = interval | ({"every": every} if every else {"arl0": arl0})
    if train is not None and train < SMALLEST_SAMPLE:
        raise BadInputError(
            f"--train {train} is too few rows to calibrate on. Give at least {SMALLEST_SAMPLE}."
        )
    fields |= {name: value for name, value in flags.items() if value is not None}
    with as_bad_input(CalibrationError):
        settings = self_calibrating(fields)
        settings = for_group(settings) if group else settings
    if report and any(report.resolve() == Path(f).resolve() for f in (*files, config) if f):
        raise BadInputError(
            f"--report would overwrite {report}, which is an input. Choose another name."
        )
    source_flag = {"prometheus": prometheus} if prometheus else {}
    overrides: Json = source_flag if configured else {"queries": []}
    service = load(config, overrides, serving=False) if config else None
    choice = Choice(settings, frozenset(fields), service)
    how = _How(choice, group, report is not None, shared, label_column, out_of)
    names, outcomes = list(files or [query or ""]), iter(list[Outcome | str]())
    if service and configured:
        if not service.queries:
            raise BadInputError(
                f"{config} has no [[queries]]. Add some, or give FILE... to replay."
            )
        names = [each.name for each in service.queries]
        outcomes = _queries(service, since, until, header, how)
    elif prometheus and query:
        asked = Prometheus.asked(prometheus, since, until, header)
        outcomes = iter([_query(asked, query, step, how)])
    else:
        inputs = [(file, _piped(file), table.Options(**reading)) for file in files]
        if shared:
            count = sum(work.in_order([partial(_count, *each, how) for each in inputs], "Counting"))
            how = how._replace(sharing=max(count, 1))
        tasks = [partial(_file, *each, how) for each in inputs]
        outcomes = work.in_order(tasks, files[0] if len(files) == 1 else f"{len(files)} files")
    if shared:
        ended = list(outcomes)
        replay_output.hold([each for each in ended if isinstance(each, Outcome)])
        outcomes = iter(ended)
    views, failed, alarmed = [], False, False
    for source, done in zip(names, outcomes, strict=True):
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
    choice: Choice
    group: bool
    plotted: bool
    shared: bool
    label_column: str | None
    out_of: str | None
    sharing: int = 0  # how many share the level, if they have been counted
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
        found = _contents(file, piped, options, how)
        return 1 if how.group else sum(bool(how.choice.of(name, {})) for name in found.tables)
    return 0


def _contents(file: str, piped: bytes, options: table.Options, how: _How) -> table.Contents:
    data = _read(file, piped)
    return table.contents(data, options, _MOST_ROWS, how.group, how.label_column, how.out_of)


def _file(
    file: str, piped: bytes, options: table.Options, how: _How, progress: Progress
) -> Outcome | str:
    """What became of a file's series, or why none could be replayed. One that cannot spoils no other."""
    try:
        tables, rows, passed_over, notes = _contents(file, piped, options, how)
        name = "stdin" if file == "-" else Path(file).name.encode(errors="replace").decode()
        batches = {key: each.batch for key, each in tables.items()}
        sent: dict[str, tuple[Batch | Frame, Rows | None]] = {}
        if how.group:
            frame, places = aligned(batches, limits.FILE_PLACES), next(iter(rows.values()))
            sent[group_key(name)] = frame, places if len(places) == len(frame.values) else None
        elif len(tables) == 1 and not (passed_over or options.series):
            ((key, batch),) = batches.items()
            sent[name] = batch, rows[key]
        else:
            wide = len({own[0] for own in rows.values()}) < len(rows)  # its series share their rows
            for key, batch in batches.items():
                own, start = online.from_first_value(batch) if wide else (batch, 0)
                sent[key] = own, rows[key][start:]
        chosen = {key: how.choice.of(key, {}) for key in sent}
    except TocsinError as error:
        return str(error)
    settings = _shares({key: own for key, own in chosen.items() if own}, how)
    how = _among(how._replace(notes=notes), len(settings))
    done = {
        key: _series(key, *sent[key], own, how, _part(progress, i, len(settings)))
        for i, (key, own) in enumerate(settings.items())
    }
    unread = {} if how.group else dict.fromkeys(passed_over, "It holds no numbers.")
    return _outcome(_pooled(done, settings, how) | unread) if settings else _IGNORED


def _queries(
    config: Config, since: str | None, until: str | None, header: Sequence[str], how: _How
) -> Iterator[Outcome | str]:
    """Each of a service's queries, as it would have watched them. One that fails spoils no other."""

    def read(query: Query) -> dict[str, Result] | str:
        source = config.source_of(query)
        asked = Prometheus.asked(
            source.url, since or query.since, until, header, source.all_headers
        )
        try:
            found = asked.watched(
                query.name, query.expr, query.out_of, query.across, query.step_seconds
            )
        except (BadInputError, PartialError) as error:
            return str(error)
        asked.warn_if_short(first for each in found.values() for first in each.sent.times[:1])
        return found

    answers: Iterable[dict[str, Result] | str] = map(read, config.queries)
    if how.shared:
        answers = list(answers)
        how = how._replace(sharing=sum(len(each) for each in answers if isinstance(each, dict)))
    for query, found in zip(config.queries, answers, strict=True):
        if isinstance(found, str):
            yield found
            continue
        settings = {key: how.choice.over(query.settings[False], key) for key in found}
        yield _replayed({key: each.sent for key, each in found.items()}, settings, how)


def _query(source: Prometheus, query: str, step: str | None, how: _How) -> Outcome | str:
    """Series that a query only selects are read as they were scraped, and one at a time."""
    raw = is_selector(query) and not (step or how.out_of)
    batches: dict[str, Batch] = {}
    if raw:
        found = source.series(query)
    else:
        length = duration(step or USUAL_STEP, "--step")
        answer = source.watched("", query, how.out_of, (), length)
        found = [Series(name, each.labels) for name, each in answer.items()]
        batches = {name: r.sent for name, r in answer.items() if isinstance(r.sent, Batch)}
    if how.group:
        key = group_key(query[:200])
        own, members = how.choice.of(key, {}), {key: [each.name for each in found]}
        settings = {key: own} if own else {}
    else:
        settings, members = how.choice.routes(found, raw)
    if not settings:
        return _IGNORED
    if raw and not members:
        settings, how = _shares(settings, how), _among(how, len(settings))
        tasks = [
            partial(_fetched, source, s, settings[s.name], how) for s in found if s.name in settings
        ]
        shown, firsts = zip(*work.in_order(tasks, "Replaying"), strict=True)
        source.warn_if_short(first for each in firsts for first in each)
        return _outcome(_pooled(dict(zip(settings, shown, strict=True)), settings, how))
    if raw:
        reading = work.in_order([partial(_raw, source, series) for series in found], "Reading")
        batches = dict(zip((each.name for each in found), reading, strict=True))
    batches = {name: batch for name, batch in batches.items() if len(batch.values)}
    source.warn_if_short(batch.times[0] for batch in batches.values())
    sent: dict[str, Batch | Frame] = {key: batches[key] for key in settings if key in batches}
    for key, names in members.items():
        if mine := {name: batches[name] for name in names if name in batches}:
            sent[key] = aligned(mine, limits.FILE_PLACES) if raw else results.rows(mine)
    return _replayed(sent, {key: settings[key] for key in sent}, how) if sent else _outcome({})


def _replayed(
    sent: Mapping[str, Batch | Frame], settings: dict[str, Settings], how: _How
) -> Outcome | str:
    settings, how = _shares(settings, how), _among(how, len(sent))
    tasks = [partial(_series, key, each, None, settings[key], how) for key, each in sent.items()]
    done = dict(zip(sent, work.in_order(tasks, "Replaying"), strict=True))
    return _outcome(_pooled(done, settings, how))


def _raw(source: Prometheus, series: Series, _: Progress) -> Batch:
    return source.raw(series)


def _fetched(
    source: Prometheus, series: Series, settings: Settings, how: _How, progress: Progress
) -> tuple[Shown | str, list[float]]:
    """A series' replay, and the time of its first sample if it has any."""
    batch = source.raw(series)
    return _series(series.name, batch, None, settings, how, progress), batch.times[:1].tolist()


def _shares(settings: dict[str, Settings], how: _How) -> dict[str, Settings]:
    return shares(settings, (how.sharing or len(settings)) * how.shared)


def _pooled(
    done: dict[str, Shown | str], settings: dict[str, Settings], how: _How
) -> dict[str, Shown | str]:
    """By the names that users know, and with the alarms marked that a pattern's level holds back."""
    for pool in {own.pool for own in settings.values() if own.pool and not how.shared}:
        sharers = {
            k: s for k, s in done.items() if settings[k].pool == pool and isinstance(s, Shown)
        }
        replay_output.hold([Outcome(sharers, {})])
    return {title(key): each for key, each in done.items()}


def _among(how: _How, count: int) -> _How:
    """A report of many series has fewer points of each, so that a browser can open it."""
    return how._replace(
        points=int(np.clip(_REPORT_POINTS / max(count, 1), 150, online.MOST_POINTS))
    )


def _series(
    key: str,
    sent: Batch | Frame,
    rows: Rows | None,
    settings: Settings,
    how: _How,
    progress: Progress,
) -> Shown | str:
    try:
        done = replay(key, sent, settings, time.time(), progress, rows)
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

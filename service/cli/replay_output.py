"""What `tocsin replay` says of a file: as text, as JSON, and in the report."""

from collections import Counter
from dataclasses import dataclass
from statistics import median

from calibration import online
from calibration.online import Json, Replayed
from calibration.terms.report import Report
from service import views
from service.intake import skips

# Of more series than this, the text describes only those that alarmed.
_FEW = 10
_CHARTED = 40


@dataclass(frozen=True)
class Shown:
    """As much of a replayed series as is shown, which is little enough to keep for thousands."""

    status: Json
    report: Report
    alarms: list[Json]
    warmup: int
    plot: Json | None

    @property
    def raised(self) -> list[Json]:
        return [alarm for alarm in self.alarms if not alarm.get("held")]

    @property
    def is_open(self) -> bool:
        return any(alarm["id"] == (self.status["alarm"] or {}).get("id") for alarm in self.raised)


def shown(done: Replayed, points: int) -> Shown:
    """With a plot of so many points, if any. A group's has the first members of its latest alarms."""
    detector, profile = done.detector, done.detector.stream.profile
    plot = detector.plot(points) if points else None
    if plot and profile.is_group:
        leading = (each["stream"] for alarm in done.alarms[::-1] for each in alarm["members"])
        peers = online.charted(profile, detector.history, None)
        plot["members"] = detector.plot_members(list(dict.fromkeys([*leading, *peers]))[:_CHARTED])
    status = views.status(detector.stream, None, "")
    return Shown(status, done.calibration.report, done.alarms, profile.alarms.counted_from, plot)


@dataclass(frozen=True)
class Outcome:
    """A file's series by name: those that were replayed, and why the others were not."""

    done: dict[str, Shown]
    failed: dict[str, str]

    @property
    def several(self) -> bool:
        return len(self.done) + len(self.failed) > 1


def hold(outcomes: list[Outcome]) -> None:
    """Mark the alarms that a level shared by all these series holds back. That takes timestamps."""
    levels = [(s, s.report.false_alarm) for outcome in outcomes for s in outcome.done.values()]
    if periods := [level.every_seconds for _, level in levels if level.every_seconds]:
        timed = [(a, level.arl0) for done, level in levels for a in done.alarms if a["timestamp"]]
        online.held_in_turn(timed, median(periods) / len(levels))


def as_json(file: str, outcome: Outcome) -> Json:
    """With several series, the counts are totals, and `series` has those of each."""
    each = {name: _counts(done) for name, done in outcome.done.items()}
    alarms = [alarm for done in outcome.done.values() for alarm in done.raised]
    held = [alarm for done in outcome.done.values() for alarm in done.alarms if alarm.get("held")]
    head = {"file": file, "alarms": alarms} | ({"held": held} if held else {})
    warnings = [{"code": skips.CODE, "message": text} for text in _skip_warnings(outcome)]
    if not outcome.several:
        (own,) = each.values()
        return {**head, **own, "warnings": warnings + own["warnings"]}
    warnings += [
        {"code": "series_not_replayed", "message": f"{name}: {why}"}
        for name, why in outcome.failed.items()
    ]
    skipped = Counter[str]()
    for name, own in each.items():
        skipped.update(own["skipped"])
        warnings += [w | {"message": f"{name}: {w['message']}"} for w in own["warnings"]]
    return {
        **head,
        "observations": sum(own["observations"] for own in each.values()),
        "skipped": dict(skipped),
        "alarm_rate": _total_rate(outcome),
        "warnings": warnings,
        "series": [{"stream": name, **own} for name, own in each.items()]
        + [{"stream": name, "error": why} for name, why in outcome.failed.items()],
    }


def as_text(file: str, outcome: Outcome) -> str:
    lines = [f"{file}: Warning: {text}" for text in _skip_warnings(outcome)]
    if not outcome.several:
        return "\n".join([*lines, *(_series_text(file, done) for done in outcome.done.values())])
    count = sum(len(done.raised) for done in outcome.done.values())
    lines.append(f"{file}: {_alarms(count)} in {len(outcome.done):,} series, each on its own")
    lines += [f"{name}: not replayed. {why}" for name, why in outcome.failed.items()]
    lines += [
        _series_text(name, done)
        for name, done in outcome.done.items()
        if done.alarms or len(outcome.done) <= _FEW
    ]
    return "\n".join(lines)


def as_views(file: str, outcome: Outcome, among_files: bool) -> list[Json]:
    """The page finds a series by its name, which other files may have too."""
    views = []
    for name, done in outcome.done.items():
        named = {"stream": f"{file}: {name}" if among_files and outcome.several else name}
        views.append(
            {
                "status": done.status | named,
                "calibration": done.report.model_dump(mode="json"),
                "history": done.plot,
                "alarms": [alarm | named for alarm in done.alarms[::-1]],
            }
        )
    return views


def _counts(done: Shown) -> Json:
    status = done.status
    warnings = [caution.model_dump() for caution in done.report.warnings]
    counts = {name: status[name] for name in ("observations", "skipped", "alarm_rate")}
    return counts | {"warnings": warnings}


def _total_rate(outcome: Outcome) -> Json:
    """The rates for each observation watched, over all the series."""
    statuses = [done.status for done in outcome.done.values()]
    rates = [status["alarm_rate"] for status in statuses]
    raised, allowed = (sum(rate[name] or 0 for rate in rates) for name in ("raised", "allowed"))
    watched = sum(rate["allowed"] / rate["promised"] for rate in rates if rate["promised"])
    standings = {rate["standing"] for rate in rates}
    return {
        "promised": allowed / watched if watched else None,
        "observed": raised / watched if watched else None,
        "standing": standings.pop() if len(standings) == 1 else None,
        "raised": raised,
        "allowed": allowed,
    }


def _skip_warnings(outcome: Outcome) -> list[str]:
    found = []
    for name, done in outcome.done.items():
        status = done.status
        rows = status["observations"] + sum(status["skipped"].values())
        if text := skips.warning(status["skipped"], rows):
            found.append(f"{name}: {text}" if outcome.several else text)
    return found


def _alarms(count: int) -> str:
    return f"{count or 'no'} alarm{'' if count == 1 else 's'}"


def _series_text(title: str, done: Shown) -> str:
    status, report = done.status, done.report
    skipped = "".join(
        f", {n:,} skipped as {why.replace('_', ' ')}" for why, n in status["skipped"].items() if n
    )
    count = len(done.raised)
    held = f" and {len(done.alarms) - count} held back" * (count < len(done.alarms))
    lines = [
        f"{title}: {_alarms(count)}{held} in "
        f"{status['observations']:,} observations "
        f"(the first {done.warmup:,} to calibrate){skipped}",
        f"  {report.false_alarm.summary} {report.false_alarm.grounds}",
        f"  {report.conditioning.summary}",
        *(f"  Warning: {caution.message}" for caution in report.warnings),
    ]
    rows = [
        (
            "row",
            "time",
            "target",
            "value",
            "baseline",
            "size",
            "began",
            "ended",
            "once in",
            "members" * ("group" in status),
        ),
        *(_row(alarm, report.false_alarm.interval_seconds) for alarm in done.alarms),
    ]
    widths = [max(len(row[i]) for row in rows) for i in range(len(rows[0]))]
    aligned = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([*lines, "", *aligned, ""] if done.alarms else lines)


def _row(alarm: Json, interval: float | None) -> tuple[str, ...]:
    ended = alarm["resolution"]
    numbers = (("value", ".6g"), ("baseline", ".6g"), ("size", "+.3g"))
    return (
        f"{alarm['row']}{_label(alarm, 'label')}",
        (alarm["timestamp"] or "-")[:19].replace("T", " "),
        alarm["target"],
        *("-" if alarm[name] is None else format(alarm[name], style) for name, style in numbers),
        f"row {alarm['change_row']}{_label(alarm, 'change_label')}",
        f"row {ended['row']}, {ended['reason'].replace('_', ' ')}" if ended else "-",
        (online.as_time(alarm["rarity"], interval) if alarm["rarity"] else "-")
        + ", held back" * bool(alarm.get("held")),
        ", ".join(each["stream"] for each in alarm.get("members", [])[:3]),
    )


def _label(alarm: Json, name: str) -> str:
    return f" {alarm[name][:60]!r}" if name in alarm else ""

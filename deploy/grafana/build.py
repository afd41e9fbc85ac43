"""Builds the dashboards with Grafana's own SDK. After a change: .venv/bin/python deploy/grafana/build.py"""

import json
from pathlib import Path

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, table, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import dashboard as models
from grafana_foundation_sdk.models.common import DataSourceRef, LegendPlacement
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

SOURCE = DataSourceRef(type_val="prometheus", uid="prometheus")
# Grafana escapes a name for a regular expression but leaves its quotes, so it goes in a raw string.
STREAM = "{stream=~`${stream:regex}`}"
# Every service process reports the whole fleet, so a query takes the maximum over them, not the sum.
NEARNESS = "max by (stream) (tocsin_statistic / tocsin_threshold)"


def query(expression: str, legend: str = "") -> prometheus.Dataquery:
    return prometheus.Dataquery().datasource(SOURCE).expr(expression).legend_format(legend)


def number(title: str, expression: str, bad_from: float | None = None) -> stat.Panel:
    steps = [models.Threshold(None, "green" if bad_from else "text")]
    steps += [models.Threshold(bad_from, "red")] if bad_from else []
    colours = dashboard.ThresholdsConfig().mode(models.ThresholdsMode.ABSOLUTE).steps(steps)
    panel = stat.Panel().title(title).datasource(SOURCE).span(4).height(4).thresholds(colours)
    return panel.with_target(query(expression).instant().ref_id("A"))


def lines(title: str, unit: str, width: int, *series: tuple[str, str]) -> timeseries.Panel:
    panel = timeseries.Panel().title(title).datasource(SOURCE).unit(unit).span(width).height(8)
    for letter, (expression, legend) in zip("ABCD", series, strict=False):
        panel = panel.with_target(query(expression, legend).ref_id(letter))
    return panel.legend(
        common.VizLegendOptions().show_legend(True).placement(LegendPlacement.BOTTOM)
    )


def streams(title: str, expression: str, column: str, unit: str) -> table.Panel:
    """A table of streams, highest first, each with a link to its dashboard."""
    link = dashboard.DashboardLink("Open").url(
        "/d/tocsin-stream?var-stream=${__data.fields.stream:percentencode}"
    )
    tidy = {"excludeByName": {"Time": True}, "renameByName": {"Value": column}}
    order = {"sort": [{"field": column, "desc": True}]}
    return (
        table.Panel()
        .title(title)
        .datasource(SOURCE)
        .span(8)
        .height(10)
        .unit(unit)
        .no_value("None")
        .data_links([link])
        .with_target(query(expression).instant().format(PromQueryFormat.TABLE).ref_id("A"))
        .with_transformation(models.DataTransformerConfig(id_val="organize", options=tidy))
        .with_transformation(models.DataTransformerConfig(id_val="sortBy", options=order))
    )


def begin(title: str, uid: str) -> dashboard.Dashboard:
    return dashboard.Dashboard(title).uid(uid).tags(["tocsin"]).refresh("30s").time("now-6h", "now")


def notes(selector: str) -> dashboard.AnnotationQuery:
    """Tocsin's annotations, by way of a metric, since Grafana reads other lists only with a plugin."""
    times = f"max by (id, kind, text, by, about) (tocsin_annotation_timestamp_seconds{selector})"
    marks = dashboard.AnnotationQuery().name("Annotations").datasource(SOURCE).enable(True)
    return marks.icon_color("blue").expr(f"1000 * {times}")


def fleet() -> dashboard.Dashboard:
    def rate(metric: str, labels: str) -> str:
        return f"max by ({labels}) (rate(tocsin_{metric}[$__rate_interval]))"

    def count(status: str) -> str:
        return " + ".join(
            f'max(tocsin_{kind}{{status="{status}"}})' for kind in ("streams", "groups")
        )

    in_alarm = (
        "1000 * max by (stream) (tocsin_last_alarm_timestamp_seconds and tocsin_alarm_active == 1)"
    )
    rates = "topk(20, max by (stream) (tocsin_observed_alarm_rate / tocsin_promised_alarm_rate))"
    latency = f"histogram_quantile(0.99, {rate('request_duration_seconds_bucket', 'route, le')})"
    board = begin("Tocsin: fleet", "tocsin-fleet")
    for panel in (
        number("In alarm", count("alarm"), 1),
        number("Silent", count("silent"), 1),
        number("Learning", count("learning")),
        number("Normal", count("ok")),
        number("Beyond the metrics cap", "max(tocsin_streams_not_exported)"),
        number("Processes without Redis", "sum(1 - tocsin_store_up)", 1),
        streams("In alarm", in_alarm, "since", "dateTimeFromNow"),
        streams(
            "Nearest to alarm",
            f"topk(20, {NEARNESS} unless on (stream) tocsin_alarm_active == 1)",
            "of threshold",
            "percentunit",
        ),
        streams("Observed alarm rate over the promised one", rates, "ratio", "short"),
        lines(
            "Values",
            "ops",
            8,
            (rate("accepted_values_total", ""), "accepted"),
            (rate("skipped_values_total", "reason"), "{{reason}}"),
        ),
        lines(
            "Groups, against their thresholds",
            "percentunit",
            12,
            (
                "topk(10, max by (group) (tocsin_group_statistic / tocsin_group_threshold))",
                "{{group}}",
            ),
        ),
        lines(
            "Peers and other suspects in alarm: distance from the expected value",
            "short",
            12,
            (
                "max by (group, member) "
                '(tocsin_group_suspect_value{rank="1"} - tocsin_group_suspect_baseline)',
                "{{member}}",
            ),
        ),
        lines(
            "Peers and other members: how many each group watches",
            "short",
            12,
            ("topk(10, max by (group) (tocsin_group_members_watched))", "{{group}}"),
        ),
        lines(
            "Queries: series in the last answer",
            "short",
            12,
            ("topk(10, max by (query) (tocsin_query_series))", "{{query}}"),
        ),
        lines(
            "Queries: problems, and pasts still to be taught",
            "short",
            12,
            (
                "max by (query, code) (tocsin_query_problem) or on () (0 * max(tocsin_store_up))",
                "{{query}} {{code}}",
            ),
            ("sum(1 - max by (query) (tocsin_query_taught))", "to be taught"),
        ),
        lines(
            "Queries: how far behind, and the time for an answer",
            "s",
            12,
            ("topk(5, max by (query) (tocsin_query_behind_seconds))", "{{query}} behind"),
            ("topk(5, max by (query) (tocsin_query_answer_seconds))", "{{query}} answer"),
        ),
        lines("Request latency, 99th percentile", "s", 8, (latency, "{{route}}")),
        lines(
            "Backlogs",
            "short",
            8,
            ("max by (sink) (tocsin_outbox_backlog)", "waiting for {{sink}}"),
            ("max by (sink) (tocsin_outbox_failed)", "failed at {{sink}}"),
            ("max(tocsin_refit_backlog)", "refits"),
        ),
    ):
        board = board.with_panel(panel)
    return board.annotation(notes(""))


def stream() -> dashboard.Dashboard:
    def of(metric: str, labels: str = "stream") -> str:
        return f"max by ({labels}) (tocsin_{metric}{STREAM})"

    choice = (
        dashboard.QueryVariable("stream")
        .datasource(SOURCE)
        .query("label_values(tocsin_alarm_active, stream)")
        .refresh(models.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .multi(True)
    )
    dashed = [
        models.DynamicConfigValue(id_val="custom.lineStyle", value={"fill": "dash", "dash": [8, 6]})
    ]
    statistics = lines(
        "Statistics against their thresholds",
        "short",
        24,
        (of("statistic", "stream, target"), "{{target}}"),
        (of("threshold", "stream, target"), "{{target}} threshold"),
    )
    board = begin("Tocsin: stream", "tocsin-stream").with_variable(choice)
    for panel in (
        number("In alarm", of("alarm_active"), 1).span(6),
        number("Alarms", of("alarms_total")).span(6),
        number("Observed alarms in 10,000", f"10000 * {of('observed_alarm_rate')}").span(6),
        number("Promised false alarms in 10,000", f"10000 * {of('promised_alarm_rate')}").span(6),
        lines(
            "Value, expected value and the band of ordinary values",
            "short",
            24,
            (of("value"), "value"),
            (of("baseline"), "expected"),
            (of("band_low"), "lowest ordinary"),
            (of("band_high"), "highest ordinary"),
        ),
        statistics.override_by_query("B", dashed),
    ):
        board = board.with_panel(panel)
    alarms = f"1000 * {of('last_alarm_timestamp_seconds')}"
    marks = (
        dashboard.AnnotationQuery()
        .name("Alarms")
        .datasource(SOURCE)
        .enable(True)
        .icon_color("red")
        .expr(alarms)
    )
    return board.annotation(marks).annotation(notes("{subject=~`${stream:regex}|`}"))


def documents() -> dict[str, str]:
    encoder = JSONEncoder(sort_keys=True, indent=2)
    built = {
        name: json.loads(encoder.encode(board.build()))
        for name, board in (("fleet", fleet()), ("stream", stream()))
    }
    # The SDK has no field for these options of the Prometheus data source.
    built["stream"]["annotations"]["list"][0] |= {
        "useValueForTime": True,
        "titleFormat": "Alarm on {{stream}}",
    }
    for board in built.values():
        board["annotations"]["list"][-1] |= {
            "useValueForTime": True,
            "titleFormat": "{{text}}",
            "textFormat": "About {{about}}",
            "tagKeys": "kind,by",
        }
    return {f"{name}.json": encoder.encode(board) + "\n" for name, board in built.items()}


if __name__ == "__main__":
    for file, text in documents().items():
        (Path(__file__).parent / "dashboards" / file).write_text(text)

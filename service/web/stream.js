// The view of one stream: what happened, the plot, the calibration in words, and its alarms.

const ENDINGS = {
  recovered: "returned to normal",
  superseded: "changed again",
  new_baseline: "became the new baseline",
  reset: "was reset",
  recalibrated: "was recalibrated",
  deleted: "was deleted",
  dismissed: "was called false",
  gone: "went away",
};
const FINDINGS = {
  jump: "Members leapt from their last few values",
  burst: "A member is far out",
  shift: "A member has stayed out",
  many: "Many members are out",
  disagree: "Members have stopped agreeing",
};
const CHARTED = 4;
const RANGES = { alarm: "Around the alarm", recent: "Latest", all: "All kept" };
const RECENT = 300;
let chosenRange = null;

function calibrationCard(report, status) {
  const unseen = report.conditioning.not_yet_seen;
  const record = (rate) => `It has raised ${plural(rate.raised, "alarm")}, true or false, where the level allows ${number(rate.allowed, 2)} false.`;
  return make(
    "section.card.calibration",
    null,
    make("h2", null, "Calibration"),
    make("p.promise", null, report.false_alarm.summary),
    make("p", null, report.false_alarm.grounds, status?.alarm_rate.allowed != null && ` ${record(status.alarm_rate)}`),
    make("p", null, report.conditioning.summary),
    unseen.length > 0 && make("p.hint", null, `It has not yet seen ${unseen.join(" or ")}, so their ordinary course may alarm.`),
    make("dl", null, report.targets.map((t) => [make("dt", null, t.name), make("dd", null, t.summary)])),
    make(
      "p.hint",
      null,
      `Fitted to ${plural(report.sample.size, "value")}. `,
      status && (status.adapt ? "The baseline follows the stream's history. " : "The baseline is fixed. "),
    ),
    report.warnings.map((warning) => make("p.warning", null, warning.message)),
  );
}

function headline(alarm) {
  if (alarm.rule === "silence") return "No data arrived";
  if (alarm.group) return FINDINGS[alarm.target] ?? "It looks like a known incident";
  if (alarm.target === "spread") return "The values vary more than usual";
  if (alarm.target === "steady") return "The values vary less than usual";
  if (alarm.target === "stuck") return `Stuck at ${number(alarm.value, 6)}`;
  if (alarm.target === "stall") return "The usual jumps have stopped";
  return `${number(Math.abs(alarm.size), 3)} ${alarm.size > 0 ? "above" : "below"} the baseline of ${number(alarm.baseline)}`;
}

function findingCard(alarm, timed, status) {
  const when = (time, index) => (timed && time ? moment(time) : `observation ${count(index)}`);
  const suspect = (each) => [nameOf(memberName(each.stream, status.labels)), number(each.value), number(each.baseline)];
  const delay = plural(alarm.index - alarm.change_index + 1, "observation");
  const ended = alarm.resolution;
  return make(
    `section.card.finding${alarm.open ? "" : ".over"}`,
    null,
    make("h2", null, headline(alarm)),
    make(
      "p",
      null,
      `It began at ${when(alarm.change_timestamp, alarm.change_index)}`,
      alarm.rule === "silence" || alarm.group ? ". " : `, and the target “${alarm.target}” found it within ${delay}. `,
      alarm.summary.match(/.*, (as rare as once in .+) \(.+\)$/)?.[1].replace(/.+/, "It is $&. "),
      alarm.held && "A shared level holds it back, so no sink was told. ",
      ended ? `It ${ENDINGS[ended.reason]} at ${when(ended.timestamp, ended.index)}.` : alarm.open && "It is still open.",
    ),
    alarm.members?.length && table(["Suspect", "Value", "Expected"], alarm.members.slice(0, 8).map(suspect)),
    !saved && make("div.row.actions", null, verdictButtons(alarm)),
  );
}

function chartCard(history, alarms, chosen, status) {
  const size = history.index.length;
  if (size < 2) return make("section.card", null, make("p.hint", null, "The plot appears once values arrive."));
  const spans = { recent: [Math.max(size - RECENT, 0), size], all: [0, size] };
  if (chosen && chosen.index >= history.index[0]) {
    const [began, raised] = [chosen.change_index, chosen.index].map((i) => firstAtLeast(history.index, i));
    spans.alarm = [Math.max(Math.min(began - RECENT, size - 2), 0), Math.min(raised + RECENT / 2, size)];
  }
  const [box, buttons] = [make("div.chart"), make("div.row.ranges")];
  const suspects = (chosen?.members ?? []).slice(0, CHARTED).filter((each) => history.members?.[each.stream]);
  const boxes = suspects.map(() => make("div.chart.member"));
  function draw() {
    const range = chosenRange in spans ? chosenRange : spans.alarm ? "alarm" : "all";
    const button = (name) =>
      make("button", { "aria-pressed": name === range, click: () => ((chosenRange = name), draw()) }, RANGES[name]);
    refill(buttons, Object.keys(RANGES).filter((name) => name in spans).map(button));
    if (!box.clientWidth) return;
    suspects.forEach((each, i) => drawChart(boxes[i], { ...history, ...history.members[each.stream], statistics: {} }, alarms, chosen, ...spans[range]));
    drawChart(box, status.group ? { ...history, statistics: {}, limit: 1 } : history, alarms, chosen, ...spans[range]);
  }
  box.addEventListener("draw", draw);
  const charts = suspects.map((each, i) => make("div", null, make("h3", null, nameOf(memberName(each.stream, status.labels))), boxes[i]));
  return make(
    "section.card",
    null,
    make("div.row.spread", null, make("h2", null, suspects.length ? "Suspects" : "Values"), buttons),
    make("div.suspects", null, charts),
    status.group && make("h3", null, "The whole group, which alarms at 1"),
    box,
  );
}

const redraw = () => document.querySelector(".chart:not(.member)")?.dispatchEvent(new Event("draw"));

function alarmsCard(alarms, chosen, timed, showStream) {
  const outcome = (alarm) => (alarm.resolution ? ENDINGS[alarm.resolution.reason] : alarm.open || showStream ? badge("alarm") : "–");
  const row = (alarm) => [
    make("a", { href: linkOf(alarm, { alarm: alarm.id }), "aria-current": alarm.id === chosen?.id }, timed && alarm.timestamp ? moment(alarm.timestamp) : `observation ${count(alarm.index)}`),
    ...(showStream ? [nameOf(alarm.stream)] : []),
    alarm.members?.length ? nameOf(memberName(alarm.members[0].stream, alarm.labels)) : `${alarm.target} ${alarm.size > 0 ? "+" : ""}${number(alarm.size, 3)}`,
    [outcome(alarm), alarm.verdict && alarm.resolution?.reason !== "dismissed" && ` (${alarm.verdict})`],
  ];
  const heads = ["Raised", ...(showStream ? ["Name"] : []), "What", "Outcome"];
  return card(showStream ? "Latest alarms" : "Alarms", alarms.length ? table(heads, alarms.map(row)) : make("p.hint", null, "None so far."));
}

function streamView({ status, calibration, history, alarms }, alarmId) {
  const marked = alarms.map((alarm) => ({ ...alarm, open: alarm.id === status.alarm?.id }));
  const chosen = marked.find((alarm) => alarm.id === alarmId) ?? marked.find((alarm) => alarm.open);
  const timed = history.time !== null;
  const latest = status.value === null ? "" : `, the latest ${number(status.value, 6)}${timed ? ` at ${moment(status.timestamp)}` : ""}`;
  const learning = `Still learning. It calibrates itself at ${plural(status.next_fit_at_index, "observation")}.`;
  return [
    make("a.back", { href: "#" }, "← Overview"),
    make(
      "div",
      null,
      make("div.row", null, make("h1", null, nameOf(status.stream)), badge(status.status), !saved && maintenanceButton(status)),
      make("p.hint", null, status.group ? `A group of ${plural(status.member_count, "member")}, with ${plural(status.observations, "row")}` : plural(status.observations, "observation"), latest),
    ),
    status.problem && make("p.error", null, status.problem),
    chosen && findingCard(chosen, timed, status),
    chartCard(history, marked, chosen, status),
    windowsCard((history.maintenance ?? []).filter((each) => Date.parse(each.end) > Date.now())),
    calibration ? calibrationCard(calibration, status) : make("section.card", null, make("p", null, learning)),
    alarmsCard(marked.slice(0, 200), chosen, timed, false),
  ];
}

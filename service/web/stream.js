// The view of one stream: what happened, its charts, its calibration in words, and its alarms.

const CHARTED = 4;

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
      status && !saved && `Its settings come from ${sourceOf(status)}.`,
    ),
    report.warnings.map((warning) => make("p.warning", null, warning.message)),
  );
}

function streamCharts(history, alarms, chosen, status) {
  if (history.index.length < 2) return make("section.card", null, hint("The plot appears once values arrive."));
  const [scene, { ratios, bounds }] = [sceneOf(history, alarms, chosen), history];
  if (!status.group) return chartsCard("Values", scene, [[null, "", history]]);
  const members = history.members ?? {};
  const called = (name) => memberName(name, status.labels);
  const suspects = (chosen?.members ?? []).map((each) => each.stream).filter((name) => name in members);
  const whole = ["The whole group, which alarms at 1", "", { ...history, statistics: {}, limit: 1, bounds: null, ratios: false, called: "nearness to an alarm" }];
  const [odd] = suspects.length ? suspects : Object.keys(members);
  if (history.peers && odd) {
    const peers = Object.fromEntries(Object.entries(members).filter(([name]) => name !== odd));
    return chartsCard("Peers", scene, [[null, "", { ...members[odd], peers, ratios, bounds, called: called(odd) }], whole]);
  }
  let charts;
  const chart = (name) => [nameOf(called(name)), ".member", { ...members[name], ratios, bounds }];
  const [, more] = firstOf("charts", suspects, CHARTED, (some) => (charts = some.map(chart)));
  return chartsCard(suspects.length ? "Suspects" : "Values", scene, [...charts, whole], more);
}

const stateOf = (status) => (status.stale ? "stale" : status.status);

function streamView({ status, calibration, history, alarms, chosen, missing, more }) {
  const marked = (alarm) => alarm && { ...alarm, open: !alarm.resolution && (alarm.id === status.alarm?.id || (Boolean(status.alarm) && status.settings?.after_alarm !== "restart")) };
  const all = (chosen && !alarms.some((each) => each.id === chosen.id) ? [...alarms, chosen] : alarms).map(marked);
  const value = status.value !== null && `, the latest ${history.ratios ? percent(status.value, status.value / 10) : number(status.value, 6)}${history.rate ? " a second" : ""}`;
  const when = history.time !== null && status.timestamp && `${value ? "" : ", the latest"} at ${moment(status.timestamp)}${saved ? "" : ` (${age(status.timestamp)})`}`;
  const watching = status.version > 0 && !saved && ` It watches ${count(status.members_watched)} of ${count(status.members_expected)}.`;
  const learning = `Still learning. It calibrates itself at ${plural(status.next_fit_at_index, "observation")}.`;
  const notes = (history.annotations ?? []).toSorted((a, b) => secondsOf(b.timestamp) - secondsOf(a.timestamp));
  return [
    backLink(),
    make(
      "div",
      null,
      make("div.row", null, make("h1", null, nameOf(status.stream)), badge(stateOf(status)), !saved && [maintenanceButton(status), settingsButton(status)]),
      hint(status.group ? `A group of ${plural(status.member_count, "member")}, with ${plural(status.observations, "row")}` : plural(status.observations, "observation"), value, when, ".", status.group && watching),
    ),
    status.problems.map((each) => make("p.error", null, each.message)),
    missing && make("p.error", { role: "alert" }, `The alarm in this link, ${missing}, is not among those that are kept here.`),
    chosen && findingCard(marked(chosen), status),
    streamCharts(history, all, marked(chosen), status),
    windowsCard(history.maintenance ?? []),
    alarmsCard("Alarms", all, { chosen, more: more && make("button.more", { click: more }, "Look for older ones") }),
    notes.length > 0 && card("Annotations", firstOf("notes", notes, 5, notesTable)),
    calibration ? calibrationCard(calibration, status) : make("section.card", null, make("p", null, learning)),
  ];
}

const backLink = () => make("a.back", { href: linkTo({}) }, route().q ? "← Results" : "← Overview");

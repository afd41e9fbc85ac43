// The opening view: what needs attention.

function tile(figure, words, style) {
  return make(`div.card.tile${figure && style ? `.${style}` : ""}`, null, make("b", null, count(figure)), make("span.hint", null, words));
}

// The service's own parts that are failing, each with its name and the reason.
function failing({ queries, configuration }, sinks) {
  const why = (sink) => [sink.stopped && "It is stopped.", sink.last_error && `${sink.last_error}.`, sink.waiting && `${plural(sink.waiting, "event")} waiting.`, sink.failed && `${plural(sink.failed, "event")} given up on.`].filter(Boolean).join(" ");
  return [
    ...(configuration.problem ? [["The configuration file", configuration.problem]] : []),
    ...(configuration.needs_restart.length ? [["The configuration file", `A restart is needed for ${configuration.needs_restart.join(", ")}.`]] : []),
    ...queries.map((each) => [`Query ${each.name}`, each.problem.message]),
    ...sinks.filter((each) => each.stopped || each.last_error || each.failed || !each.type).map((each) => [`Sink ${each.name}`, why(each)]),
  ];
}

function fleetView({ fleet, alarms, sinks }) {
  const both = (...statuses) => statuses.reduce((sum, each) => sum + fleet.streams[each] + fleet.groups[each], 0);
  const total = (counts) => Object.values(counts).reduce((a, b) => a + b);
  const link = (status) => make("a", { href: linkOf(status) }, nameOf(status.stream));
  const [open, all, broken] = [both("alarm", "silent"), total(fleet.streams) + total(fleet.groups), failing(fleet, sinks)];
  const critical = fleet.open.filter((status) => isCritical(status.alarm)).length;
  const quiet = both("gone") + fleet.stale_count;
  const among = fleet.looked_at < all ? `, among the first ${count(fleet.looked_at)}` : "";
  const list = (heading, statuses, of, heads, row) =>
    statuses.length > 0 &&
    card(heading, firstOf(heading, statuses, 8, (some) => table(["Name", ...heads], some.map((s) => [link(s), ...row(s)]))), of > statuses.length && hint(`These are the first ${count(statuses.length)} of ${count(of)}. Search to find the others.`));
  return [
    make(
      "div.tiles",
      null,
      tile(open, `open incident${open === 1 ? "" : "s"}${critical ? `, ${count(critical)} critical` : ""}`, "alarm"),
      tile(fleet.problem_count + broken.length, "not watched as asked, or failing", "unwatched"),
      tile(quiet, "gone or stale", "unwatched"),
      tile(all, `${plural(total(fleet.groups), "group")} and ${plural(total(fleet.streams), "stream")}; ${count(both("learning"))} learning`),
      tile(fleet.raised, `alarms in all; ${number(fleet.allowed, 2)} false ones are allowed${among}`),
    ),
    broken.length > 0 && make("section.card.finding", null, make("h2", null, "Failing"), table(["What", "Why"], broken)),
    card(
      "Open incidents",
      open ? incidents(fleet.open.map((status) => status.alarm), { named: true, open: true }) : hint("None."),
      open > fleet.open.length && hint(`These are the first ${count(fleet.open.length)} of ${count(open)}. Search to find the others.`),
    ),
    list("Not watched as asked", fleet.problems, fleet.problem_count, ["Why"], (s) => [s.problem]),
    list("Gone or stale", [...fleet.stale, ...fleet.gone], quiet, ["State", "Last value"], (s) => [badge(stateOf(s)), s.timestamp ? age(s.timestamp) : "never"]),
    list("Noisiest", fleet.noisiest, 0, ["Alarms", "False ones allowed"], (s) => [count(s.alarm_rate.raised), number(s.alarm_rate.allowed, 2)]),
    windowsCard(fleet.maintenance),
    alarmsCard("Latest alarms", alarms, { named: true }),
    !all && hint("Send a value to /v1/streams/NAME/observations and the stream calibrates itself, or calibrate one from a CSV file."),
  ];
}

function reportView(alarms) {
  const allowed = saved.reduce((sum, { status }) => sum + (status.alarm_rate.allowed ?? 0), 0);
  return [
    make("div.tiles", null, tile(alarms.length, `alarms in all; ${number(allowed, 2)} false ones are allowed`, "alarm"), tile(saved.length, "series")),
    card("Alarms, rarest first", alarms.length ? incidents(gravestFirst(alarms), { named: true }) : hint("None.")),
  ];
}

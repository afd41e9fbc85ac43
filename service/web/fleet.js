// The opening view: what needs attention.

function tile(figure, words, style) {
  return make(`div.card.tile${style ? `.${style}` : ""}`, null, make("b", null, figure), make("span.hint", null, words));
}

function incidentRow(status) {
  const { alarm } = status;
  const suspects = (alarm.members ?? []).slice(0, 3).map((each) => make("div", null, nameOf(memberName(each.stream, status.labels))));
  return [
    make("a", { href: linkOf(status, { alarm: alarm.id }) }, nameOf(status.stream)),
    suspects.length ? suspects : headline(alarm),
    moment(alarm.raised_at),
  ];
}

function fleetView({ fleet, alarms }) {
  const both = (...statuses) => statuses.reduce((sum, each) => sum + fleet.streams[each] + fleet.groups[each], 0);
  const total = (counts) => Object.values(counts).reduce((a, b) => a + b);
  const link = (status) => make("a", { href: linkOf(status) }, nameOf(status.stream));
  const [open, unwatched, all] = [both("alarm", "silent"), both("unwatched"), total(fleet.streams) + total(fleet.groups)];
  const start = "Send a value to /v1/streams/NAME/observations and the stream calibrates itself, or calibrate one from a CSV file.";
  const more = (shown, of) => of > shown && make("p.hint", null, `And ${count(of - shown)} more.`);
  return [
    make(
      "div.tiles",
      null,
      tile(count(open), open === 1 ? "open incident" : "open incidents", open && "alarm"),
      tile(count(unwatched), "sent values, but unwatched", unwatched && "unwatched"),
      tile(count(all), `${plural(total(fleet.groups), "group")} and ${plural(total(fleet.streams), "stream")}; ${count(both("learning"))} learning`),
      tile(count(fleet.raised), `alarms, true or false; the levels allow ${number(fleet.allowed, 2)} false${fleet.looked_at < all ? `, among the first ${count(fleet.looked_at)}` : ""}`),
    ),
    card(
      "Open incidents",
      open ? table(["Group or stream", "What", "Raised"], fleet.open.map(incidentRow)) : make("p.hint", null, "None."),
      more(fleet.open.length, open),
    ),
    fleet.queries.length > 0 &&
      card("Queries with a problem", table(["Query", "Problem", "Why"], fleet.queries.map((q) => [q.name, q.problem.code, q.problem.message]))),
    fleet.problems.length > 0 && card("Not watched as asked", table(["Name", "Why"], fleet.problems.map((s) => [link(s), s.problem]))),
    fleet.noisiest.length > 0 &&
      card("Noisiest", table(["Name", "Alarms", "False ones allowed"], fleet.noisiest.map((s) => [link(s), count(s.alarm_rate.raised), number(s.alarm_rate.allowed, 2)]))),
    windowsCard(fleet.maintenance),
    alarmsCard(alarms, null, true, true),
    !all && make("p.hint", null, start),
  ];
}

// Alarms in lists, and one alarm in full.

const TOGETHER_SECONDS = 300;
const isCritical = (alarm) => alarm.severity === "critical";
const gravestFirst = (alarms) => alarms.toSorted((a, b) => isCritical(b) - isCritical(a) || (b.rarity ?? Infinity) - (a.rarity ?? Infinity));

function outcome(alarm) {
  const state = alarm.resolution ? ENDINGS[alarm.resolution.reason] : alarm.held ? "held back" : alarm.open === false ? "–" : badge("open");
  return [isCritical(alarm) && badge("critical"), " ", state, alarm.verdict && `, called ${alarm.verdict}`];
}

function alarmsTable(alarms, { named, chosen, open }) {
  const link = (alarm, words) => make("a", { href: linkOf(alarm, { alarm: alarm.id }), "aria-current": alarm.id === chosen?.id }, words);
  const row = (alarm) => [
    named ? link(alarm, nameOf(alarm.stream)) : link(alarm, headline(alarm)),
    ...(named ? [[open && isCritical(alarm) && badge("critical"), " ", headline(alarm)]] : []),
    beganAt(alarm),
    raisedAt(alarm),
    rarityOf(alarm) ?? "–",
    ...(open ? [] : [outcome(alarm)]),
  ];
  return table([...(named ? ["Name"] : []), "What", "Began", "Raised", "How rare", ...(open ? [] : ["Outcome"])], alarms.map(row));
}

const alarmsCard = (heading, alarms, options) =>
  card(heading, alarms.length ? firstOf(heading, alarms, 20, (some) => alarmsTable(some, options)) : hint("None so far."), options.more);

// Alarms, gravest first, in sets that began within minutes of each set's gravest.
function together(alarms) {
  const sets = [];
  for (const alarm of alarms) {
    const began = secondsOf(alarm.change_timestamp ?? NaN);
    const set = sets.find((each) => Math.abs(each.began - began) <= TOGETHER_SECONDS && each.critical === isCritical(alarm));
    set ? set.alarms.push(alarm) : sets.push({ began, critical: isCritical(alarm), alarms: [alarm] });
  }
  return sets;
}

// Those that began alone share a table, as long as they follow each other.
function incidents(alarms, options) {
  const parts = [];
  for (const set of together(alarms)) {
    if (set.alarms.length === 1 && parts.at(-1)?.alone) parts.at(-1).alarms.push(...set.alarms);
    else parts.push({ ...set, alone: set.alarms.length === 1 });
  }
  const part = (each) => [
    !each.alone && make("h3", null, `${count(each.alarms.length)} began together, at about ${moment(each.began)}`),
    each.alone && parts.length > 1 && make("h3", null, "By themselves"),
    firstOf(`incidents ${each.critical} ${Math.floor(each.began / 3600)}`, each.alarms, each.alone ? 20 : 5, (some) => alarmsTable(some, options)),
  ];
  return firstOf("incidents", parts, 12, (some) => some.map(part));
}

function notesTable(notes) {
  const row = (each) => [moment(each.timestamp), make("span.name", null, each.text, each.comment && ` (${each.comment})`), each.by];
  return table(["When", "Note", "By"], notes.map(row));
}

function findingCard(alarm, status) {
  const ended = alarm.resolution;
  const suspect = (each) => [nameOf(memberName(each.stream, status.labels)), figure(each, each.value), figure(each, each.baseline)];
  return make(
    `section.card.finding${alarm.open ? "" : ".over"}`,
    null,
    make("div.row", null, make("h2", null, headline(alarm)), isCritical(alarm) && badge("critical")),
    make(
      "p",
      null,
      `It began at ${beganAt(alarm)}, and was raised at ${raisedAt(alarm)}. `,
      rarityOf(alarm) && `It is as rare as ${rarityOf(alarm)}. `,
      alarm.peak != null && `Its furthest value is ${figure(alarm, alarm.peak)}${alarm.open ? `, and its latest value ${figure(alarm, alarm.latest)}` : ""}. `,
      alarm.held && "A shared level holds it back, so no sink was told. ",
      ended ? `It ${ENDINGS[ended.reason]} at ${raisedAt(ended)}.` : alarm.open && "It is still open.",
    ),
    alarm.members?.length && firstOf("suspects", alarm.members, 10, (some) => table(["Suspect", "Value", "Expected"], some.map(suspect))),
    alarm.annotations?.length && [make("h3", null, "Shortly before"), notesTable(alarm.annotations)],
    !saved && verdictControls(alarm),
  );
}

// What a user can do about an alarm: give a verdict, and start or end maintenance.

// By alarm: a comment that is being written, and why the last verdict failed. Both outlast a refresh.
const [comments, failures] = [new Map(), new Map()];

function verdictControls(alarm) {
  const path = `v1/alarms/${encodeURIComponent(alarm.id)}/verdict`;
  async function give(verdict) {
    try {
      await send("POST", path, { verdict, ...signed({ comment: comments.get(alarm.id)?.trim() }) });
      for (const kept of [comments, failures]) kept.delete(alarm.id);
    } catch (error) {
      failures.set(alarm.id, error.message);
      repaint();
    }
    await refresh();
  }
  const button = (verdict, words, title) =>
    make("button", { "aria-pressed": alarm.verdict === verdict, title, click: () => give(alarm.verdict === verdict ? null : verdict) }, words);
  const comment = { "data-key": "comment", "aria-label": "Comment on the verdict", placeholder: "Comment, if any", maxlength: 1000, value: comments.get(alarm.id) ?? "" };
  const dismiss = () => (failures.delete(alarm.id), repaint());
  return [
    make(
      "div.row.actions",
      null,
      input("comment", { ...comment, input: (event) => comments.set(alarm.id, event.target.value) }),
      button("true", "True alarm", "Keep it out of the baseline, and look for its like"),
      button("false", "False alarm", "Take its like as normal"),
    ),
    alarm.verdict && make("p.row.verdict", null, `It is called ${alarm.verdict}.`, make("button", { click: () => give(null) }, "Undo")),
    failures.has(alarm.id) && make("p.error.row.spread", { role: "alert" }, failures.get(alarm.id), make("button", { click: dismiss }, "Dismiss")),
  ];
}

const asPattern = (name) => name.replace(/[*?[]/g, "[$&]");

function maintenanceButton(status) {
  const lengths = { 1800: "30 minutes", 3600: "1 hour", 14400: "4 hours", 86400: "1 day" };
  function start(given) {
    const now = Date.now() / 1000;
    return send("POST", "v1/maintenance", { streams: [asPattern(status.stream)], start: now, end: now + Number(given.length), reason: given.reason, ...signed(given) });
  }
  const parts = () => [
    make("p", null, nameOf(status.stream)),
    hint("From now, it raises nothing and learns nothing. A change that outlasts this alarms when it ends."),
    make("div.fields", null, field("For", select("length", lengths, "3600")), field("Reason", input("reason", { maxlength: 1000 })), whoField()),
  ];
  return make("button", { click: () => ask("Start maintenance", parts(), "Start", start) }, "Maintenance…");
}

function windowsCard(windows) {
  const covered = (each) => [...each.streams, ...Object.entries(each.labels).map(([k, v]) => `${k}=${v}`), each.selector].filter(Boolean).join(", ");
  function end(each) {
    const parts = [make("p", null, "It ends now for everything that it covers: ", nameOf(covered(each))), hint("What it has covered so far stays unlearnt."), make("div.fields", null, whoField())];
    const act = (given) => send("DELETE", `v1/maintenance/${encodeURIComponent(each.id)}?${new URLSearchParams(signed(given))}`);
    return make("button", { "data-key": each.id, click: () => ask("End this maintenance?", parts, "End it", act) }, "End…");
  }
  const row = (each) => [nameOf(covered(each)), moment(each.start), moment(each.end), each.reason, secondsOf(each.end) > Date.now() / 1000 ? end(each) : "over"];
  return windows.length > 0 && card("Maintenance", firstOf("windows", windows.toReversed(), 10, (some) => table(["Covers", "From", "Until", "Reason", ""], some.map(row))));
}

// Editing a stream's settings. Only what the user changes is sent, so all else is kept.

// For each field of the form: its words, its place among the settings, how it is read, and an example.
const EDITABLE = {
  level: [LEVEL, ["false_alarm"], typedLevel, "30 days, or 10000 observations"],
  least: ["Least change", ["least_change"], typedSize, "5%, or a number"],
  silence: ["Alarm after no data for", ["silence"], typedDuration, "10 minutes"],
  every: [FIELD_NAMES["critical.every"], ["critical", "every"], typedDuration, "1 year"],
  change: [FIELD_NAMES["critical.change"], ["critical", "change"], typedSize, "50%, or a number"],
  lasting: [FIELD_NAMES["critical.lasting"], ["critical", "lasting"], typedDuration, "15 minutes"],
  low: ["Lower bound", ["bounds", "low"], typedNumber, ""],
  high: ["Upper bound", ["bounds", "high"], typedNumber, ""],
};

function settingsButton(status) {
  const path = pathOf(kindOf(status), status.stream);
  function open() {
    const { settings } = status;
    const shown = ([name, part]) => String((name === "false_alarm" ? (settings[name]?.every ?? settings[name]?.arl0) : part ? settings[name]?.[part] : settings[name]) ?? "");
    const direction = settings.direction ?? "both";
    function save(given) {
      const changes = given.direction === direction ? {} : { direction: given.direction };
      for (const [key, [words, [name, part], read]] of Object.entries(EDITABLE)) {
        if (given[key] === shown([name, part])) continue;
        const value = given[key] ? read(given[key], words) : null;
        const parts = Object.entries({ ...(name in changes ? changes[name] : settings[name]), [part]: value }).filter(([, each]) => each !== null);
        const interval = name === "false_alarm" && settings[name]?.interval;
        changes[name] = part ? (parts.length ? Object.fromEntries(parts) : null) : value && interval ? { ...value, interval } : value;
      }
      return Object.keys(changes).length && send("PATCH", path, { ...changes, ...signed(given) });
    }
    const fields = Object.entries(EDITABLE).map(([key, [words, place, , placeholder]]) => field(words, input(key, { value: shown(place), placeholder })));
    const sides = select("direction", { both: "a rise or a fall", up: "only a rise", down: "only a fall" }, direction);
    const parts = [
      make("p", null, nameOf(status.stream)),
      hint(`Its settings come from ${sourceOf(status)}. It keeps what it has learnt. An emptied field goes back to what its source says.`),
      make("div.fields", null, fields[0], field("Alarm on", sides), fields.slice(1), whoField(), field("Comment", input("comment", { maxlength: 1000 }))),
    ];
    ask("Settings", parts, "Save", save);
  }
  return make("button", { click: open }, "Settings…");
}

function sourceOf({ settings_from: { source, edited } }) {
  const words = { default: "the defaults", file: "the configuration file", query: "its query", calibration: "a user's calibration" }[source];
  return edited.length ? `${words}, with ${edited.join(", ").replaceAll("_", " ")} set by a user` : words;
}

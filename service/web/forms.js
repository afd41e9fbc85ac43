// Forms: their fields, what people type into them, and the service's messages in their words.

const input = (name, attributes) => make("input", { name, autocomplete: "off", ...attributes });
const field = (words, control) => make("label", null, words, control);
const select = (name, options, chosen) =>
  make("select", { name }, Object.entries(options).map(([value, words]) => make("option", { value, selected: value === chosen ? "" : undefined }, words)));

// One mark before three last digits could part thousands or decimals, so that is asked about.
function typedNumber(text, what) {
  const plain = text.replace(/[\s'’]/g, "").replace("−", "-");
  if (/^-?[1-9]\d{0,2}[.,]\d{3}$/.test(plain)) {
    throw new Error(`${what}: is ${text} meant as ${plain.replace(/[.,]/, "")}, or as ${plain.replace(",", ".")}0? Type one of those.`);
  }
  const found = Number(/^-?\d{1,3}([.,]\d{3}){2,}$/.test(plain) ? plain.replace(/[.,]/g, "") : plain.replace(",", "."));
  if (!plain || !Number.isFinite(found)) throw new Error(`${what}: ${text} is not a number.`);
  return found;
}

const UNITS = { s: /^s(ec(ond)?s?)?$/, m: /^m(in(ute)?s?)?$/, h: /^h(ours?|rs?)?$/, d: /^d(ays?)?$/, w: /^w(eeks?)?$/, y: /^y(ears?)?$/ };

function typedDuration(text, what) {
  const [, size, word] = text.toLowerCase().match(/^(?:an? |one )?([\d.,\s]*?)\s*([a-z]+)$/) ?? [];
  const unit = Object.keys(UNITS).find((each) => UNITS[each].test(word));
  const times = () => (size ? typedNumber(size, what) : 1);
  if (/^months?$/.test(word)) return `${30 * times()}d`;
  if (/^(\d+[smhdwy]){2,}$/.test(text)) return text;
  if (!unit) throw new Error(`${what}: ${text} is not a length of time. Type one like 30 days or 15m.`);
  return `${times()}${unit}`;
}

// A count of observations is whole, so there a mark before three digits parts thousands.
function typedLevel(text) {
  const [, size] = text.match(/^([\d.,'’\s]+(?:e\d+)?)\s*(?:obs(?:ervations?)?|values?|rows?)?$/i) ?? [];
  if (size === undefined) return { every: typedDuration(text, LEVEL) };
  return { arl0: typedNumber(size.trim().replace(/[.,](?=\d{3}\b)/g, ""), LEVEL) };
}

const typedSize = (text, what) => (text.endsWith("%") ? `${typedNumber(text.slice(0, -1), what)}%` : typedNumber(text, what));

const LEVEL = "One false alarm in";
const FIELD_NAMES = {
  "false_alarm.every": LEVEL,
  "false_alarm.arl0": LEVEL,
  false_alarm: LEVEL,
  least_change: "Least change",
  "critical.every": "Critical if as rare as once in",
  "critical.change": "Critical if as large as",
  "critical.lasting": "Critical if it lasts",
  time_column: "Time column",
  series_column: "Series column",
  date_order: "Date order",
};

function inFormWords(message) {
  const named = (name) => `“${FIELD_NAMES[name] ?? name[0].toUpperCase() + name.slice(1)}”`;
  return message
    .replace(/add "interval": "15s" \(or your own\) to false_alarm/, "fill in “Interval”")
    .replace(/(?:the options? )?([a-z_]+)(?:=\w+)? \(--[a-z-]+[^)]*\)/g, (_, name) => `the field ${named(name)}`)
    .replace(/(?<![\w'"-])--([a-z-]+)/g, (_, flag) => `the field ${named(flag.replaceAll("-", "_"))}`)
    .replace(/(^|; )([a-z_]+(?:\.[a-z0-9_]+)?)[\w.[\]()-]*(?=: | needs| cannot)/g, (_, start, name) => start + named(name));
}

const whoField = () => field("Your name", input("by", { maxlength: 100, value: localStorage.getItem("by") ?? "" }));

// Who acts and why, as the service's record takes them.
function signed({ by, comment }) {
  if (by !== undefined) localStorage.setItem("by", by);
  const name = localStorage.getItem("by");
  return { ...(name && { by: name }), ...(comment && { comment }) };
}

const typed = (form) => Object.fromEntries([...new FormData(form)].map(([name, value]) => [name, value.trim?.() ?? value]));

// Asks in a dialog. It stays open, with the reason, if `act` fails.
function ask(title, parts, verb, act) {
  const [dialog, failure] = [byId("dialog"), make("div")];
  const go = make("button.primary", null, verb);
  async function submit(event) {
    event.preventDefault();
    go.disabled = true;
    try {
      await act(typed(event.target));
      dialog.close();
      refresh();
    } catch (error) {
      fill(failure, make("p.error", { role: "alert" }, inFormWords(error.message)));
      failure.scrollIntoView({ block: "nearest" });
    }
    go.disabled = false;
  }
  const cancel = make("button", { type: "button", click: () => dialog.close() }, "Cancel");
  fill(dialog, make("form", { submit }, make("h2", { id: "dialog-title" }, title), parts, failure, make("div.row.actions", null, go, cancel)));
  dialog.showModal();
}

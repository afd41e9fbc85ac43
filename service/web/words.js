// Numbers, times and alarms in words. Every list and card takes them from here, so they tell one story.

const count = (n) => Math.round(n).toLocaleString("en");
const plural = (n, word) => `${count(n)} ${word}${Math.round(n) === 1 ? "" : "s"}`;

function number(x, digits = 4) {
  if (x === null || x === undefined) return "–";
  const size = Math.abs(x);
  if (size >= 1e15 || (size > 0 && size < 1e-4)) return x.toExponential(Math.min(digits, 17) - 1).replace(/\.?0+e/, "e");
  const whole = size >= 1 ? Math.floor(Math.log10(size)) + 1 : 0;
  return x.toLocaleString("en", { maximumSignificantDigits: Math.min(Math.max(digits, whole), 17) });
}

// With the digits that it takes to show a change of this size.
const beside = (x, size) => number(x, Math.min(Math.max(Math.ceil(Math.log10(Math.abs(x / size))) + 2 || 0, 3), 15));
const percent = (share, size) => `${beside(100 * share, 100 * size)}%`;

const DAY_FIELDS = { day: "numeric", month: "short" };
const CLOCK_FIELDS = { hour: "2-digit", minute: "2-digit" };
const formats = new Map();

function utc(milliseconds, fields) {
  const key = JSON.stringify(fields);
  if (!formats.has(key)) formats.set(key, new Intl.DateTimeFormat("en-GB", { timeZone: "UTC", ...fields }));
  return formats.get(key).format(milliseconds);
}

const secondsOf = (time) => (typeof time === "string" ? Date.parse(time) / 1000 : time);

function moment(time) {
  const milliseconds = secondsOf(time) * 1000;
  const seconds = milliseconds % 60000 ? { second: "2-digit" } : {};
  return `${utc(milliseconds, { ...DAY_FIELDS, year: "numeric", ...CLOCK_FIELDS, ...seconds })} UTC`;
}

function age(time) {
  const seconds = Date.now() / 1000 - secondsOf(time);
  const [size, unit] = [[86400, "day"], [3600, "hour"]].find(([each]) => seconds >= 2 * each) ?? [60, "minute"];
  return seconds < 60 ? "just now" : `${plural(Math.floor(seconds / size), unit)} ago`;
}

// A group's members all carry its labels, which need not be said again.
function memberName(name, labels) {
  const own = Object.entries(labels).reduce((rest, [k, v]) => rest.replace(`${k}=${JSON.stringify(v)}`, ""), name);
  return own === name ? name : own.replace(/,{2,}/g, ",").replace("{,", "{").replace(",}", "}").replace("{}", "");
}

const ENDINGS = {
  recovered: "returned to normal",
  superseded: "changed again",
  new_baseline: "became the new baseline",
  reset: "was reset",
  recalibrated: "was recalibrated",
  deleted: "was deleted",
  dismissed: "was closed by hand",
  gone: "went away",
};
const FINDINGS = {
  spread: "The values vary more than usual",
  steady: "The values vary less than usual",
  stall: "The usual jumps have stopped",
  silence: "No data arrived",
};

const raisedAt = (alarm) => (alarm.timestamp ? moment(alarm.timestamp) : `observation ${count(alarm.index)}`);
const beganAt = (alarm) => (alarm.change_timestamp ? moment(alarm.change_timestamp) : `observation ${count(alarm.change_index)}`);
const rarityOf = (alarm) => alarm.summary.match(/.*, as rare as (once in .+) \(.+\)$/)?.[1];
// One of an alarm's numbers, or of a suspect's.
const figure = (of, x) => (of.out_of ? percent(x, of.size) : beside(x, of.size));

function headline(alarm) {
  const first = alarm.members?.[0] ?? alarm;
  const who = first === alarm ? "" : `${memberName(first.stream, alarm.labels)} is `;
  const more = alarm.members?.length > 1 ? `, and ${plural(alarm.members.length - 1, "more member")}` : "";
  const side = first.size > 0 ? "above" : "below";
  if (alarm.rule === "bounds") return `${who}${number(first.value, 12)}, ${side} the bound of ${number(first.baseline, 12)}`;
  if (alarm.target in FINDINGS) return FINDINGS[alarm.target];
  if (alarm.target === "stuck") return `Stuck at ${number(alarm.value, 6)}`;
  if (first.out_of) return `${who}${count(first.count)} of ${count(first.out_of)} (${figure(first, first.value)}), against ${figure(first, first.baseline)}${more}`;
  if (who) return `${who}${figure(first, first.value)}, against ${figure(first, first.baseline)}${more}`;
  const rate = alarm.summary.includes("baseline rate of");
  return `${number(Math.abs(alarm.size), 3)} ${side} the baseline ${rate ? "rate " : ""}of ${figure(alarm, alarm.baseline)}${rate ? " a second" : ""}`;
}

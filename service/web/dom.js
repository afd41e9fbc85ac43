// Building elements, and putting numbers and times into words. Text only ever becomes text nodes.

const SVG_TAGS = new Set(["svg", "path", "line", "rect", "text"]);
const byId = (id) => document.getElementById(id);

function make(selector, attributes, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  node.classList.add(...classes);
  for (const [name, value] of Object.entries(attributes ?? {})) {
    if (typeof value === "function") node.addEventListener(name, value);
    else node.setAttribute(name, value);
  }
  node.append(...present(children));
  return node;
}

const present = (children) => children.flat(3).filter(Boolean);
const fill = (node, ...children) => node.replaceChildren(...present(children));
const badge = (status) => make(`span.badge.${status}`, null, status);
const linkTo = (fields) => `#${new URLSearchParams(fields)}`;
const count = (n) => Math.round(n).toLocaleString("en");
const plural = (n, word) => `${count(n)} ${word}${Math.round(n) === 1 ? "" : "s"}`;

function number(x, digits = 4) {
  if (x === null || x === undefined) return "–";
  const size = Math.abs(x);
  if (size >= 1e15 || (size > 0 && size < 1e-4)) return x.toExponential(Math.min(digits, 3) - 1);
  const whole = size >= 1 ? Math.floor(Math.log10(size)) + 1 : 0;
  return x.toLocaleString("en", { maximumSignificantDigits: Math.min(Math.max(digits, whole), 17) });
}

function utc(milliseconds, fields) {
  return new Date(milliseconds).toLocaleString("en-GB", { timeZone: "UTC", ...fields });
}

const DAY_FIELDS = { day: "numeric", month: "short" };
const CLOCK_FIELDS = { hour: "2-digit", minute: "2-digit" };

function moment(time) {
  const milliseconds = typeof time === "string" ? Date.parse(time) : time * 1000;
  const seconds = milliseconds % 60000 ? { second: "2-digit" } : {};
  return `${utc(milliseconds, { ...DAY_FIELDS, year: "numeric", ...CLOCK_FIELDS, ...seconds })} UTC`;
}

// Building elements. Text only ever becomes text nodes.

const SVG_TAGS = new Set(["svg", "path", "line", "rect", "text", "circle", "title"]);
const byId = (id) => document.getElementById(id);

function make(selector, attributes, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  node.classList.add(...classes);
  for (const [name, value] of Object.entries(attributes ?? {})) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (value !== undefined) node.setAttribute(name, value);
  }
  node.append(...present(children));
  return node;
}

const present = (children) => children.flat(4).filter(Boolean);
const fill = (node, ...children) => node.replaceChildren(...present(children));
const badge = (word) => make(`span.badge.${word}`, null, word);
const hint = (...words) => make("p.hint", null, words);
const card = (heading, ...children) => make("section.card", null, make("h2", null, heading), ...children);

// Series differ at the ends of their names, so a name is never cut: it breaks between its labels.
function nameOf(name) {
  const start = name.indexOf("{");
  if (start < 0 || !name.endsWith("}")) return make("span.name", null, name);
  const labels = name.slice(start).split(/(?<=",)/).map((label) => make("span", null, label));
  return make("span.name", null, name.slice(0, start), make(start ? "span.labels" : "span.labels.alone", null, labels));
}

// Refills a node, and gives the focus back to the control that had it.
function refill(node, ...children) {
  const key = (each) => each.dataset.key ?? each.getAttribute("href") ?? each.textContent;
  const had = node.contains(document.activeElement) && document.activeElement !== node && key(document.activeElement);
  fill(node, ...children);
  if (had) [...node.querySelectorAll("a, button, [data-key]")].find((each) => key(each) === had)?.focus({ preventScroll: true });
}

function table(heads, rows) {
  const row = (cells) => make("tr", null, cells.map((cell, i) => make("td", { "data-head": heads[i] }, cell)));
  return make("table", null, make("tr.head", null, heads.map((head) => make("th", { scope: "col" }, head))), rows.map(row));
}

// The lists that a user has asked to see more of, and how much.
const lengths = new Map();

// The first of many items, as `build` shows them, and a button that says how many more there are.
function firstOf(key, items, length, build) {
  const shown = lengths.get(key) ?? length;
  const click = () => (lengths.set(key, shown + 500), repaint());
  const left = items.length - shown;
  const more = left > 0 && make("button.more", { "data-key": `more ${key}`, click }, left > 500 ? `Show 500 of ${count(left)} more` : `Show ${count(left)} more`);
  return [build(items.slice(0, shown)), more];
}

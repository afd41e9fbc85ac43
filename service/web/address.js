// The address holds what is shown, the search and the chart's range, so a link or Back brings them all back.

const saved = JSON.parse(byId("saved").textContent);
const addressed = () => new URLSearchParams(location.hash.slice(1));
const kindOf = (thing) => (thing.group ? "group" : "stream");
const pathOf = (kind, name) => `v1/${kind}s/${encodeURIComponent(name)}`;

function linkTo(fields) {
  const q = addressed().get("q");
  return `#${new URLSearchParams({ ...fields, ...(q && { q }) })}`;
}

const linkOf = (thing, more) => linkTo({ [kindOf(thing)]: thing.stream, ...more });

function route() {
  const fields = addressed();
  const only = saved?.length === 1 ? saved[0].status.stream : null;
  const kind = fields.has("group") ? "group" : "stream";
  return { kind, name: fields.get(kind) ?? only, alarm: fields.get("alarm"), q: fields.get("q") ?? "", upload: fields.has("upload") && !saved };
}

// Changes some fields without a step in the browser's history. An empty one is left out.
function amend(changes) {
  const fields = addressed();
  for (const [name, value] of Object.entries(changes)) value === null || value === "" ? fields.delete(name) : fields.set(name, value);
  history.replaceState(history.state, "", `#${fields}`);
}

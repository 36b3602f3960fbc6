// A witness as text: the same nodes and edges as in the drawing, with all their properties.

import { html } from "./dom.js";
import { clip, count, plain, time } from "./values.js";

const MAX_ELEMENTS = 300;
const MAX_PROPERTIES = 50;
const MAX_CHARACTERS = 1000;

const text = (value) => clip(plain(value), MAX_CHARACTERS);

function entry(id, title, kind, facts) {
  const lines = facts
    .slice(0, MAX_PROPERTIES)
    .map(([name, value]) =>
      html("div", {}, html("dt", {}, text(name)), html("dd", {}, text(value))),
    );
  const more = facts.length - lines.length;
  return html(
    "li",
    { id, tabindex: -1 },
    html("strong", {}, title),
    " ",
    html("code", {}, text(kind)),
    html("dl", {}, ...lines),
    more ? `and ${count(more)} more properties` : "",
  );
}

const nodeEntry = ({ id, labels, props }, at) =>
  entry(`node-${at}`, text(id), labels.map((label) => `:${label}`).join(""), Object.entries(props));

function edgeEntry({ src, type, dst, id, ts, props }, at) {
  const facts = Object.entries(props);
  if (id !== null) facts.push(["id", id]);
  if (ts !== null) facts.push(["ts", time(ts)]);
  return entry(`edge-${at}`, `${text(src)} → ${text(dst)}`, `:${type}`, facts);
}

function list(title, elements, entryOf) {
  const shown = elements.slice(0, MAX_ELEMENTS);
  const part = shown.length < elements.length ? `the first ${shown.length} of ` : "";
  return [
    html("h3", {}, `${title} (${part}${count(elements.length)})`),
    html("ul", {}, ...shown.map(entryOf)),
  ];
}

export const listElements = ({ nodes, edges }) => [
  ...list("Nodes", nodes, nodeEntry),
  ...list("Edges", edges, edgeEntry),
];

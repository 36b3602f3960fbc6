// The header and the side bar: the size of the graph, its names, and the list of queries.

import { arrange, badge, byId, figures, html, note, show } from "./dom.js";
import { problemsBadge } from "./problems.js";
import { bytes, clip, count, percent, rate } from "./values.js";

const MAX_QUERIES = 100;
const MAX_NAMES = 50;
const FILTER_FROM = 10;

const filter = byId("query-filter");
let queries = [];
let entries = new Map();

export const queryLink = (name) => `#/queries/${name}`;

export const statusBadge = (element, { status }) =>
  badge(element, status, status === "running" ? "good" : "bad");

function showNames(list, counts) {
  const all = Object.entries(counts).sort((one, other) => other[1] - one[1]);
  const lines = all
    .slice(0, MAX_NAMES)
    .map(([name, number]) => html("li", {}, html("code", {}, clip(name, 100)), count(number)));
  const more = all.length - lines.length;
  if (more || !all.length)
    lines.push(html("li", {}, note(more ? `and ${count(more)} more` : "None")));
  show(list, ...lines);
}

function entryOf(query) {
  const entry =
    entries.get(query.name) ?? html("li", {}, html("a", { href: queryLink(query.name) }));
  const changes = query.arriving === undefined ? undefined : query.arriving + query.leaving;
  const cost = `${rate(changes)}/s · ${percent(query.busy)} · ${bytes(query.memory_bytes)}`;
  show(
    entry.firstChild,
    html("strong", {}, query.name),
    statusBadge(html("span", { class: "badge" }), query),
    query.status === "running" && problemsBadge(query),
    html("small", { title: "Changes a second, share of the time, and memory" }, cost),
  );
  return entry;
}

function showQueries() {
  const wanted = filter.value.trim().toLowerCase();
  const found = queries.filter(({ name }) => name.toLowerCase().includes(wanted));
  entries = new Map(found.slice(0, MAX_QUERIES).map((query) => [query.name, entryOf(query)]));
  arrange(byId("queries"), [...entries.values()]);
  const more = found.length - entries.size;
  show(
    byId("queries-note"),
    more > 0 && `Filter to see ${count(more)} more.`,
    !found.length && (wanted ? "None has that in its name." : "None"),
  );
  filter.hidden = queries.length < FILTER_FROM && !filter.value;
  markCurrentView();
}

export function markCurrentView() {
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.hash === location.hash ? "page" : null;
  }
}

export function clearOverview() {
  queries = [];
  for (const id of ["totals", "labels", "types", "queries", "queries-note"]) show(byId(id));
}

export function showOverview({ status, queries: byName }) {
  const totals = {
    nodes: count(status.nodes),
    edges: count(status.edges),
    "events/s": rate(status.rate),
    seq: count(status.seq),
    memory: bytes(status.memory_bytes),
  };
  show(byId("totals"), ...figures(totals));
  showNames(byId("labels"), status.labels);
  showNames(byId("types"), status.types);
  queries = [...byName.values()];
  showQueries();
}

filter.oninput = showQueries;

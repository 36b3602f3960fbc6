// Sources with their lag, sinks with their backlog, and the latest rejected records.

import { call, chosenGraph, DEFAULT_GRAPH, graphPath } from "./api.js";
import { badge, byId, html, note, show, table } from "./dom.js";
import { bytes, count } from "./values.js";

const MAX_RECORDS = 50;

let shownTotal;

const sum = (sources, field) => sources.reduce((total, source) => total + source[field], 0);

function stateOf({ state }) {
  const tone = { running: "good", failed: "bad" }[state] ?? "warn";
  return badge(html("span", { class: "badge" }), state, tone);
}

function sourceOf(source) {
  const lag = `lag ${source.lag === null ? "unknown" : count(source.lag)}`;
  const name = html("strong", {}, `${source.topics.join(", ")} at ${source.brokers}`);
  const partitions = source.partitions.map(({ topic, partition, offset, end, lag }) => [
    topic,
    ...[partition, offset, end, lag].map(count),
  ]);
  return [
    html("div", { class: "heading" }, name, stateOf(source), lag),
    note(source.message ?? ""),
    table(["topic", "partition", "offset", "end", "lag"], partitions),
  ];
}

async function showRejected() {
  const [graph, path] = [chosenGraph(), graphPath("v1/rejected")];
  const { total } = await call("GET", `${path}?limit=1`);
  if (total === shownTotal) return;
  const after = Math.max(0, total - MAX_RECORDS);
  const { records } = await call("GET", `${path}?after=${after}&limit=${MAX_RECORDS}`);
  if (graph !== chosenGraph()) return;
  const rows = records
    .reverse()
    .map((record) => [
      `${record.topic} / ${record.partition} / ${record.offset}`,
      record.field ?? "",
      record.cause,
      html("code", {}, record.value ?? "(tombstone)"),
    ]);
  const headings = ["topic / partition / offset", "field", "cause", "record"];
  show(byId("rejected"), total ? table(headings, rows) : note("None"));
  show(byId("rejected-count"), after > 0 && `the latest ${rows.length} of ${count(total)}`);
  shownTotal = total;
}

/** A fault is flagged in the side bar, whichever view is open. */
function showAlert({ sources, sinks }) {
  const stuck = [...sources, ...sinks].find(({ state }) => ["failed", "retrying"].includes(state));
  const [lag, rejected] = [sum(sources, "lag"), sum(sources, "rejected")];
  const text =
    stuck?.state || (lag && `lag ${count(lag)}`) || (rejected && `${count(rejected)} rejected`);
  badge(byId("source-alert"), text, stuck ? "bad" : "warn");
}

export function clearSources() {
  shownTotal = undefined;
  for (const id of ["source-alert", "rejected", "rejected-count"]) show(byId(id));
}

export async function showSources(status) {
  showAlert(status);
  if (byId("sources").hidden) return;
  const { graph, sources, sinks } = status;
  const none =
    graph === DEFAULT_GRAPH
      ? "None. Events come over HTTP only."
      : `Choose the graph ${DEFAULT_GRAPH}, which lists the sources of all graphs.`;
  show(
    byId("source-list"),
    ...sources.flatMap(sourceOf),
    !sources.length && note(none),
  );
  const rows = sinks.map((sink) => [
    sink.name,
    sink.type,
    stateOf(sink),
    `${count(sink.waiting_records)} (${bytes(sink.waiting_bytes)})`,
    count(sink.parked_records),
    sink.message ?? "",
  ]);
  show(
    byId("sink-list"),
    rows.length ? table(["name", "type", "state", "waiting", "parked", "why"], rows) : note("None"),
  );
  await showRejected();
}

// Poll the server's figures, and work out rates from them.

import { call, chosenGraph, graphPath, rest } from "./api.js";
import { parseExactly } from "./values.js";

const PERIOD_MS = 1000;
const TIMEOUT_MS = 30_000;
const SMOOTHED_READINGS = 5;

let earlier = [];

/** Definitions hold users' numbers, which must stay exact. The figures are for arithmetic. */
function parseQueries(text) {
  const exact = parseExactly(text).queries;
  return JSON.parse(text).queries.map((query, at) => ({
    ...query,
    definition: exact[at].definition,
  }));
}

/** The status, and the queries by name, with rates over the last few readings. */
export async function read() {
  const graph = chosenGraph();
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  const [status, queries] = await Promise.all([
    call("GET", graphPath("v1/status"), { signal }),
    call("GET", graphPath("v1/queries"), { signal, parse: parseQueries }),
  ]);
  const now = { at: performance.now(), status, queries: new Map(queries.map((q) => [q.name, q])) };
  earlier = earlier.filter((each) => each.status.graph === graph);
  const growth = (then, old, current, field) =>
    Math.max(0, (current[field] - old[field]) / ((now.at - then.at) / 1000));
  if (earlier.length) status.rate = growth(earlier[0], earlier[0].status, status, "seq");
  for (const query of queries) {
    const then = earlier.find((each) => each.queries.get(query.name)?.query_id === query.query_id);
    const of = (field) => then && growth(then, then.queries.get(query.name), query, field);
    Object.assign(query, { arriving: of("added"), leaving: of("removed"), busy: of("seconds") });
  }
  if (earlier.push(now) > SMOOTHED_READINGS) earlier.shift();
  return now;
}

export async function repeat(work) {
  for (;;) {
    const started = performance.now();
    await work();
    await rest(PERIOD_MS, performance.now() - started);
  }
}

// One registered query: its text, state, rates and cost, and what can be done to it.

import { call, queryPath } from "./api.js";
import { byId, confirmed, figures, items, show } from "./dom.js";
import { describe, edit, optionsOf } from "./editor.js";
import { statusBadge } from "./overview.js";
import { problemLines } from "./problems.js";
import { closeResult, showLiveResult } from "./result.js";
import { bytes, clip, count, percent, rate } from "./values.js";

let shown = null;

function figuresOf(query) {
  return figures({
    "arriving/s": rate(query.arriving),
    "leaving/s": rate(query.leaving),
    arrived: count(query.added),
    left: count(query.removed),
    "share of time": percent(query.busy),
    "time used": `${query.seconds.toFixed(2)} s`,
    memory: bytes(query.memory_bytes),
    ...(query.late_edges && { "late edges": count(query.late_edges) }),
    ...(query.failed_evaluations && { "failed evaluations": count(query.failed_evaluations) }),
  });
}

/** With no query, leave the view. */
export function showQuery(query) {
  const isSame = query?.query_id === shown?.query_id && query?.status === shown?.status;
  shown = query;
  byId("query").hidden = !query;
  if (!isSame) {
    show(byId("query-fault"));
    if (query?.status === "running") showLiveResult(query);
    else closeResult();
  }
  if (!query) return;
  show(byId("query-name"), query.name);
  statusBadge(byId("query-status"), query);
  show(byId("query-text"), query.definition.query);
  show(byId("query-options"), clip(describe(optionsOf(query.definition)), 1000));
  show(byId("query-warnings"), ...problemLines(query.problems), ...items(query.warnings));
  show(byId("query-figures"), ...figuresOf(query));
  byId("revive").hidden = query.status === "running";
}

/** `go(link)` opens a view with fresh figures. */
export function startQueryView(go) {
  const act = (method, { name }, link, body) =>
    call(method, queryPath(name), { body }).then(
      () => go(link),
      (error) => show(byId("query-fault"), error.message),
    );
  byId("revive").onclick = () => act("PUT", shown, location.hash, shown.definition);
  byId("drop").onclick = async () => {
    const query = shown;
    if (await confirmed(`Drop ${query.name}? Its subscribers are disconnected.`, "Drop"))
      act("DELETE", query, "");
  };
  byId("edit").onclick = () => {
    edit(shown);
    location.hash = "#/new";
  };
}

// A cluster's members and shards.

import { call } from "./api.js";
import { badge, byId, html, show, table } from "./dom.js";
import { bytes, count } from "./values.js";

const MAX_GRAPHS = 10;
const STALE_MS = 1500;
const TIMEOUT_MS = 30_000;
const TONES = { running: "good", loading: "warn" };

let shownAt = 0;
let isAlone = false;

const tag = (text, tone) => badge(html("span", { class: "badge" }), text, tone);

function memberOf({ url, reachable, shards, graphs, memory_bytes: memory }) {
  const more = graphs.length - MAX_GRAPHS;
  return [
    url,
    reachable ? tag("yes", "good") : tag("no", "bad"),
    shards.join(", ") || "–",
    graphs.slice(0, MAX_GRAPHS).join(", ") + (more > 0 ? ` and ${count(more)} more` : "") || "–",
    memory === null ? "–" : bytes(memory),
  ];
}

const shardOf = ({ shard, member, state, lag, message }) => [
  String(shard),
  member ?? "–",
  tag(state, TONES[state] ?? "bad"),
  lag === null ? "–" : count(lag),
  message ?? "",
];

/** A fault is flagged in the side bar, whichever view is open. */
function showAlert({ message, members, shards }) {
  const lost = members.filter(({ reachable }) => !reachable).length;
  const waiting = shards.filter(({ state }) => state !== "running").length;
  const fault = (message && "no broker") || (lost && `${lost} unreachable`);
  const text = fault || (waiting && `${waiting} not running`);
  badge(byId("cluster-alert"), text, fault ? "bad" : "warn");
}

export function showCluster({ cluster }) {
  [shownAt, isAlone] = [performance.now(), !cluster];
  byId("cluster-link").hidden = byId("cluster-cards").hidden = isAlone;
  show(byId("no-cluster"), isAlone && "This server is not a member of a cluster.");
  if (isAlone) return;
  showAlert(cluster);
  show(byId("cluster-name"), `of ${cluster.name}, as ${cluster.member} sees them`);
  show(byId("cluster-fault"), cluster.message);
  const members = cluster.members.map(memberOf);
  show(byId("members"), table(["address", "reachable", "shards", "graphs", "memory"], members));
  show(
    byId("shards"),
    table(["shard", "owner", "state", "lag", "message"], cluster.shards.map(shardOf)),
  );
}

/** Poll separately, since the main poll blocks on a shard with no owner, when this view matters. */
export async function refreshStaleCluster() {
  if (isAlone || performance.now() - shownAt < STALE_MS) return;
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  // The main poll reports a server that does not answer.
  await call("GET", "v1/status", { signal }).then(showCluster, () => {});
}

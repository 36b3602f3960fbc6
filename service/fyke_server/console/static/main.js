// Show the view that the address names, and keep its figures current.

import { badge, byId, show } from "./dom.js";
import { edit, startEditor } from "./editor.js";
import { markCurrentView, queryLink, showOverview } from "./overview.js";
import { showQuery, startQueryView } from "./query.js";
import { read, repeat } from "./readings.js";
import { closeResult } from "./result.js";
import { showSources } from "./sources.js";
import "./theme.js";

const CONNECTION = { unauthorized: "needs a token", not_ready: "starting" };

let reading = null;
let [asked, answered] = [0, 0];
let view = null;

function showTrouble(problem) {
  badge(byId("connection"), CONNECTION[problem.code] ?? "reconnecting", "warn");
  show(byId("trouble"), problem.code !== "unauthorized" && `Not up to date: ${problem.message}.`);
}

function render() {
  if (!reading) return;
  const { status, queries } = reading;
  const prefix = queryLink("");
  if (!["#/new", "#/sources"].includes(location.hash) && !location.hash.startsWith(prefix)) {
    const [first] = queries.keys();
    history.replaceState(null, "", first ? queryLink(first) : "#/new");
  }
  const isNewView = view !== location.hash;
  view = location.hash;
  if (isNewView) closeResult();
  const name = view.startsWith(prefix) ? view.slice(prefix.length) : null;
  byId("editor").hidden = view !== "#/new";
  byId("sources").hidden = view !== "#/sources";
  showQuery(queries.get(name));
  show(byId("missing"), name !== null && !queries.has(name) && `No query is named ${name}.`);
  showSources(status).catch(showTrouble);
  markCurrentView();
}

async function refresh() {
  const number = ++asked;
  try {
    const fresh = await read();
    if (number < answered) return; // A later reading has overtaken this one.
    [reading, answered] = [fresh, number];
  } catch (problem) {
    return showTrouble(problem);
  }
  badge(byId("connection"), "live", "good");
  show(byId("trouble"));
  showOverview(reading);
  render();
}

/** Open a view and put the focus in it, so that the keyboard need not cross the side bar. */
function enter() {
  render();
  (view === "#/new" ? byId("text") : document.querySelector("main")).focus();
}

async function go(link) {
  await refresh();
  history.pushState(null, "", link || "#/");
  enter();
}

byId("rounding").hidden = "rawJSON" in JSON;
startEditor(async (name) => {
  await go(queryLink(name));
  edit();
});
startQueryView(go);
window.onhashchange = enter;
byId("sign-in").onclose = refresh;
repeat(refresh);

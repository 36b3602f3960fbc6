// Problems: those of the graph above every view, and a query's own beside it.

import { badge, byId, html, show } from "./dom.js";
import { count } from "./values.js";

function lineOf({ code, count: times, message, last_seq: seq }) {
  const facts = `count ${count(times)}${seq === null ? "" : `, last at seq ${count(seq)}`}`;
  return html("li", {}, html("code", {}, code), ` ${message} `, html("small", {}, `(${facts})`));
}

export const problemLines = (problems) => problems.map(lineOf);

export const problemsBadge = ({ problems }) =>
  problems.length > 0 && badge(html("span", { class: "badge" }), "problem", "warn");

/** The open query's problems are left out here, since its card shows them. */
export function showProblems(problems = [], query = undefined) {
  const isOwn = ({ message }) => query && message.startsWith(`the query '${query.name}': `);
  const others = problems.filter((problem) => !isOwn(problem));
  byId("problems").hidden = !others.length;
  show(byId("problems-title"), others.length === 1 ? "1 problem" : `${others.length} problems`);
  show(byId("problem-list"), ...problemLines(others));
}

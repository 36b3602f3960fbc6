// Make and update elements. A string always becomes a text node, never markup.

export const byId = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Leaves equal content alone, so that a selection lasts and a screen reader does not repeat it. */
export function show(parent, ...children) {
  const fresh = html("div", {}, ...children.filter(Boolean)).childNodes;
  const old = parent.childNodes;
  if (fresh.length !== old.length || [...fresh].some((node, at) => !node.isEqualNode(old[at]))) {
    parent.replaceChildren(...fresh);
  }
}

/** Make these the children, without moving those already in order: a move would drop the focus. */
export function arrange(parent, children) {
  const wanted = new Set(children);
  for (const child of [...parent.children]) if (!wanted.has(child)) child.remove();
  let next = parent.firstElementChild;
  for (const child of children) {
    if (child === next) next = next.nextElementSibling;
    else parent.insertBefore(child, next);
  }
}

/** `tone` is "good", "warn", "bad" or nothing. */
export function badge(element, text, tone = "") {
  show(element, text);
  element.dataset.tone = tone;
  return element;
}

export const note = (text) => html("p", { class: "note" }, text);

export const items = (texts) => texts.map((text) => html("li", {}, text));

export const figures = (values) =>
  Object.entries(values).map(([name, value]) =>
    html("div", {}, html("dt", {}, name), html("dd", {}, value)),
  );

export function table(headings, rows) {
  const line = (tag, cells) => html("tr", {}, ...cells.map((cell) => html(tag, {}, cell)));
  const body = html("tbody", {}, ...rows.map((cells) => line("td", cells)));
  return html("table", {}, html("thead", {}, line("th", headings)), body);
}

/** Resolves to whether the user chose `action`. */
export function confirmed(question, action) {
  const dialog = byId("confirm");
  show(byId("question"), question);
  show(byId("agree"), action);
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => resolve(dialog.returnValue === "yes");
  });
}

// Draw nodes and edges as SVG, where Graphviz on the server has placed them.

import { call } from "./api.js";
import { svg } from "./dom.js";
import { clip, plain } from "./values.js";

const MAX_NODES = 60;
const MAX_EDGES = 120;
const MAX_LINE_CHARACTERS = 28;
const MAX_PROPERTIES = 2; // The list beside the drawing has them all.
const LINE_HEIGHT = 17;
const MARGIN = 8;
const COLOURS = 6;
const SMALLEST_SCALE = 0.6; // Below this the text cannot be read, so the drawing scrolls instead.

const ruler = document.createElement("canvas").getContext("2d");
ruler.font = `600 13px ${getComputedStyle(document.body).fontFamily}`;

function boxOf(title, subtitles, props, padding) {
  const properties = Object.entries(props).map(([name, value]) => `${name}: ${plain(value)}`);
  const lines = [title, ...subtitles, ...properties.slice(0, MAX_PROPERTIES)];
  if (properties.length > MAX_PROPERTIES)
    lines.push(`and ${properties.length - MAX_PROPERTIES} more`);
  const clipped = lines.map((line) => clip(line, MAX_LINE_CHARACTERS));
  const widest = Math.max(...clipped.map((line) => ruler.measureText(line).width));
  const width = Math.min(1000, Math.ceil(widest) + 3 * padding);
  return { lines: clipped, size: { width, height: lines.length * LINE_HEIGHT + 2 * padding } };
}

const textAt = ([x, y], { lines }) =>
  lines.map((line, at) => {
    const place = { x, y: y + (at - (lines.length - 1) / 2) * LINE_HEIGHT };
    return svg("text", { ...place, class: at ? "detail" : "title" }, line);
  });

function nodeAt([x, y], box, colour, number) {
  const corner = { x: x - box.size.width / 2, y: y - box.size.height / 2 };
  const attributes = {
    class: "node",
    "data-colour": colour % COLOURS,
    "data-element": `node-${number}`,
  };
  return svg(
    "g",
    attributes,
    svg("rect", { ...corner, ...box.size, rx: 9 }),
    ...textAt([x, y], box),
  );
}

function edgeAlong({ curves, tip, label }, box, number) {
  const pieces = curves.map(([start, ...rest]) => `${start} C${rest.join(" ")}`);
  const [x, y] = curves.at(-1).at(-1);
  const [across, down] = [0.45 * (y - tip[1]), 0.45 * (tip[0] - x)];
  return svg(
    "g",
    { class: "edge", "data-element": `edge-${number}` },
    svg("path", { d: `M${pieces.join(" L")}` }),
    svg("polygon", { points: `${tip} ${x + across},${y + down} ${x - across},${y - down}` }),
    ...textAt(label, box),
  );
}

/** As many of the first edges as fit with their ends, so that a long path stays connected. */
function drawable({ nodes, edges }) {
  const ids = new Set();
  const taken = [];
  for (const edge of edges.slice(0, MAX_EDGES)) {
    if (new Set([...ids, edge.src, edge.dst]).size > MAX_NODES) break;
    ids.add(edge.src).add(edge.dst);
    taken.push(edge);
  }
  for (const { id } of nodes) if (ids.size < MAX_NODES) ids.add(id);
  return { nodes: nodes.filter(({ id }) => ids.has(id)), edges: taken };
}

/** Resolves to the `picture`, and the `nodes` and `edges` that are in it. */
export async function draw(witness, signal) {
  const { nodes, edges } = drawable(witness);
  const ids = nodes.map(({ id }) => id);
  const kinds = nodes.map(({ labels }) => labels.map((label) => `:${label}`).join(""));
  const nodeBoxes = nodes.map(({ id, props }, at) =>
    boxOf(id, kinds[at] ? [kinds[at]] : [], props, 8),
  );
  const edgeBoxes = edges.map(({ type, props }) => boxOf(type, [], props, 4));
  const body = {
    nodes: nodeBoxes.map(({ size }) => size),
    edges: edges.map(({ src, dst }, at) => ({
      src: ids.indexOf(src),
      dst: ids.indexOf(dst),
      ...edgeBoxes[at].size,
    })),
  };
  const layout = await call("POST", "console/layout", { body, signal });
  const [width, height] = [layout.width + 2 * MARGIN, layout.height + 2 * MARGIN];
  const colours = [...new Set(kinds)].sort();
  const picture = svg(
    "svg",
    { viewBox: `${-MARGIN} ${-MARGIN} ${width} ${height}`, width },
    ...layout.edges.map((course, at) => edgeAlong(course, edgeBoxes[at], at)),
    ...layout.nodes.map((centre, at) =>
      nodeAt(centre, nodeBoxes[at], colours.indexOf(kinds[at]), witness.nodes.indexOf(nodes[at])),
    ),
  );
  picture.style.minWidth = `${SMALLEST_SCALE * width}px`;
  return { picture, nodes, edges };
}

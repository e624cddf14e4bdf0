// The edges of a round on several sites: a band for each site, a row for each node, and an arrow for each stream.

import { userText } from "./components.js";
import { h } from "./dom.js";
import { compareNatural, formatSize, pluralize, printable, shorten } from "./format.js";

// The diagram's geometry, in the units of its viewBox.
const WIDTH = 420;
const TOP = 24;
const ROW_HEIGHT = 22;
const BAND_PADDING = 4;
const BAND_GAP = 5;
const NAMES_X = 180;
const ROLES = {
  helper: { x: 192, radius: 5, caption: "Helpers" },
  mixer: { x: 266, radius: 7, caption: "Mixing" },
  newcomer: { x: 358, radius: 8.5, caption: "Newcomers" },
};
const MAX_SITE_LENGTH = 9;
const DENSE_ABOVE_CROSSINGS = 6;
const MAX_LISTED_EDGES = 200;

const crosses = (edge) => edge.source_site !== edge.target_site;
const siteName = (site) => site || "no site";

/** Those that leave their node. */
export const drawnEdges = (job) => (job.edges ?? []).filter((edge) => edge.source !== edge.target);

export function networkView(job, share) {
  const edges = drawnEdges(job);
  const { bands, nodes, height } = layOut(job.edges, new Set(job.targets));
  const roles = new Set([...nodes.values()].map((node) => node.role));
  const crossing = edges.filter(crosses);
  const label =
    `${pluralize(nodes.size, "node")} on ${pluralize(bands.length, "site")}, ` +
    `with ${pluralize(edges.length, "edge")}, ${crossing.length} of them between sites`;
  return [
    h(
      "svg.diagram.network",
      {
        viewBox: `0 0 ${WIDTH} ${height}`,
        role: "img",
        "aria-label": label,
        class: crossing.length > DENSE_ABOVE_CROSSINGS && "many-edges",
      },
      h("defs", arrowhead("within"), arrowhead("crossing")),
      [...roles].map((role) =>
        h("text.caption", { key: role, x: ROLES[role].x, y: 10, "text-anchor": "middle" }, ROLES[role].caption),
      ),
      bands.map(bandView),
      [...edges.filter((edge) => !crosses(edge)), ...crossing].map((edge, position) => edgeView(edge, nodes, position)),
      [...nodes.values()].map((node) => nodeView(node, share)),
      [...nodes.values()].map((node) => crossingLabel(node, crossing)),
    ),
    edgeList(edges),
  ];
}

/** Sites that only send come first, so that the data flows down and to the right. */
function layOut(edges, newcomers) {
  const receivers = new Set(edges.filter((edge) => edge.source !== edge.target).map((edge) => edge.target));
  const roleOf = (name) => (newcomers.has(name) ? "newcomer" : receivers.has(name) ? "mixer" : "helper");
  const namesBySite = new Map();
  for (const { source, source_site, target, target_site } of edges) {
    namesBySite.set(source_site, (namesBySite.get(source_site) ?? new Set()).add(source));
    namesBySite.set(target_site, (namesBySite.get(target_site) ?? new Set()).add(target));
  }
  const hasNewcomer = (site) => [...namesBySite.get(site)].some((name) => newcomers.has(name));
  const sites = [...namesBySite.keys()].sort(
    (one, other) => hasNewcomer(one) - hasNewcomer(other) || compareNatural(one, other),
  );
  const bands = [];
  const nodes = new Map();
  let top = TOP;
  for (const site of sites) {
    const names = [...namesBySite.get(site)].sort(
      (one, other) => ROLES[roleOf(one)].x - ROLES[roleOf(other)].x || compareNatural(one, other),
    );
    const members = names.map((name, row) => {
      const role = roleOf(name);
      return { name, role, ...ROLES[role], y: top + BAND_PADDING + (row + 0.5) * ROW_HEIGHT };
    });
    members.forEach((node) => nodes.set(node.name, node));
    const height = names.length * ROW_HEIGHT + 2 * BAND_PADDING;
    bands.push({ site, top, height, members });
    top += height + BAND_GAP;
  }
  return { bands, nodes, height: top - BAND_GAP };
}

function arrowhead(kind) {
  return h(
    `marker.${kind}`,
    { id: `arrow-${kind}`, markerUnits: "userSpaceOnUse", markerWidth: 8, markerHeight: 8, refY: 4, orient: "auto" },
    h("polygon", { points: "0,0 8,4 0,8" }),
  );
}

function bandView({ site, top, height, members }) {
  return h(
    "g.site",
    { key: `site ${site}` },
    h("rect", { x: 0, y: top, width: WIDTH, height, rx: 7 }),
    h("text.site-name", { x: 8, y: members[0].y }, shorten(siteName(site), MAX_SITE_LENGTH)),
    members.map(({ name, x, y }) => [
      h("text", { x: NAMES_X, y, "text-anchor": "end" }, shorten(name)),
      h("line.guide", { x1: NAMES_X + 6, y1: y, x2: x, y2: y }),
    ]),
  );
}

/** An edge within one column bows to the right, and the upward one further, so that a pair of them stays apart. */
function edgePath(from, to) {
  const arrowLength = 8;
  if (from.x === to.x) {
    const bow = Math.min(WIDTH - from.x, (from.y < to.y ? 36 : 52) + Math.abs(from.y - to.y) / 8);
    const [startY, endY] = [from.y + 3, to.y - 3];
    const endX = to.x + to.radius + arrowLength;
    return `M${from.x} ${startY}C${from.x + bow} ${startY} ${to.x + bow} ${endY} ${endX} ${endY}`;
  }
  const endX = to.x - Math.sign(to.x - from.x) * (to.radius + arrowLength);
  const middleX = (from.x + endX) / 2;
  return `M${from.x} ${from.y}C${middleX} ${from.y} ${middleX} ${to.y} ${endX} ${to.y}`;
}

function edgeView(edge, nodes, position) {
  const kind = crosses(edge) ? "crossing" : "within";
  const d = edgePath(nodes.get(edge.source), nodes.get(edge.target));
  return h(
    `g.edge.${kind}`,
    { key: `edge ${edge.source} ${edge.target}`, vars: { position } },
    h("title", `${printable(edge.source)} to ${printable(edge.target)}: ${progressText(edge)}`),
    h("path.wire", { d, "marker-end": `url(#arrow-${kind})` }),
    edge.done_bytes < edge.total_bytes && h("path.packets", { d, pathLength: 100 }),
  );
}

function nodeView({ name, role, x, y, radius }, share) {
  const circle = { cx: x, cy: y, r: radius };
  return h(
    "g",
    { key: `node ${name}`, vars: { share } },
    role === "newcomer"
      ? [h("circle.outline", circle), h("circle.newcomer", circle)]
      : h("circle.helper", { ...circle, class: role === "mixer" && "mixer" }),
  );
}

/** The size of a node's streams to other sites, if they all have the same. The list has the rest. */
function crossingLabel({ name, x, y, radius }, crossing) {
  const sizes = new Set(crossing.filter((edge) => edge.source === name).map((edge) => edge.total_bytes));
  if (sizes.size !== 1) return null;
  return h("text.size", { key: `size ${name}`, x: x + radius + 2, y: y - 9 }, formatSize(...sizes));
}

function progressText({ done_bytes, total_bytes }) {
  return `${done_bytes < total_bytes ? `${formatSize(done_bytes)} of ` : ""}${formatSize(total_bytes)}`;
}

function edgeList(edges) {
  const row = (edge) =>
    h(
      "li",
      { class: crosses(edge) ? "crossing" : "within", title: `Through ${printable(edge.broker)}` },
      h("span", userText(edge.source), " to ", userText(edge.target), crosses(edge) && ", between sites"),
      h("span", progressText(edge)),
    );
  const unlisted = edges.length - MAX_LISTED_EDGES;
  return h(
    "details.edges",
    h(
      "summary",
      pluralize(edges.length, "edge"),
      h("span.legend.crossing", "between sites"),
      h("span.legend.within", "within a site"),
    ),
    h("ul", edges.slice(0, MAX_LISTED_EDGES).map(row), unlisted > 0 && h("li", `and ${unlisted} more`)),
  );
}

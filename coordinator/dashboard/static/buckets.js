// The Buckets panel: what each bucket would survive, with the nodes that are up now.

import { message, panel, placeholder, userText } from "./components.js";
import { h } from "./dom.js";
import { compareNatural, formatSize, joinNames, pluralize } from "./format.js";

const MAX_SHOWN = 8;
const MAX_PIPS = 8;

export function bucketsPanel(status) {
  const weakestFirst = [...status.buckets].sort(
    (a, b) =>
      a.survives.machines - b.survives.machines ||
      a.survives.nodes - b.survives.nodes ||
      compareNatural(a.info.name, b.info.name),
  );
  const shown = weakestFirst.slice(0, MAX_SHOWN).sort((a, b) => compareNatural(a.info.name, b.info.name));
  return panel(
    "buckets",
    "Buckets",
    shown.length < status.buckets.length && h("p.hint", `The ${shown.length} least safe of ${status.buckets.length}`),
    shown.length
      ? h("ul", shown.map(bucketRow))
      : placeholder(message("None yet. `planaria bucket create NAME` makes one.")),
  );
}

function bucketRow({ info, survives, unmet_needs, free_size }) {
  const { k, n, point } = info.code;
  const losses = survives.nodes;
  const pips = Array.from({ length: Math.min(MAX_PIPS, Math.max(losses, n - k, 1)) }, (_, position) =>
    h("i", { class: position < losses && "filled" }),
  );
  const facts = [
    point === "copies" ? "copies" : `${k}+${n - k}`,
    info.placement,
    pluralize(info.objects, "object"),
    formatSize(info.size),
    `${formatSize(free_size)} free`,
  ];
  return h(
    "li.bucket",
    { key: info.name, class: toneOf(survives.machines, n - k) },
    h(
      ".title-row",
      userText(info.name),
      h(
        "span.facts",
        facts.map((fact) => h("span", fact)),
      ),
    ),
    h(".survives", h("span.pips", pips), h("span", nodeLosses(losses))),
    losses > 0 && domainLosses(survives).map((line) => h("p.domain-losses", line)),
    survives.machines < losses && h("p.domain-losses", machineLosses(survives)),
    unmet_needs.length > 0 && h("p.unmet", `${pluralize(unmet_needs.length, "latency need")} unmet`),
  );
}

function toneOf(losses, parityShards) {
  if (losses <= 0) return "bad";
  return losses === 1 && parityShards > 1 ? "warn" : "good";
}

function nodeLosses(count) {
  if (count < 0) return "Some objects cannot be read";
  return count ? `Survives the loss of any ${pluralize(count, "node")}` : "May not survive another loss";
}

function machineLosses({ machines, fatal_machines }) {
  if (machines > 0) return `or of any ${pluralize(machines, "machine")}`;
  return h("span.unmet", `but not of the machine of ${joinNames(fatal_machines)}`);
}

/** Names only the widest domains whose loss is survived and the narrowest whose loss is not. The rest follows. */
function domainLosses({ domains, fatal_domains }) {
  const parent = (domain) => domain.slice(0, Math.max(0, domain.lastIndexOf("/")));
  const safe = new Set(domains);
  const fatalParents = new Set(fatal_domains.map(parent));
  const widest = domains.filter((domain) => !safe.has(parent(domain)));
  const narrowest = fatal_domains.filter((domain) => !fatalParents.has(domain));
  return [
    widest.length > 0 && `or of any one of ${joinNames(widest)}`,
    narrowest.length > 0 && h("span.unmet", `but not of ${joinNames(narrowest)}`),
  ].filter(Boolean);
}

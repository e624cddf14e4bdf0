// The Repair panel: who sends to whom in a round, its progress, and its bytes beside Reed-Solomon's.

import { setControls } from "./cluster-actions.js";
import { button, panel, progressBar, userText } from "./components.js";
import { h } from "./dom.js";
import { compareNatural, formatSize, formatTime, joinNames, pluralize, shorten } from "./format.js";
import { drawnEdges, networkView } from "./round-network.js";
import { isReadOnly } from "./state.js";

const MIB = 1 << 20;
const LIMITS = [0, MIB, 4 * MIB, 16 * MIB, 64 * MIB, 256 * MIB];

// The diagram's geometry, in the units of its viewBox.
const WIDTH = 420;
const ROW_HEIGHT = 24;
const SENDERS_X = 104;
const RECEIVERS_X = 316;
const MAX_DRAWN = 10;

export function repairPanel({ repair: totals, events }) {
  const [first, ...others] = [...totals.running].sort(
    (one, other) => (other.kind === "round") - (one.kind === "round"),
  );
  return panel(
    "repair",
    "Repair",
    isReadOnly() ? null : controls(totals),
    first ? jobView(first, totals.has_sites) : lastRoundOrIdle(events, totals),
    others.length > 0 && h("ul.other-jobs", others.map(otherJobRow)),
    (totals.rounds > 0 || totals.copied_bytes > 0) && totalsLine(totals),
  );
}

function lastRoundOrIdle(events, totals) {
  const last = events.findLast((event) => event.job?.kind === "round");
  return last ? jobView(last.job, totals.has_sites, last.time) : idleView(totals);
}

function controls({ paused, limit_bytes_per_second: limit }) {
  const choices = [...new Set([...LIMITS, limit ?? 0])].sort((one, other) => one - other);
  const onchange = ({ target }) => {
    setControls({ limit_bytes_per_second: Number(target.value) });
    target.value = String(limit ?? 0); // until the coordinator confirms it
  };
  return h(
    ".controls",
    h(
      "select.small",
      { "aria-label": "Speed of repair", value: String(limit ?? 0), onchange },
      choices.map((rate) =>
        h("option", { key: rate, value: String(rate) }, rate ? `${formatSize(rate)}/s` : "Full speed"),
      ),
    ),
    button(paused ? "Resume" : "Pause", () => setControls({ paused: !paused }), {
      class: ["small", paused && "paused"],
      "aria-label": `${paused ? "Resume" : "Pause"} automatic repair`,
    }),
  );
}

function idleView({ paused }) {
  const blank = (count) => Array(count).fill("");
  return h(
    ".job.idle",
    { key: "job" },
    h("p.headline", paused ? "Automatic repair is paused" : "No round is running"),
    diagram({ kind: "round", sources: blank(6), targets: blank(2) }),
    h(
      "p.empty",
      "When shards are lost, each helper broadcasts once, and every newcomer regenerates a shard from what it gets.",
    ),
  );
}

const shareDone = (job) => (job.auditing ? 1 : job.done_bytes / job.total_bytes || 0);

/** The headline's verb, the label beside it, and the class that animates the diagram. */
function describeStage(job, endedAt) {
  if (endedAt) return { verb: "Regenerated", stage: `at ${formatTime(1000 * endedAt)}`, stageClass: "ended" };
  const verb = job.kind === "round" ? "Regenerating" : "Copying";
  if (job.auditing) return { verb, stage: "auditing", stageClass: "auditing" };
  return { verb, stage: `${Math.min(100, Math.floor(100 * shareDone(job)))}%`, stageClass: "flowing" };
}

function jobView(job, hasSites, endedAt = null) {
  const round = job.kind === "round";
  const { verb, stage, stageClass } = describeStage(job, endedAt);
  const batch = job.segments > 1 ? ` of ${pluralize(job.segments, "segment")}` : "";
  const share = endedAt ? 1 : shareDone(job);
  const compare = hasSites ? comparisonBetweenSites : comparison;
  return h(
    ".job",
    { key: "job", class: stageClass },
    h(
      "p.headline",
      h("span", `${verb} ${pluralize(job.targets.length, "shard")}${batch} in `, userText(job.bucket)),
      h("span.stage", stage),
    ),
    !endedAt && progressBar(share, "active", round ? "Round" : "Copy"),
    hasSites && drawnEdges(job).length > 0 ? networkView(job, share) : diagram(job, share),
    round
      ? compare(job, endedAt)
      : h("p.empty", `${formatSize(job.done_bytes)} of ${formatSize(job.total_bytes)}, from node to node.`),
  );
}

/** The pale part of a bar is what is still to come. */
function bytesRow(scale, label, title, tone, bytes, total) {
  return h(
    ".row",
    { title, vars: { "total-share": total / scale || 0 } },
    h("dt", label),
    h("dd", progressBar(bytes / scale, tone)),
    h("dd", bytes < total && h("span", `${formatSize(bytes)} of `), formatSize(total)),
  );
}

function comparison({ done_bytes, total_bytes, delivered_bytes, rs_bytes, targets }, ended) {
  const published = ended ? done_bytes : Math.max(done_bytes, total_bytes);
  const delivered = ended ? delivered_bytes : Math.max(delivered_bytes, published * new Set(targets).size);
  const row = (...cells) => bytesRow(Math.max(published, delivered, rs_bytes), ...cells);
  return h(
    "dl.bytes",
    row("Published", "Sent by the helpers to the broker", "helper", done_bytes, published),
    row("Reed-Solomon", "What Reed-Solomon would send for the same repair", "neutral", rs_bytes, rs_bytes),
    row("Delivered", "Sent by the broker, a copy to each newcomer", "active", delivered_bytes, delivered),
  );
}

/** Of the whole round. Traffic within sites has no bar, since a round spends it to save the other. */
function comparisonBetweenSites({ cross_site_bytes: crossed, rs_cross_site_bytes: rs }) {
  const row = (label, title, tone, bytes) => bytesRow(Math.max(crossed, rs), label, title, tone, bytes, bytes);
  return h(
    "dl.bytes",
    row("Between sites", "What the whole round sends from one site to another", "crossing", crossed),
    row("Reed-Solomon", "What Reed-Solomon would send between sites, with the nearest shards", "neutral", rs),
  );
}

function otherJobRow(job) {
  const label = `${job.kind === "round" ? "Round" : "Copy"} to ${joinNames(job.targets, 3)}`;
  return h("li", { key: job.id }, h("span", label), progressBar(shareDone(job), "active", label));
}

function totalsLine(totals) {
  const { rounds, has_sites, copied_bytes } = totals;
  return h(
    "p.totals",
    rounds > 0 && (has_sites ? totalsBetweenSites(totals) : totalsOfBroadcasts(totals)),
    copied_bytes > 0 && `${formatSize(copied_bytes)} went as plain copies.`,
  );
}

function totalsOfBroadcasts({ rounds, published_bytes, delivered_bytes, rs_bytes }) {
  const saved = Math.round(100 * (1 - published_bytes / rs_bytes));
  return [
    saved > 0 && h("strong", `So far, helpers have sent ${saved}% less. `),
    `${pluralize(rounds, "round")}: ${formatSize(published_bytes)} published `,
    `and ${formatSize(delivered_bytes)} delivered, `,
    `where Reed-Solomon would send ${formatSize(rs_bytes)}. `,
  ];
}

/** If both counts are 0, the rounds may be from before there were sites, or from a release that did not count. */
function totalsBetweenSites({ rounds, cross_site_bytes: crossed, rs_cross_site_bytes: rs, published_bytes }) {
  const saved = Math.round(100 * (1 - crossed / rs));
  return [
    saved > 0 && h("strong", `So far, ${saved}% less has crossed between sites. `),
    crossed + rs > 0 &&
      `Rounds have sent ${formatSize(crossed)} between sites, where Reed-Solomon would send ${formatSize(rs)}. `,
    `${pluralize(rounds, "round")} published ${formatSize(published_bytes)} within and between sites. `,
  ];
}

/** Sorted, shortened in the middle, and cut off after a few. */
function diagramLabels(names) {
  const labels = [...names].sort(compareNatural).map((name) => shorten(name));
  return labels.length > MAX_DRAWN
    ? [...labels.slice(0, MAX_DRAWN - 1), `${labels.length - MAX_DRAWN + 1} more`]
    : labels;
}

function diagram({ kind, sources, targets }, share = 0) {
  const round = kind === "round";
  const senders = diagramLabels(round ? sources : new Set(sources));
  const receivers = diagramLabels(round ? targets : new Set(targets));
  const height = Math.max(senders.length, 1.5 * receivers.length, 4) * ROW_HEIGHT;
  const middleX = WIDTH / 2;
  const middleY = ROW_HEIGHT + height / 2;
  const rowY = (position, count, step) => middleY + (position - (count - 1) / 2) * step;
  const wire = (tone, x1, y1, x2, y2) => {
    const d = `M${x1} ${y1}C${(x1 + x2) / 2} ${y1} ${(x1 + x2) / 2} ${y2} ${x2} ${y2}`;
    return [h(`path.wire.${tone}`, { d }), h(`path.packets.${tone}`, { d, pathLength: 100 })];
  };
  const label = `${joinNames(sources, MAX_DRAWN)} ${round ? "broadcast" : "copy"} to ${joinNames(targets, MAX_DRAWN)}`;
  const aria = targets[0] ? { role: "img", "aria-label": label } : { "aria-hidden": true };
  return h(
    "svg.diagram",
    { viewBox: `0 0 ${WIDTH} ${ROW_HEIGHT + height}`, ...aria },
    h("text.caption", { x: SENDERS_X + 6, y: 12, "text-anchor": "end" }, round ? "Helpers" : "From"),
    h("text.caption", { x: RECEIVERS_X - 10, y: 12 }, round ? "Newcomers" : "To"),
    senders.map((name, position) => {
      const y = rowY(position, senders.length, ROW_HEIGHT);
      return h(
        "g",
        { vars: { position } },
        wire("helper", SENDERS_X, y, middleX, middleY),
        h("circle.helper", { cx: SENDERS_X, cy: y, r: 5.5 }),
        h("text", { x: SENDERS_X - 12, y, "text-anchor": "end" }, name),
      );
    }),
    receivers.map((name, position) => {
      const y = rowY(position, receivers.length, 1.5 * ROW_HEIGHT);
      return h(
        "g",
        { vars: { position: 0, share } },
        wire("newcomer", middleX, middleY, RECEIVERS_X, y),
        h("circle.outline", { cx: RECEIVERS_X, cy: y, r: 11 }),
        h("circle.newcomer", { cx: RECEIVERS_X, cy: y, r: 11 }),
        h("text", { x: RECEIVERS_X + 18, y }, name),
      );
    }),
    round && [
      h("rect.broker", { x: middleX - 27, y: middleY - 13, width: 54, height: 26, rx: 13 }),
      h("text", { x: middleX, y: middleY, "text-anchor": "middle" }, "broker"),
    ],
  );
}

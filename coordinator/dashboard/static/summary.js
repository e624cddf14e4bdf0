// The verdict at the top, the coordinator's notes, and the buttons that start repair and scrub.

import { startJob, stopJob } from "./cluster-actions.js";
import { button, message, progressBar, userText } from "./components.js";
import { h } from "./dom.js";
import { formatNumber, formatSize, pluralize } from "./format.js";
import { isReadOnly } from "./state.js";

export function verdict({ nodes, objects, repair, halted }) {
  const objectsAre = (count) => `${pluralize(count, "object")} ${count === 1 ? "is" : "are"}`;
  const away = nodes.filter((node) => node.state !== "up").length;
  const unwritable = nodes.filter((node) => node.state === "up" && node.problem).length;
  if (halted) return { tone: "bad", text: "Writes have stopped" };
  if (objects.unreadable) return { tone: "bad", text: `${pluralize(objects.unreadable, "object")} cannot be read` };
  if (objects.degraded && repair.running.length)
    return { tone: "active", text: `Repairing ${pluralize(objects.degraded, "object")}` };
  if (objects.degraded) return { tone: "warn", text: `${objectsAre(objects.degraded)} degraded` };
  if (unwritable) return { tone: "warn", text: `${pluralize(unwritable, "node")} cannot take writes` };
  if (objects.healthy) return { tone: "good", text: "Every object is healthy" };
  if (!nodes.length) return { tone: "warn", text: "No node has joined yet" };
  return away ? { tone: "warn", text: "Nothing is stored yet" } : { tone: "good", text: "Ready for a first object" };
}

export function summaryPanel({ status, jobs }) {
  const { tone, text } = verdict(status);
  const up = status.nodes.filter((node) => node.state === "up").length;
  const stored = status.buckets.reduce((sum, bucket) => sum + bucket.info.size, 0);
  const { healthy, degraded, unreadable } = status.objects;
  const facts = [
    `${formatNumber(up)} of ${pluralize(status.nodes.length, "node")} up`,
    `${formatSize(stored)} in ${pluralize(healthy + degraded + unreadable, "object")}`,
    degraded + unreadable > 0 && `${formatNumber(healthy)} healthy`,
    degraded > 0 && `${formatNumber(degraded)} degraded${unreadable ? "" : " but readable"}`,
  ];
  return h(
    `section.summary.${tone}`,
    { "aria-label": "Summary" },
    h(
      ".verdict",
      h("span.indicator"),
      h(
        "div",
        h("h1", { "aria-live": "polite" }, text),
        h(
          "p.facts",
          facts.filter(Boolean).map((fact) => h("span", fact)),
        ),
      ),
    ),
    !isReadOnly() && h(".actions", repairButton(jobs.repair, degraded), scrubButton(jobs.scrub)),
    scrubProgress(jobs.scrub),
  );
}

/** Notes have their own panel. In the summary, they would push the nodes' buttons from under the pointer. */
export function notesPanel(status) {
  const lines = [
    ...status.notes.map(message),
    ...status.unreadable.map((address) => ["Unreadable: ", userText(address)]),
  ];
  return (
    lines.length > 0 &&
    h(
      "section.panel.notes",
      { key: "notes", "aria-label": "Notes" },
      h(
        "ul",
        lines.map((line) => h("li", line)),
      ),
    )
  );
}

function repairButton(job, degraded) {
  if (job?.running) {
    const title = "Stop counting nodes that are down as lost. Rounds that have begun will finish.";
    return button("Stop repair", () => stopJob("repair"), { title });
  }
  const title = "Repair at once, counting nodes that are down as lost.";
  return button("Repair now", () => startJob("repair"), { title, class: degraded > 0 && "primary" });
}

function scrubButton(job) {
  const title = "Audit every shard, and mark damage for repair.";
  return button(job?.running ? "Scrubbing…" : "Scrub", () => startJob("scrub"), { title, disabled: job?.running });
}

function scrubProgress(job) {
  if (!job?.running || !job.progress) return null;
  const { segments, total_segments, checked_bytes } = job.progress;
  return h(
    ".scrubbing",
    progressBar(segments / total_segments, "active", "Scrub"),
    `${formatSize(checked_bytes)} checked`,
  );
}

// The Objects panel: a bucket's objects, where the selected one's shards are, and uploads.

import { downloadObject } from "./api.js";
import { button, message, panel, placeholder, progressBar, userText } from "./components.js";
import { h } from "./dom.js";
import { formatSize, formatTime, pluralize, printable } from "./format.js";
import { browse, parentPrefix, removeUpload, retryReplacing, toggleSelected, uploadFiles } from "./object-actions.js";
import { isReadOnly, runAction } from "./state.js";

const MAX_UPLOADS_SHOWN = 8;
const UPLOAD_HINT = " Drop files on this page, or press Upload.";
const STATES_WORST_FIRST = ["damaged", "lost", "down", "stale", "ok"];

export function objectsPanel({ overview, listing, selected, uploads }) {
  if (!listing.bucket) return panel("objects", "Objects", null, placeholder("There is no bucket to hold any."));
  return panel(
    "objects",
    "Objects",
    isReadOnly() ? null : uploadButton(),
    h("input", { id: "files", type: "file", multiple: true, hidden: true, onchange: onFilesPicked }),
    searchBar(overview.status.buckets, listing),
    uploads.length > 0 && h("ul.uploads", { key: "uploads" }, uploads.slice(0, MAX_UPLOADS_SHOWN).map(uploadRow)),
    uploads.length > MAX_UPLOADS_SHOWN &&
      h("p.hint", { key: "queued" }, `${uploads.length - MAX_UPLOADS_SHOWN} more are waiting.`),
    rows(listing, selected),
    pager(listing),
  );
}

function uploadButton() {
  const onclick = () => document.getElementById("files").click();
  return button("Upload", onclick, { class: "small", "aria-label": "Upload files" });
}

function onFilesPicked({ target }) {
  uploadFiles([...target.files]);
  target.value = "";
}

/** For a control that is about to vanish. Otherwise the keyboard's focus would fall back to the top of the page. */
const withFocusOnTitle = (action) => () => {
  document.getElementById("objects-title").focus({ preventScroll: true });
  action();
};

function searchBar(buckets, { bucket, prefix }) {
  const parent = parentPrefix(prefix);
  return h(
    ".search",
    { key: "search" },
    h(
      "select",
      {
        "aria-label": "Bucket",
        value: bucket,
        onchange: (event) => browse({ bucket: event.target.value, prefix: "" }),
      },
      buckets.map(({ info }) => h("option", { key: info.name, value: info.name }, info.name)),
    ),
    h("input", {
      type: "search",
      "aria-label": "Keys that begin with",
      placeholder: "Keys that begin with…",
      autocapitalize: "off",
      spellcheck: "false",
      value: prefix,
      oninput: (event) => browse({ prefix: event.target.value }),
    }),
    parent &&
      button(
        "Up",
        withFocusOnTitle(() => browse({ prefix: parentPrefix(parent.slice(0, -1)) })),
        { "aria-label": "Up one level" },
      ),
  );
}

function uploadRow(upload) {
  const { stage, file, sentBytes } = upload;
  const buttonProps = (verb) => ({ class: "small", "aria-label": `${verb} ${printable(file.name)}` });
  const removeLabel = { exists: "Skip", failed: "Dismiss" }[stage] ?? "Cancel";
  return h(
    "li",
    { key: upload.id, class: stage },
    userText(upload.key),
    stage === "exists" || stage === "failed"
      ? h("span.reason", { role: "alert" }, stage === "exists" ? "exists already." : message(upload.error))
      : progressBar(sentBytes / file.size, "active", `Upload of ${printable(file.name)}`),
    stage === "exists" &&
      button(
        "Replace",
        withFocusOnTitle(() => retryReplacing(upload)),
        { key: "replace", ...buttonProps("Replace") },
      ),
    button(
      removeLabel,
      withFocusOnTitle(() => removeUpload(upload)),
      buttonProps(removeLabel),
    ),
  );
}

const loadingOrError = (error) => placeholder(error ? message(error) : "Loading…");

function rows({ bucket, prefix, page, error }, selected) {
  if (!page) return loadingOrError(error);
  if (!page.objects.length && !page.prefixes.length) {
    return placeholder(
      prefix ? "No key begins with that." : `Nothing here yet.${isReadOnly() ? "" : UPLOAD_HINT}`,
    );
  }
  const parent = parentPrefix(prefix);
  const shortName = (key) => userText((key.startsWith(parent) && key.slice(parent.length)) || key);
  const prefixRow = (name) =>
    h(
      "li",
      { key: `prefix ${name}` },
      h(
        ".entry",
        button(
          shortName(name),
          withFocusOnTitle(() => browse({ prefix: name })),
          { class: "key prefix" },
        ),
      ),
    );
  const objectRow = ({ key, size: bytes, time_ns }) => {
    const open = selected?.bucket === bucket && selected.key === key;
    return h(
      "li",
      { key: `object ${key}`, class: open && "open" },
      h(
        ".entry",
        button(shortName(key), () => toggleSelected(bucket, key), { class: "key", "aria-expanded": open }),
        h("span.size", formatSize(bytes)),
        h("time", formatTime(time_ns / 1e6)),
        button("Download", () => runAction(() => downloadObject(bucket, key)), {
          class: "small",
          "aria-label": `Download ${printable(key)}`,
        }),
      ),
      open && h(".detail", selected.stat ? shardDetail(selected.stat) : loadingOrError(selected.error)),
    );
  };
  return h("ul.entries", page.prefixes.map(prefixRow), page.objects.map(objectRow));
}

function pager({ cursors, page }) {
  if (!page || (cursors.length === 1 && page.next === null)) return null;
  return h(
    ".pager",
    { key: "pager" },
    button("Previous", () => browse({ cursors: cursors.slice(0, -1) }), {
      class: "small",
      disabled: cursors.length === 1,
    }),
    `Page ${cursors.length}`,
    button("Next", () => browse({ cursors: [...cursors, page.next] }), {
      class: "small",
      disabled: page.next === null || page.next === cursors.at(-1),
    }),
  );
}

function shardLabel(state, generation) {
  if (state !== "ok" || !generation) return state;
  return generation > 1 ? `regenerated ${generation}×` : "regenerated";
}

/** An object of many parts has shards for each. Those that are alike share one card. */
function shardDetail({ k, n, shards, blake3, part_sizes }) {
  const cards = new Map();
  const reachableByPart = part_sizes.map(() => new Set());
  for (const shard of shards) {
    const name = JSON.stringify([shard.index, shard.node, shard.state, shard.generation]);
    cards.set(name, { ...shard, parts: (cards.get(name)?.parts ?? 0) + 1 });
    if (shard.state === "ok") {
      reachableByPart[shard.part] ??= new Set();
      reachableByPart[shard.part].add(shard.index);
    }
  }
  const reachable = Math.min(n, ...reachableByPart.map((indices) => indices.size));
  const rank = (shard) => STATES_WORST_FIRST.indexOf(shard.state);
  const card = ([key, { index, node, state, generation, parts }]) =>
    h(
      "li",
      { key, class: [state, generation > 0 && "regenerated"] },
      h("span.shard", { class: state }, index),
      h(
        "span.holder",
        userText(node),
        h("small", shardLabel(state, generation), reachableByPart.length > 1 && `, ${pluralize(parts, "part")}`),
      ),
    );
  return [
    h(
      "p",
      n === 1
        ? "Each copy is the whole object."
        : `${reachable} of its ${n} shards are reachable, and any ${k} are enough to read it.`,
    ),
    h(
      "ul.shards",
      { "aria-label": "Shards" },
      [...cards].sort(([, a], [, b]) => a.index - b.index || rank(b) - rank(a)).map(card),
    ),
    blake3 && h("p.hash", "BLAKE3 ", h("code", blake3)),
  ];
}

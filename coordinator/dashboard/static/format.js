// Formats numbers, times and users' text for display.

export function formatSize(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  let unit = 0;
  let count = bytes;
  while (count >= 1024 && unit < units.length - 1) {
    count /= 1024;
    unit += 1;
  }
  const decimals = unit && count < 100 ? 1 : 0;
  return `${count.toFixed(decimals)}\u00a0${units[unit]}`;
}

export const formatNumber = (count) => count.toLocaleString("en");

export const pluralize = (count, noun) => `${formatNumber(count)} ${noun}${count === 1 ? "" : "s"}`;

export function formatDuration(seconds) {
  const [unit, unitSeconds] = [
    ["d", 86400],
    ["h", 3600],
    ["min", 60],
  ].find(([, unitSeconds]) => seconds >= 2 * unitSeconds) ?? ["s", 1];
  return `${Math.round(seconds / unitSeconds)}\u00a0${unit}`;
}

export function formatTime(milliseconds) {
  const date = new Date(milliseconds);
  if (date.toDateString() === new Date().toDateString()) return date.toLocaleTimeString([], { hourCycle: "h23" });
  return date.toLocaleString([], { dateStyle: "medium", timeStyle: "short", hourCycle: "h23" });
}

export const compareNatural = new Intl.Collator("en", { numeric: true }).compare;

export function joinNames(names, limit = 6) {
  const sorted = [...new Set(names)].sort(compareNatural).map(printable);
  return sorted.slice(0, limit).join(", ") + (sorted.length > limit ? ` and ${sorted.length - limit} more` : "");
}

/** Escapes control characters, and those that would change the direction of the text around them. */
export function printable(text) {
  const escape = (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return text.replace(/[\p{Cc}\p{Zl}\p{Zp}\u202a-\u202e\u2066-\u2069]/gu, escape);
}

/** A name for a diagram, cut in the middle if it is long. */
export function shorten(name, maxLength = 13) {
  const letters = [...printable(name)];
  const head = Math.floor(maxLength / 2) - 1;
  if (letters.length <= maxLength) return letters.join("");
  return `${letters.slice(0, head).join("")}…${letters.slice(head + 1 - maxLength).join("")}`;
}

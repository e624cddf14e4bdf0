// Signs in, and lays out the page.

import { call, hasSession, signIn } from "./api.js";
import { bucketsPanel } from "./buckets.js";
import { button, message, placeholder } from "./components.js";
import { h, render } from "./dom.js";
import { eventsPanel } from "./events.js";
import { formatTime } from "./format.js";
import { nodesPanel } from "./nodes.js";
import { uploadFiles } from "./object-actions.js";
import { objectsPanel } from "./objects.js";
import { pollForever, pollNow } from "./polling.js";
import { repairPanel } from "./repair.js";
import { dismissToast, endSession, isReadOnly, onRedraw, redraw, runAction, state } from "./state.js";
import { notesPanel, summaryPanel, verdict } from "./summary.js";

const NARROW = matchMedia("(max-width: 62rem)");

const logo = () => h("img", { src: "planarian.svg", alt: "", width: 30, height: 30 });

function draw() {
  const headline = state.connectionError ? "Coordinator lost" : state.overview && verdict(state.overview.status).text;
  document.title = state.signedIn && headline ? `${headline} · Planaria` : "Planaria";
  render(document.getElementById("page"), state.signedIn ? dashboard() : signInForm());
}

function dashboard() {
  const { overview, connectionError } = state;
  const signOut = () => runAction(() => call("sign-out").finally(() => endSession(null)));
  return [
    h(
      "header.top",
      h("span.brand", logo(), "Planaria"),
      overview &&
        button("Skip to objects", () => document.getElementById("objects-title").focus(), {
          key: "skip",
          class: "skip",
        }),
      isReadOnly() && h("span.hint", { key: "read-only" }, "Read-only"),
      connectionIndicator(state),
      button("Sign out", signOut, { class: "small", title: overview && `Signed in as ${overview.operator}` }),
    ),
    connectionError &&
      h(
        "p.offline-banner",
        { role: "alert" },
        h("strong", "Lost the coordinator. "),
        message(connectionError),
        overview && ` This is how things stood at ${formatTime(state.overviewAt)}.`,
        " Still trying.",
      ),
    h(
      "main",
      { key: "dashboard", class: connectionError && "stale" },
      overview ? [summaryPanel(overview), columns(overview.status)] : placeholder("Asking the coordinator…"),
    ),
    state.draggingFiles && h(".drop", { key: "drop" }, `Drop to store in ${state.listing.bucket}`),
    h(".toasts", { key: "toasts", role: "status" }, state.toasts.map(toastView)),
  ];
}

function connectionIndicator({ overview, connectionError }) {
  if (connectionError) return h("span.connection.bad", "Not connected");
  return h("span.connection.good", overview ? "Live" : "Connecting");
}

/** The order is chosen here and not by CSS, so that the keyboard's order is always the one on the screen. */
function columns(status) {
  const notes = notesPanel(status);
  const repair = repairPanel(status);
  const nodes = nodesPanel(state);
  const buckets = bucketsPanel(status);
  const objects = objectsPanel(state);
  const events = eventsPanel(status);
  if (NARROW.matches) {
    return h(".column", notes, repair, nodes, buckets, objects, events);
  }
  return h(".columns", h(".column", nodes, objects), h(".column", notes, repair, buckets, events));
}

function toastView(toast) {
  const close = button("×", () => dismissToast(toast), { "aria-label": "Dismiss" });
  return h(".toast", { key: toast.id, class: toast.tone }, h("p", message(toast.text)), close);
}

function signInForm() {
  const onsubmit = (event) => {
    event.preventDefault();
    const typed = event.target.elements.code.value;
    signInWith(typed.split("#code=").at(-1)); // the whole address will do too
  };
  return h(
    "main.sign-in",
    { key: "sign-in" },
    h(
      "form.panel",
      { onsubmit },
      h("h1.brand", logo(), "Planaria"),
      h("p", message("Run `planaria dashboard`, then open the address that it prints, or type the code at its end.")),
      h("label", { for: "code" }, "One-time code"),
      h("input", {
        id: "code",
        required: true,
        autofocus: true,
        autocomplete: "off",
        spellcheck: "false",
        placeholder: "XXXX-XXXX-XXXX-XXXX",
      }),
      state.signInError && h("p.error", { key: "error", role: "alert" }, message(state.signInError)),
      h("button.primary", "Sign in"),
    ),
  );
}

async function signInWith(code) {
  try {
    if (code) await signIn(code);
  } catch (error) {
    state.signInError = error.message;
  }
  state.signedIn = hasSession();
  redraw();
  pollNow();
}

function signInFromUrl() {
  const code = new URLSearchParams(location.hash.slice(1)).get("code");
  if (code) history.replaceState(null, "", location.pathname);
  return signInWith(code);
}

function onDrag(event) {
  if (!event.dataTransfer.types.includes("Files")) return;
  event.preventDefault();
  const canUpload = state.signedIn && !isReadOnly() && state.listing.bucket !== null;
  const overPage = event.type === "dragover" || (event.type === "dragleave" && event.relatedTarget !== null);
  state.draggingFiles = canUpload && overPage;
  if (canUpload && event.type === "drop") uploadFiles([...event.dataTransfer.files]);
  redraw();
}

onRedraw(draw);
NARROW.addEventListener("change", redraw);
for (const type of ["dragover", "dragleave", "drop"]) addEventListener(type, onDrag);
addEventListener("hashchange", signInFromUrl);
addEventListener("beforeunload", (event) => {
  if (state.uploads.some(({ stage }) => stage === "sending" || stage === "waiting")) event.preventDefault();
});
await signInFromUrl();
pollForever();

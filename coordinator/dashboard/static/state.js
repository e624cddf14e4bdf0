// All that the page shows. Whoever changes it calls `redraw`.

import { ApiError, forgetSession } from "./api.js";

const MAX_TOASTS = 4;
const TOAST_MS = 8000;

/** `cursors` has the `after` of each page up to the one shown, so that Previous can go back. */
export const newListing = (bucket) => ({ bucket, prefix: "", cursors: [""], page: null, error: null });

const initialState = () => ({
  signedIn: false,
  signInError: null,
  // polling.js sets these three.
  overview: null, // the latest that the coordinator sent
  overviewAt: 0,
  connectionError: null, // why the overview is out of date
  // cluster-actions.js adds to these two, and polling.js removes what has finished.
  pendingNodes: new Map(), // node -> { starting, until }, while the status has yet to show its start or kill
  startedJobs: new Map(), // job name -> { id, since }, for jobs started in this tab whose end is yet to be reported
  // object-actions.js changes these three.
  listing: newListing(null),
  selected: null, // { bucket, key, stat, error }
  uploads: [], // { id, bucket, key, file, abortController, stage, sentBytes, error }
  draggingFiles: false,
  toasts: [],
});

export const state = initialState();

/** The page then leaves out its controls. It is the coordinator that refuses the changes. */
export const isReadOnly = () => state.overview?.read_only === true;

let draw = () => {};
let drawQueued = false;

export function onRedraw(callback) {
  draw = callback;
}

/** Several calls in a row draw the page once. */
export function redraw() {
  if (drawQueued) return;
  drawQueued = true;
  queueMicrotask(() => {
    drawQueued = false;
    draw();
  });
}

/** Goes back to the sign-in form, which shows `reason` if there is one. */
export function endSession(reason) {
  forgetSession();
  state.uploads.forEach((upload) => upload.abortController.abort());
  Object.assign(state, initialState(), { signInError: reason });
  redraw();
}

let nextToastId = 0;

/** Good news goes away by itself. Bad news stays until it is dismissed. */
export function showToast(text, tone = "good") {
  const toast = { id: nextToastId++, text, tone };
  const others = state.toasts.filter((other) => other.text !== text);
  state.toasts = [...others, toast].slice(-MAX_TOASTS);
  if (tone === "good") setTimeout(() => dismissToast(toast), TOAST_MS);
  redraw();
}

export function dismissToast(toast) {
  state.toasts = state.toasts.filter((other) => other !== toast);
  redraw();
}

/** Does what the user asked for, and shows the error if the coordinator refuses or does not answer. */
export async function runAction(action) {
  try {
    await action();
  } catch (error) {
    if (!(error instanceof ApiError)) throw error;
    if (error.status === 401) endSession(error.message);
    else showToast(error.message, "bad");
  } finally {
    redraw();
  }
}

// Tells the viewer what has happened, and asks before anything is destroyed.

import { byId, write } from "./dom.js";

/**
 * It stays until it is closed, there is more to tell, or the view changes. The next key press can undo.
 * @param {(string | undefined)[]} sentences The page's own, and the node's notices.
 * @param {() => unknown} [undo]
 * @returns {void}
 */
export function tell(sentences, undo) {
  write("told-text", sentences.filter((it) => it !== undefined).map(sentence).join(" "));
  byId("told").hidden = false;
  Object.assign(byId("undo"), { hidden: !undo, onclick: () => ((byId("told").hidden = true), undo?.()) });
  byId("told-close").onclick = () => (byId("told").hidden = true);
  if (undo) byId("undo").focus();
}

/**
 * The node's words have no capital and no full stop.
 * @param {string} words
 * @returns {string}
 */
export function sentence(words) {
  return words.replace(/^./, (it) => it.toUpperCase()).replace(/(?<=[^.?…])$/, ".");
}

/**
 * @param {unknown} error
 * @returns {string}
 */
export function why(error) {
  return sentence(error instanceof Error ? error.message : String(error));
}

/**
 * @param {string} question
 * @param {string} verb The button that says yes.
 * @returns {Promise<boolean>}
 */
export function agree(question, verb) {
  const dialog = byId("question", HTMLDialogElement);
  write("question-text", question);
  write("question-yes", verb);
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue === "yes")));
}

/**
 * A handler that does its work once for a double click, and tells why that has failed.
 * @param {() => Promise<unknown>} work
 * @returns {(event?: MouseEvent) => void}
 */
export function action(work) {
  return (event) => void ((event?.detail ?? 0) > 1 || work().catch((error) => tell(["That did not work.", why(error)])));
}

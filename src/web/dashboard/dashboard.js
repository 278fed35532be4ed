// Keeps a page up to date, and turns its forms into calls to the API.

const PAUSE_MS = 1000;
const MOST_LINES = 3000;

/** @type {(selector: string, within?: ParentNode) => HTMLElement[]} */
const all = (selector, within = document) => Array.from(within.querySelectorAll(selector));

/** @param {string} text */
function notify(text) {
  all("#notice")[0].textContent = text;
}

/** What the server last sent for each live part.
 * @type {Map<string, string>} */
const sent = new Map(all("[data-live]").map((part) => [part.id, part.innerHTML]));

/** Replaces a part's content, and keeps the focus and the scroll position in it.
 * One with selected text waits, unless this is the last update.
 * @param {HTMLElement} part @param {HTMLElement} fresh @param {boolean} isLast */
function replace(part, fresh, isLast) {
  const selection = getSelection();
  if (!isLast && selection && !selection.isCollapsed && selection.containsNode(part, true)) return;
  part.toggleAttribute("data-final", fresh.hasAttribute("data-final"));
  if (sent.get(part.id) === fresh.innerHTML) return;
  sent.set(part.id, fresh.innerHTML);
  const focused = all("a, button", part).find((control) => control === document.activeElement);
  const scrolled = all(".scroll", part).map((box) => box.scrollLeft);
  part.replaceChildren(...fresh.childNodes);
  all(".scroll", part).forEach((box, index) => (box.scrollLeft = scrolled[index] || 0));
  /** @param {HTMLElement} control */
  const key = (control) => control.getAttribute("href") || (control.parentElement || control).outerHTML;
  const same = focused && all("a, button", part).find((control) => key(control) === key(focused));
  if (same) same.focus({ preventScroll: true });
}

/** Adds new stages and lines.
 * @param {HTMLElement} log @param {HTMLElement} fresh */
function extend(log, fresh) {
  log.dataset.after = fresh.dataset.after;
  all("details", fresh).forEach((stage, index) => {
    const known = document.getElementById(stage.id);
    if (!known) {
      log.insertBefore(stage.cloneNode(true), log.children[index] || null);
      all(".log", log.children[index]).forEach((lines) => (lines.scrollTop = lines.scrollHeight));
      return;
    }
    const hasChanged = known.dataset.state !== stage.dataset.state;
    if (hasChanged) known.toggleAttribute("open", stage.hasAttribute("open"));
    known.dataset.state = stage.dataset.state;
    const [lines] = all(".log", known);
    const isAtEnd = lines.scrollHeight - lines.scrollTop - lines.clientHeight < 40;
    lines.append(...all(".log > div", stage));
    const [first, ...others] = all(".log > div", known).slice(0, -MOST_LINES);
    others.forEach((line) => line.remove());
    if (first) all("a", first)[0].textContent = "… earlier lines";
    if (first) all(":scope > span", first).forEach((text) => text.remove());
    if (isAtEnd || hasChanged) lines.scrollTop = lines.scrollHeight;
  });
}

async function refresh() {
  const [log] = all("#log");
  const url = new URL(location.href);
  if (log) url.search = `after=${log.dataset.after}`;
  const answer = await fetch(url.href);
  if (answer.status === 401 || answer.status === 404) location.reload();
  if (!answer.ok) throw new Error(answer.statusText);
  const page = new DOMParser().parseFromString(await answer.text(), "text/html");
  document.title = page.title;
  if (log) extend(log, all("#log", page)[0]);
  const isLast = all("[data-final]", page).length > 0;
  for (const fresh of all("[data-live]", page)) {
    const part = document.getElementById(fresh.id);
    if (part) replace(part, fresh, isLast);
  }
}

async function keepUp() {
  const away = "Cutover does not answer. Trying again…";
  while (all("[data-final]").length === 0) {
    await new Promise((wake) => setTimeout(wake, PAUSE_MS));
    if (document.hidden) continue;
    await refresh().then(() => all("#notice")[0].textContent === away && notify(""), () => notify(away));
  }
}

/** @param {string} question @returns {Promise<boolean>} */
function ask(question) {
  const dialog = /** @type {HTMLDialogElement} */ (all("dialog")[0]);
  all("#question")[0].textContent = question;
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((answer) => (dialog.onclose = () => answer(dialog.returnValue === "yes")));
}

/** @param {HTMLFormElement} form */
async function call(form) {
  const { call: line = "", body = "{}", ask: question } = form.dataset;
  if (question && !(await ask(question))) return;
  const fields = new FormData(form);
  /** @type {(template: string, encode: (value: string) => string) => string} */
  const fill = (template, encode) => template.replace(/\{(name|value)\}/g, (_, field) => encode(String(fields.get(field))));
  const [method, path] = line.split(" ");
  const answer = await fetch(`/api/v1/${fill(path, encodeURIComponent)}`, {
    method,
    headers: { "x-csrf-token": document.body.dataset.csrf || "" },
    body: fill(body, (value) => JSON.stringify(value).slice(1, -1)),
  });
  const result = await answer.json();
  notify(answer.ok ? "" : result.detail);
  if (answer.ok) form.reset();
  if (answer.status === 202) location.assign(`/runs/${result.id}`);
}

document.addEventListener("submit", async (event) => {
  const form = /** @type {HTMLFormElement} */ (event.target);
  if (!form.dataset.call) return;
  event.preventDefault();
  if (form.hasAttribute("aria-busy")) return;
  form.setAttribute("aria-busy", "true");
  await call(form).catch(() => notify("Cutover did not answer, so this may not have been done."));
  form.removeAttribute("aria-busy");
});

// A field of one line would drop the line ends, and nobody could read the secret back to see that.
document.addEventListener("paste", (event) => {
  const pasted = event.clipboardData ? event.clipboardData.getData("text").trim() : "";
  if (!(event.target instanceof HTMLInputElement) || !pasted.includes("\n")) return;
  event.preventDefault();
  notify("Set a value of several lines with `cutover secret set` or `cutover env set`.");
});

/** Opens and shows the line or the stage that the address names. */
function reveal() {
  // Logging in keeps the query, and loses the fragment.
  const line = new URLSearchParams(location.search).get("line");
  if (line && !location.hash) location.replace(`#L${line}`);
  const target = document.getElementById(decodeURIComponent(location.hash.slice(1)));
  const stage = target && target.closest("details");
  if (!target || !stage) return;
  stage.open = true;
  target.scrollIntoView({ block: "center" });
}

all("details[open] .log").forEach((lines) => (lines.scrollTop = lines.scrollHeight));
addEventListener("hashchange", reveal);
reveal();
keepUp();

// Keeps a page up to date by polling, and submits its forms as API calls.
//
// The server marks the HTML with these attributes:
//   data-live   The element's content is replaced when it changes. The element needs an id.
//   data-final  The page will not change again, so polling stops.
//   data-call   The form's API call, such as "POST apps/shop/deploy". data-body has its JSON body.
//   data-ask    A question that the user must confirm before the form's call is made.

const POLL_INTERVAL_MS = 1000;
const MAX_LINES_PER_STAGE = 3000;
/** A log that is scrolled to within this distance of its end follows new lines. */
const AUTO_SCROLL_MARGIN_PX = 40;
const UNREACHABLE_NOTICE = "Cutover is not responding. Trying again…";

/**
 * @param {string} selector
 * @param {ParentNode} within
 * @returns {HTMLElement[]}
 */
function findAll(selector, within = document) {
  return Array.from(within.querySelectorAll(selector));
}

/**
 * Returns the first match. The result is undefined if there is none.
 * @param {string} selector
 * @param {ParentNode} within
 */
function findFirst(selector, within = document) {
  return findAll(selector, within)[0];
}

/**
 * Shows a message at the bottom of the window. An empty message hides it.
 * @param {string} text
 */
function showNotice(text) {
  findFirst("#notice").textContent = text;
}

/** @param {HTMLElement} element */
function scrollToEnd(element) {
  element.scrollTop = element.scrollHeight;
}

/**
 * The HTML that the server last sent for each live element, by id.
 * @type {Map<string, string>}
 */
const lastHtml = new Map(findAll("[data-live]").map((element) => [element.id, element.innerHTML]));

/** @param {HTMLElement} element */
function hasSelectedText(element) {
  const selection = getSelection();
  return selection !== null && !selection.isCollapsed && selection.containsNode(element, true);
}

/**
 * Returns a value that identifies a link or a button before and after an update.
 * @param {HTMLElement} control
 */
function controlKey(control) {
  return control.getAttribute("href") || (control.parentElement || control).outerHTML;
}

/**
 * Replaces a live element's content, and keeps the focus and the scroll positions inside it.
 * @param {HTMLElement} element
 * @param {HTMLElement} updated
 */
function updateElement(element, updated) {
  element.toggleAttribute("data-final", updated.hasAttribute("data-final"));
  if (lastHtml.get(element.id) === updated.innerHTML) return;
  lastHtml.set(element.id, updated.innerHTML);

  const controls = () => findAll("a, button", element);
  const focused = controls().find((control) => control === document.activeElement);
  const scrollPositions = findAll(".scroll", element).map((box) => box.scrollLeft);
  element.replaceChildren(...updated.childNodes);
  findAll(".scroll", element).forEach((box, index) => {
    box.scrollLeft = scrollPositions[index] || 0;
  });
  if (!focused) return;
  const replacement = controls().find((control) => controlKey(control) === controlKey(focused));
  if (replacement) replacement.focus({ preventScroll: true });
}

/**
 * Adds the new stages and lines to a run's log.
 * @param {HTMLElement} log
 * @param {HTMLElement} updated
 */
function updateLog(log, updated) {
  log.dataset.after = updated.dataset.after;
  findAll("details", updated).forEach((updatedStage, index) => {
    const stage = document.getElementById(updatedStage.id);
    if (stage) {
      updateStage(stage, updatedStage);
    } else {
      log.insertBefore(updatedStage.cloneNode(true), log.children[index] || null);
      findAll(".log", log.children[index]).forEach(scrollToEnd);
    }
  });
}

/**
 * Appends a stage's new lines. If the stage's state has changed, also opens or closes it.
 * @param {HTMLElement} stage
 * @param {HTMLElement} updated
 */
function updateStage(stage, updated) {
  const stateChanged = stage.dataset.state !== updated.dataset.state;
  if (stateChanged) stage.toggleAttribute("open", updated.hasAttribute("open"));
  stage.dataset.state = updated.dataset.state;

  const lines = findFirst(".log", stage);
  const distanceToEnd = lines.scrollHeight - lines.scrollTop - lines.clientHeight;
  lines.append(...findAll(".log > div", updated));
  removeOldLines(stage);
  if (distanceToEnd < AUTO_SCROLL_MARGIN_PX || stateChanged) scrollToEnd(lines);
}

/**
 * Removes a stage's oldest lines if it has too many. The first one becomes a link to them.
 * @param {HTMLElement} stage
 */
function removeOldLines(stage) {
  const [first, ...others] = findAll(".log > div", stage).slice(0, -MAX_LINES_PER_STAGE);
  if (!first) return;
  others.forEach((line) => line.remove());
  findFirst("a", first).textContent = "… earlier lines";
  findAll(":scope > span", first).forEach((text) => text.remove());
}

/** Fetches the page again, and applies the changes. */
async function refresh() {
  const log = findFirst("#log");
  const url = new URL(location.href);
  if (log) url.search = `after=${log.dataset.after}`;
  const response = await fetch(url.href);
  if (response.status === 401 || response.status === 404) location.reload();
  if (!response.ok) throw new Error(response.statusText);

  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  document.title = page.title;
  if (log) updateLog(log, findFirst("#log", page));
  const isLastUpdate = findAll("[data-final]", page).length > 0;
  for (const updated of findAll("[data-live]", page)) {
    const element = document.getElementById(updated.id);
    // An update would clear the user's selection, so it waits, unless no other update will follow.
    if (element && (isLastUpdate || !hasSelectedText(element))) updateElement(element, updated);
  }
}

async function poll() {
  while (findAll("[data-final]").length === 0) {
    await new Promise((resolve) => setTimeout(resolve, POLL_INTERVAL_MS));
    if (document.hidden) continue;
    try {
      await refresh();
      if (findFirst("#notice").textContent === UNREACHABLE_NOTICE) showNotice("");
    } catch (error) {
      showNotice(UNREACHABLE_NOTICE);
    }
  }
}

/**
 * Opens the confirmation dialog, and resolves to whether the user confirmed.
 * @param {string} question
 * @returns {Promise<boolean>}
 */
function askToConfirm(question) {
  const dialog = /** @type {HTMLDialogElement} */ (findFirst("dialog"));
  findFirst("#question").textContent = question;
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => resolve(dialog.returnValue === "yes");
  });
}

/**
 * Replaces `{name}` and `{value}` in a template with the form's fields.
 * @param {string} template
 * @param {FormData} fields
 * @param {(value: string) => string} encode
 */
function fillTemplate(template, fields, encode) {
  return template.replace(/\{(name|value)\}/g, (_, field) => encode(String(fields.get(field))));
}

/**
 * Makes a form's API call. If the call queues a run, opens that run's page.
 * @param {HTMLFormElement} form
 */
async function callApi(form) {
  const { call = "", body = "{}", ask: question } = form.dataset;
  if (question && !(await askToConfirm(question))) return;
  const fields = new FormData(form);
  const [method, path] = call.split(" ");
  const response = await fetch(`/api/v1/${fillTemplate(path, fields, encodeURIComponent)}`, {
    method,
    headers: { "x-csrf-token": document.body.dataset.csrf || "" },
    body: fillTemplate(body, fields, (value) => JSON.stringify(value).slice(1, -1)),
  });
  const result = await response.json();
  showNotice(response.ok ? "" : result.detail);
  if (response.ok) form.reset();
  if (response.status === 202) location.assign(`/runs/${result.id}`);
}

document.addEventListener("submit", async (event) => {
  const form = /** @type {HTMLFormElement} */ (event.target);
  if (!form.dataset.call) return;
  event.preventDefault();
  if (form.hasAttribute("aria-busy")) return;
  form.setAttribute("aria-busy", "true");
  try {
    await callApi(form);
  } catch (error) {
    showNotice("Cutover did not respond, so the change may not have been made.");
  }
  form.removeAttribute("aria-busy");
});

// A single-line field drops line breaks, and the user could not read a secret back to notice that.
document.addEventListener("paste", (event) => {
  const pasted = event.clipboardData ? event.clipboardData.getData("text").trim() : "";
  if (!(event.target instanceof HTMLInputElement) || !pasted.includes("\n")) return;
  event.preventDefault();
  showNotice("To set a multi-line value, use `cutover secret set` or `cutover env set`.");
});

/** Opens and scrolls to the log line or the stage that the URL links to. */
function showLinkTarget() {
  // Logging in keeps the query but loses the fragment, so the fragment is restored from the query.
  const line = new URLSearchParams(location.search).get("line");
  if (line && !location.hash) location.replace(`#L${line}`);
  const target = document.getElementById(decodeURIComponent(location.hash.slice(1)));
  const stage = target && target.closest("details");
  if (!target || !stage) return;
  stage.open = true;
  target.scrollIntoView({ block: "center" });
}

findAll("details[open] .log").forEach(scrollToEnd);
addEventListener("hashchange", showLinkTarget);
showLinkTarget();
poll();

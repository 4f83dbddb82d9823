// Refreshes the status page periodically, and shows a warning when the switch does not respond.

const REFRESH_INTERVAL_MS = 2000;
const FETCH_TIMEOUT_MS = 5000;

/** @type {Date} */
let lastResponseTime = new Date();
/** Whether the switch has rejected the token in this URL. Each start generates a new one. */
let isTokenExpired = false;

/**
 * Fetches this page again.
 * @returns {Promise<Element>} The `main` element of the response.
 */
async function fetchMainElement() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(FETCH_TIMEOUT_MS) });
  isTokenExpired = response.status === 403;
  const main = new DOMParser().parseFromString(await response.text(), "text/html").querySelector("main");
  if (!response.ok || !main) {
    throw new Error(`status ${response.status}`);
  }
  return main;
}

/**
 * Replaces the `main` element with `newMain`, and restores the keyboard focus. Does nothing while text is selected.
 * @param {Element} newMain
 * @returns {void}
 */
function replaceMainElement(newMain) {
  const main = document.querySelector("main");
  const selection = getSelection();
  if (!main || (selection && !selection.isCollapsed && main.contains(selection.anchorNode))) {
    return;
  }
  const focused = main.contains(document.activeElement) && document.activeElement?.getAttribute("href");
  main.replaceWith(newMain);
  const links = Array.from(newMain.querySelectorAll("a"));
  links.find((link) => link.getAttribute("href") === focused)?.focus({ preventScroll: true });
}

/**
 * Shows the warning that the values are out of date if `isStale` is true, and hides it otherwise.
 * @param {boolean} isStale
 * @returns {void}
 */
function setStaleWarning(isStale) {
  const cause = isTokenExpired
    ? "The switch has restarted: `fairswitch ctl page` prints the new URL."
    : "The switch does not answer.";
  const notice = document.getElementById("silence");
  if (notice) {
    notice.hidden = !isStale;
    notice.textContent = `${cause} These values are from ${lastResponseTime.toLocaleTimeString()}.`;
  }
  document.body.classList.toggle("stale", isStale);
}

/** @returns {Promise<void>} */
async function refreshPage() {
  if (!document.hidden) {
    try {
      replaceMainElement(await fetchMainElement());
      lastResponseTime = new Date();
      setStaleWarning(false);
    } catch {
      setStaleWarning(true);
    }
  }
  setTimeout(refreshPage, REFRESH_INTERVAL_MS);
}

setTimeout(refreshPage, REFRESH_INTERVAL_MS);

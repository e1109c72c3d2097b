// Every page works without this. It adds what only a browser knows.
"use strict";

// Chrome keeps even a no-store page for Back, and by then its user may be signed out.
addEventListener("pagehide", (event) => {
  if (event.persisted) document.documentElement.hidden = true;
});
addEventListener("pageshow", (event) => {
  if (event.persisted) location.reload();
});

// The second half of a double click does nothing, even if another page has come up under it meanwhile.
addEventListener("click", (event) => {
  const isPointer = event.detail > 0;
  if (!isPointer || !event.target.closest("a, button")) return;
  const click = { at: performance.timeOrigin + event.timeStamp, x: event.clientX, y: event.clientY };
  const last = JSON.parse(sessionStorage.getItem("coatcheck-click"));
  if (last && click.at - last.at < 600 && Math.hypot(click.x - last.x, click.y - last.y) < 6) event.preventDefault();
  else sessionStorage.setItem("coatcheck-click", JSON.stringify(click));
}, true);

// A server never sees the #fragment of an address.
addEventListener("click", (event) => {
  const link = event.target.closest("a");
  if (!link || event.defaultPrevented || !location.hash) return;
  if (link.getAttribute("href") === "") {
    event.preventDefault();
    location.reload();
  } else if (link.pathname.endsWith("/login")) {
    link.hash = location.hash;
  }
});
const { withFragment } = document.currentScript.dataset;
if (withFragment) location.replace(withFragment + encodeURIComponent(location.hash));

// What the page shows is in the URL's fragment, so that links, Back and reloading all work.

import { html } from "./dom.js";

export const START = { at: null, find: null, player: null, side: null, hands: null, seat: null };

const implied = {};

// Every link names its run, since another may be the first when the link is next followed.
export const setFirstRun = (run) => Object.assign(implied, { run });

export const route = () => ({
  ...implied,
  ...Object.fromEntries(new URLSearchParams(location.hash.slice(1))),
});

// The fragment with some keys changed. Null removes one.
function address(changes) {
  const entries = Object.entries({ ...route(), ...changes }).filter(([, value]) => value !== null);
  return `#${new URLSearchParams(entries).toString().replaceAll("%2F", "/") || "at="}`;
}

export const link = (changes, properties, ...children) =>
  html("a", { href: address(changes), ...properties }, children);

// Typing makes one entry in the history, and not one for each letter.
export function typeInto(key, value) {
  history[key in route() ? "replaceState" : "pushState"](null, "", address({ [key]: value }));
  dispatchEvent(new Event("hashchange"));
}

// A link to a place, or plain text if this report has left the place out. It drops the
// chosen `side` of a hold'em spot, unless the properties have one.
export function placeLink(source, place, { side = null, ...properties }, ...children) {
  if (source.holds(place)) {
    return link({ at: place, find: null, player: null, side }, properties, children);
  }
  return html(
    "a",
    { ...properties, "aria-disabled": "true", title: "Left out of this report" },
    children,
  );
}

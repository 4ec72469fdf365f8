"use strict";
// Names come from users' files, so they enter the page only as text nodes, never as markup.

const byId = (id) => document.getElementById(id);

function fill(element, properties, children) {
  for (const [key, value] of Object.entries(properties)) {
    if (key.startsWith("on")) element[key] = value;
    else if (value !== false) element.setAttribute(key, value);
  }
  for (const child of children.flat(2)) element.append(child);
  return element;
}

const html = (tag, properties = {}, ...children) =>
  fill(document.createElement(tag), properties, children);

const svg = (tag, properties = {}, ...children) =>
  fill(document.createElementNS(byId("chart").namespaceURI, tag), properties, children);

function show(id, ...children) {
  byId(id).replaceChildren();
  fill(byId(id), {}, children);
}

function figure(value, digits = 4) {
  if (value === null || value === undefined) return "–";
  if (Array.isArray(value)) return value.map((item) => figure(item, digits)).join(", ");
  if (typeof value === "object") {
    return Object.entries(value).map(([key, item]) => `${key} ${figure(item, digits)}`).join(" · ");
  }
  if (typeof value !== "number") return String(value);
  const size = Math.abs(value);
  if (size > 0 && (size < 1e-3 || size >= 1e12)) return value.toExponential(2);
  return value.toLocaleString("en-US", size >= 1000 ? {} : { maximumSignificantDigits: digits });
}

const percent = (share) => (share === null ? "–" : `${(100 * share).toFixed(1)}%`);
const swatch = (colour) => html("span", { class: "swatch", style: `background:${colour}` });
const numberCell = (text, tag = "td") => html(tag, { class: "number" }, text);

const bar = (shares, colours, style = "") =>
  html("span", { class: "bar", style },
    shares.map((share, k) => html("span", { style: `width:${100 * share}%;background:${colours[k]}` })));

// Names come from users' files, so they enter the page only as text nodes, never as markup.

export const byId = (id) => document.getElementById(id);

// Properties and children that are false, null or undefined are left out.
function fill(element, properties, children) {
  const given = (value) => value !== false && value !== null && value !== undefined;
  for (const [key, value] of Object.entries(properties)) {
    if (key.startsWith("on")) element[key] = value;
    else if (given(value)) element.setAttribute(key, value);
  }
  for (const child of children.flat(Infinity)) if (given(child)) element.append(child);
  return element;
}

export const html = (tag, properties = {}, ...children) =>
  fill(document.createElement(tag), properties, children);

export const svg = (tag, properties = {}, ...children) =>
  fill(document.createElementNS(byId("chart").namespaceURI, tag), properties, children);

export const span = (style, ...children) => html("span", { class: style }, children);

export function show(id, ...children) {
  byId(id).replaceChildren();
  fill(byId(id), {}, children);
}

// A field that already has the value keeps its caret.
export function setField(id, value) {
  if (byId(id).value !== value) byId(id).value = value;
}

export const option = (value, text = value) => html("option", { value }, text);

export const bar = (shares, colours, style = null) =>
  html(
    "span",
    { class: "bar", style },
    shares.map((share, k) =>
      html("span", { style: `width:${100 * share}%;background:${colours[k]}` }),
    ),
  );

// One infoset at a glance: its name, its title or its board, and its strategy.

import { bar, html, span } from "./dom.js";
import { figure, percent } from "./format.js";

// A cell is a mark, or the number of the action that plays there. One who plays can `choose` it.
function drawBoard({ board, shares = [] }, large, choose) {
  const cell = (content) => {
    if (typeof content === "string")
      return span(`cell mark ${content === "x" ? "cross" : ""}`, content);
    if (choose) {
      // The buttons of the actions do the same, and have their names.
      const properties = { class: "cell", tabindex: "-1", "aria-hidden": "true" };
      return html("button", { ...properties, onclick: () => choose(content) });
    }
    const share = shares[content] ?? 0;
    return html(
      "span",
      { class: "cell", style: `--share:${share}` },
      large && share >= 0.005 && `${Math.round(100 * share)}%`,
    );
  };
  const rows = Array.from({ length: board.cells.length / board.columns }, (_, row) =>
    html(
      "span",
      { style: `--row:${row}` },
      board.cells.slice(row * board.columns, (row + 1) * board.columns).map(cell),
    ),
  );
  return span(`board${board.hexagonal ? " hexagonal" : ""}${large ? " large" : ""}`, rows);
}

export const portrait = (page, large = false, choose = null) =>
  span(
    "portrait",
    page.board && drawBoard(page, large, choose),
    span(
      "names",
      page.title && span("title", page.title),
      ((large && page.shares) || !page.title) && span("name", page.name || "(no name)"),
    ),
  );

export const actionHeadings = () =>
  span("choice", span("", "Action"), span(""), span("number", "Played"), span("number", "Value"));

// The action, its probability and its value.
export const actionCells = (page, k) => [
  span("action", page.actions[k]),
  bar([page.shares[k]], ["var(--accent)"]),
  span("number share", percent(page.shares[k])),
  span("number value", figure(page.values?.[k])),
];

// The likeliest actions, in one line.
export function gist({ actions, shares }) {
  const ranked = [...actions.keys()]
    .filter((k) => shares[k] >= 0.005)
    .sort((a, b) => shares[b] - shares[a]);
  const words = ranked.slice(0, 3).map((k) => `${actions[k]} ${Math.round(100 * shares[k])}%`);
  return [...words, ...(ranked.length > 3 ? ["…"] : [])].join(" · ");
}

// One infoset at a glance: its name, its title or its board, and its strategy.

import { bar, html, span } from "./dom.js";
import { figure, percent } from "./format.js";

// A cell is a mark, or the number of the action that plays there.
function drawBoard({ board, shares }, large) {
  const cell = (content) => {
    if (typeof content === "string")
      return span(`cell mark ${content === "x" ? "cross" : ""}`, content);
    const share = shares[content];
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

export const portrait = (page, large = false) =>
  span(
    "portrait",
    page.board && drawBoard(page, large),
    span(
      "names",
      page.title && span("title", page.title),
      (large || !page.title) && span("name", page.name || "(no name)"),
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

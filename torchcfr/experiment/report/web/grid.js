// The 13×13 grid of a range. Suited hands are above the diagonal.

import { bar, span } from "./dom.js";
import { percent } from "./format.js";
import { cellName, RANKS } from "./notation.js";
import { byCell, combos, total } from "./ranges.js";
import { link } from "./route.js";

const SUITS = [..."cdhs"];

export const CELLS = Array.from({ length: 169 }, (_, k) => {
  const [row, column] = [12 - Math.floor(k / 13), 12 - (k % 13)];
  return cellName(Math.max(row, column), Math.min(row, column), row > column);
});

// How many hands of a cell the board allows.
function allowed(cell, board) {
  const [first, second] = [0, 1].map((k) =>
    SUITS.filter((suit) => !board.includes(cell[k] + suit)),
  );
  const suited = first.filter((suit) => second.includes(suit)).length;
  const offsuit = first.length * second.length - suited;
  return RANKS.indexOf(cell[0]) === RANKS.indexOf(cell[1])
    ? offsuit / 2
    : cell[2] === "s"
      ? suited
      : offsuit;
}

function filling(cell, sums, { board, colours, stretch }) {
  const height = `height:${100 * (stretch ? 1 : sums.reach / allowed(cell, board))}%`;
  return sums.shares.length ? bar(sums.shares, colours, height) : bar([1], ["var(--held)"], height);
}

export function smallGrid(hands, look) {
  const cells = byCell(hands);
  return span(
    "grid small",
    CELLS.map((cell) => span("", cells.has(cell) && filling(cell, total(cells.get(cell)), look))),
  );
}

// A click on a cell searches for its hands, and another ends the search.
export function gridCells(hands, look, search, wanted) {
  const cells = byCell(hands);
  return CELLS.map((cell) => {
    if (!cells.has(cell)) return span("absent", span("label", cell));
    const sums = total(cells.get(cell));
    const title = `${cell}: ${combos(sums.reach)} combos, equity ${percent(sums.equity)}, EV ${look.chips(sums.ev)}`;
    const chosen = search !== "" && cells.get(cell).some((hand) => wanted.has(hand.name));
    return link(
      { hands: search === cell ? null : cell },
      { id: `cell-${cell}`, title, class: chosen && "chosen" },
      filling(cell, sums, look),
      span("label", cell),
      span("ev", look.chips(sums.ev)),
    );
  });
}

// The table of a range: the total, each class of hands, and the combinations of those searched for.

import { drawCards } from "./cards.js";
import { bar, html, span } from "./dom.js";
import { percent } from "./format.js";
import { CELLS } from "./grid.js";
import { byCell, combos, total } from "./ranges.js";
import { link } from "./route.js";

const MOST_COMBINATIONS = 300;

// Pairs first, and then as the grid reads.
const CLASSES = CELLS.toSorted((a, b) => a.length - b.length);

// The actions share one cell, which goes to a line of its own where the table is narrow.
const actionsCell = (tag, options) =>
  options.length > 0 &&
  html(tag, { class: "options", style: `--count:${options.length}` }, options);

function headings(actions, colours) {
  const option = (action, k) => html("span", { style: `background:${colours[k]}` }, action);
  return html(
    "tr",
    {},
    html("th", {}, "Hand"),
    ["Combos", "Equity", "EV"].map((title) => html("th", { class: "number" }, title)),
    actionsCell("th", actions.map(option)),
  );
}

// What keeps the figures of `some` hands, out of a class of `all`, from reading as a solver's error.
function caveats(some, all) {
  const locked = (kind) => {
    const count = some.filter((hand) => hand.locks[kind]).length;
    return count > 0 && (count < some.length ? `${count} ${kind}` : kind);
  };
  return [
    some.length < all && `${some.length} of ${all}`,
    locked("locked"),
    locked("partly locked"),
    some.every((hand) => hand.reach === 0) && "never here",
  ].map((text) => text && span("caveat", text));
}

export function handRows(range, actions, { colours, chips }, search, wanted) {
  const hands = range.filter((hand) => wanted.has(hand.name));
  const row = (kind, label, { reach, equity, ev, shares, evs }) => {
    const option = (share, k) =>
      html(
        "span",
        { style: `--colour:${colours[k]};--share:${share}` },
        span("number", percent(share)),
        span("number ev", chips(evs[k])),
      );
    return html(
      "tr",
      { class: kind },
      html("th", { scope: "row" }, label, shares.length > 0 && bar(shares, colours)),
      [combos(reach), percent(equity), chips(ev)].map((text) =>
        html("td", { class: "number" }, text),
      ),
      actionsCell("td", shares.map(option)),
    );
  };
  const remark = (text) => html("tr", {}, html("td", { class: "note" }, text));
  const cells = byCell(hands);
  const open = search !== "" && hands.length <= MOST_COMBINATIONS;
  const classes = byCell(range);
  const combination = (hand) =>
    row("combination", [drawCards(hand.name), caveats([hand], 1)], hand);
  const rows = (cell) => {
    const found = cells.get(cell);
    const name = link({ hands: search === cell ? null : cell }, { id: `class-${cell}` }, cell);
    return [
      row("class", [name, caveats(found, classes.get(cell).length)], total(found)),
      open && found.map(combination),
    ];
  };
  const unread = wanted.unread.join(", ");
  return [
    html("thead", {}, headings(actions, colours)),
    html(
      "tbody",
      {},
      unread && remark(`Cannot read ${unread}. Write forms such as QQ+, A5s-A2s, AhKh or Ah.`),
      !hands.length && !unread && remark("The range has no such hand here."),
      search !== "" &&
        !open &&
        remark(`${hands.length} hands match. Choose a class to see its combinations.`),
      cells.size > 1 && row("total", search ? "Found" : "All", total(hands)),
      CLASSES.filter((cell) => cells.has(cell)).map(rows),
    ),
  ];
}

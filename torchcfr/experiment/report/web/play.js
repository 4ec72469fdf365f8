// Playing the solution from one seat: a decision at a time, and then the review of the hand.

import { byId, html, show, span } from "./dom.js";
import { figure, plural } from "./format.js";
import { holdemSight } from "./holdem.js";
import { actionCells, actionHeadings, portrait } from "./portrait.js";
import { link, START } from "./route.js";

// By Guide.view. Each draws what a player knows, and may offer the actions through `choose`.
const SIGHTS = { infosets: portrait, holdem: holdemSight };
const NO_HANDS = { hands: 0, cost: 0, payoff: 0 };
const SHORTCUTS = 9;

// A seat's hand and totals last as long as the browser's tab, so a reload loses neither.
class Sitting {
  constructor(source, seat) {
    Object.assign(this, { source, seat, key: `${source.run.stamp} ${seat}` });
    const kept = JSON.parse(sessionStorage.getItem(this.key));
    Object.assign(this, { page: null, moves: [], totals: NO_HANDS }, kept);
  }

  deal() {
    return this.#ask("", []);
  }

  act(action) {
    return this.#ask(this.page.hand, [...this.moves, action]);
  }

  clearTotals() {
    this.totals = NO_HANDS;
    this.#keep();
  }

  async #ask(hand, moves) {
    const page = await this.source.play(this.seat, hand, moves);
    Object.assign(this, { page, moves });
    if (page.steps) {
      const { hands, cost, payoff } = this.totals;
      const sum = cost === null || page.cost === null ? null : cost + page.cost;
      this.totals = { hands: hands + 1, cost: sum, payoff: payoff + page.payoff };
    }
    this.#keep();
  }

  #keep() {
    const { page, moves, totals } = this;
    sessionStorage.setItem(this.key, JSON.stringify({ page, moves, totals }));
  }
}

function drawTotals({ hands, cost, payoff }, onclick) {
  const perHand = (sum) => hands > 1 && sum !== null && `${figure(sum / hands)} a hand`;
  const item = (id, name, sum, note) =>
    html(
      "div",
      {},
      html("dt", {}, name),
      html("dd", {}, html("span", { id }, figure(sum)), note && span("note", ` · ${note}`)),
    );
  return html(
    "div",
    { class: "controls" },
    html(
      "dl",
      { class: "figures" },
      item("total-hands", "Hands", hands),
      item("total-cost", "Cost", cost, perHand(cost)),
      item("total-payoff", "Payoff", payoff, perHand(payoff)),
    ),
    hands > 0 && html("button", { id: "clear", onclick }, "Reset totals"),
  );
}

const shortcutButton = (key, properties, text) =>
  html(
    "button",
    { "aria-keyshortcuts": key, ...properties },
    key && html("kbd", { "aria-hidden": "true" }, key),
    text,
  );

function drawTurn({ sight, actions }, drawSight, choose) {
  const button = (action, k) =>
    shortcutButton(k < SHORTCUTS && String(k + 1), { onclick: () => choose(k) }, action);
  return [
    html("div", { id: "sight", tabindex: "-1" }, drawSight(sight, true, choose)),
    html("div", { id: "moves", role: "group", "aria-label": "Your actions" }, actions.map(button)),
  ];
}

function drawStep(step, seats, drawSight) {
  if ("chance" in step) return html("li", { class: "note" }, `Drawn: ${step.chance}`);
  const own = "cost" in step;
  const choice = (_, k) => span(`choice${k === step.action ? " taken" : ""}`, actionCells(step, k));
  return html(
    "li",
    { class: own && "own" },
    link({ ...START, at: step.place }, { title: "Read this decision" }, drawSight(step.sight)),
    html(
      "div",
      {},
      `${own ? "You" : seats[step.player]}: `,
      html("b", {}, step.actions[step.action]),
      own && [" · cost ", span(`cost${step.cost > 0 ? " lost" : ""}`, figure(step.cost))],
      own && [span("note", actionHeadings()), step.actions.map(choice)],
    ),
  );
}

function drawReview({ payoff, cost, sight, note, steps }, seats, drawSight, next) {
  const count = plural(steps.filter((step) => "cost" in step).length, "decision");
  return [
    html(
      "div",
      { id: "sight" },
      sight && drawSight(sight, true),
      html(
        "b",
        { id: "verdict" },
        `Your payoff is ${figure(payoff)}. Your ${count} cost ${figure(cost)}.`,
      ),
      note && span("note", note),
    ),
    next,
    html(
      "ol",
      { id: "review" },
      steps.map((step) => drawStep(step, seats, drawSight)),
    ),
  ];
}

export async function playView(source, facts, state) {
  const seat = Number(state.seat) in facts.seats ? Number(state.seat) : 0;
  const [sitting, drawSight, view] = [new Sitting(source, seat), SIGHTS[facts.view], byId("play")];
  if (!sitting.page) await sitting.deal();

  async function advance(change) {
    if (view.hasAttribute("aria-busy")) return;
    view.setAttribute("aria-busy", "true");
    const drawn = byId("table").firstChild;
    const error = await change().catch((failure) => failure);
    view.removeAttribute("aria-busy");
    if (!drawn.isConnected) return; // the user has moved on
    paint(error);
    (byId("deal") ?? byId("sight")).focus({ preventScroll: true });
    (byId("moves") ?? byId("deal")).scrollIntoView({ block: "nearest" });
    byId("sight").scrollIntoView({ block: "nearest" });
  }

  function paint(error) {
    const { page, totals } = sitting;
    const onclick = () => advance(() => sitting.deal());
    const next = shortcutButton("n", { id: "deal", onclick }, "Next hand");
    const choose = (action) => advance(() => sitting.act(action));
    show(
      "seats",
      facts.seats.map((name, k) =>
        link({ seat: k }, { id: `seat-${k}`, "aria-current": k === seat && "page" }, name),
      ),
    );
    show(
      "table",
      drawTotals(totals, () => advance(async () => sitting.clearTotals())),
      page.steps
        ? drawReview(page, facts.seats, drawSight, next)
        : drawTurn(page, drawSight, choose),
      error && [html("p", { class: "notice", role: "alert" }, error.message), !page.steps && next],
    );
  }
  return paint;
}

addEventListener("keydown", ({ key, target, ctrlKey, altKey, metaKey, repeat }) => {
  if (byId("play").hidden || ctrlKey || altKey || metaKey || repeat) return;
  if (target.matches("input, select")) return;
  const buttons = [...byId("play").querySelectorAll("[aria-keyshortcuts]")];
  buttons.find((button) => button.getAttribute("aria-keyshortcuts") === key)?.click();
});

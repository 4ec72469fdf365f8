// Hands by name: the cells of the grid, and the range syntax of the hand search.

export const RANKS = "23456789TJQKA";

// The higher and the lower rank, and "S", "O", "" or the two cards' suits.
function readHand(text) {
  const match = /^([2-9TJQKA])([CDHS]?)([2-9TJQKA])([CDHSO]?)$/.exec(text);
  if (!match) return null;
  const cards = [1, 3].map((k) => ({ rank: RANKS.indexOf(match[k]), suit: match[k + 1] }));
  const [low, high] = cards.toSorted((a, b) => a.rank - b.rank || a.suit.localeCompare(b.suit));
  const valid = match[2] ? /[CDHS]/.test(match[4]) : /^[SO]?$/.test(match[4]);
  return valid ? { high: high.rank, low: low.rank, kind: high.suit + low.suit } : null;
}

export const cellName = (high, low, suited) =>
  RANKS[high] + RANKS[low] + (high === low ? "" : suited ? "s" : "o");

export const cellOf = (hand) =>
  cellName(RANKS.indexOf(hand[0]), RANKS.indexOf(hand[2]), hand[1] === hand[3]);

// The far end of a span that starts at `first`. Pairs and connectors move together.
function farEnd(first, sign, rest) {
  const { high, low } = first;
  const together = high - low <= 1;
  if (rest) return sign === "-" ? (readHand(rest) ?? readHand(RANKS[high] + rest)) : null;
  if (sign === "+") return together ? { high: 12, low: 12 - high + low } : { high, low: high - 1 };
  return sign ? { high: high === low ? 0 : high, low: 0 } : first;
}

// Whether a hand is in one item, or null if that is no item. A card or a rank is one too.
function readItem(item) {
  if (/^(RANDOM|ANY|ALL|XX|\*\*)$/.test(item)) return () => true;
  if (/^[2-9TJQKA][CDHS]?$/.test(item)) return (hand) => hand.includes(item);
  const wild = /^([3-9TJQKA])[X*]([SO])$/.exec(item);
  const [, start, sign, rest] = /^([^+-]*)([+-]?)(.*)$/.exec(item);
  const first = readHand(wild ? `${wild[1]}2${wild[2]}` : start);
  const last =
    first && (wild ? { high: first.high, low: first.high - 1 } : farEnd(first, sign, rest));
  if (!last) return null;
  const gap = ({ high, low }) => high - low;
  if (last.high !== first.high && gap(last) !== gap(first)) return null;
  const kind = first.kind || last.kind || "";
  return (text) => {
    const hand = readHand(text);
    return (
      (last.high === first.high ? hand.high === first.high : gap(hand) === gap(first)) &&
      (hand.low - first.low) * (hand.low - last.low) <= 0 &&
      ["", hand.kind, hand.kind[0] === hand.kind[1] ? "S" : "O"].includes(kind)
    );
  };
}

// AA:0.5, AA:0,5, AA:50%, AA(50%), AA@50 and the tags of [50]AA[/50]. In "25: 88", 88 is no weight.
const WEIGHTS = /[:=(] ?([\d.]+%|0,\d+|[01]?\.\d*|[01])(?![\w.])\)?|@ ?[\d.]+%?|\[[^\]]*\]/g;

// A test of a hand such as "AsKh", and the items that could not be read. Weights are ignored.
export function readRange(text) {
  const plain = text
    .toUpperCase()
    .replace(WEIGHTS, " ")
    .replace(/[{}"'“”‘’]|\ufe0f|\.$/g, "")
    .replace(/ANY ?(TWO|2)( CARDS)?\b|100%/g, "ANY")
    .replace(/[♣♦♥♠]/g, (suit) => "CDHS"["♣♦♥♠".indexOf(suit)])
    .replace(/^\s*((?:10|[2-9TJQKA])[CDHS])\s+((?:10|[2-9TJQKA])[CDHS])\s*$/, "$1$2")
    .replace(/\s*[-–—−]\s*/g, "-")
    .replace(/\s+\+/g, "+");
  const items = plain.split(/[\s,;]+/).filter(Boolean);
  const tests = items.map((item) => readItem(item.replaceAll("10", "T")));
  return {
    has: (hand) => !items.length || tests.some((test) => test?.(hand.toUpperCase())),
    unread: items.filter((_, k) => !tests[k]),
  };
}

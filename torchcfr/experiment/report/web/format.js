// Numbers as text. One that is unknown is a dash.

const formats = new Map();

// Making a format takes far longer than using it.
function localise(value, options) {
  const key = JSON.stringify(options);
  if (!formats.has(key)) formats.set(key, new Intl.NumberFormat("en-US", options));
  return formats.get(key).format(value).replace("-", "−");
}

export function figure(value, digits = 4) {
  if (value === null || value === undefined) return "–";
  if (Array.isArray(value)) return value.map((item) => figure(item, digits)).join(", ");
  if (typeof value === "object") {
    return Object.entries(value)
      .map(([key, item]) => `${key} ${figure(item, digits)}`)
      .join(" · ");
  }
  if (typeof value !== "number") return String(value);
  const size = Math.abs(value);
  if (size > 0 && (size < 1e-4 || size >= 1e12)) return value.toExponential(2).replace(/^-/, "−");
  return localise(
    value + 0,
    size >= 10 ** digits ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: digits },
  );
}

// With so many decimals, and plain 0 for what rounds to nothing.
export function fixed(value, decimals) {
  if (!Number.isFinite(value)) return "–";
  if (Math.abs(value) < 0.5 / 10 ** decimals) return "0";
  return localise(value, { minimumFractionDigits: decimals, maximumFractionDigits: decimals });
}

export function percent(share) {
  if (!Number.isFinite(share)) return "–";
  return `${fixed(100 * share, share >= 0.9995 ? 0 : 1)}%`;
}

// A probability of reaching a place, which matters even when it is tiny.
export function chance(share) {
  if (!Number.isFinite(share)) return "–";
  return share > 0 && share < 1e-6 ? figure(share) : `${figure(100 * share, 3)}%`;
}

export const plural = (count, noun) => `${figure(count)} ${noun}${count === 1 ? "" : "s"}`;

// The axes of a chart.

import { figure } from "./format.js";

// Maps `values` onto the pixels `from`..`to`, with ticks about `gap` pixels apart or more.
// On a log scale, 0 is drawn at the low end.
export function makeScale(values, logarithmic, from, to, gap) {
  const places = logarithmic ? values.filter((value) => value > 0).map(Math.log10) : values;
  let low = places.reduce((a, b) => Math.min(a, b));
  let high = places.reduce((a, b) => Math.max(a, b));
  if (high - low <= 1e-9 * Math.abs(high)) [low, high] = [low - 0.5, high + 0.5];
  const least = (high - low) / Math.max(2, Math.floor(Math.abs(to - from) / gap) - 1);
  const unit = 10 ** Math.floor(Math.log10(least));
  const step = logarithmic
    ? Math.ceil(least)
    : unit * [1, 2, 5, 10].find((k) => unit * k >= 0.999 * least);
  const [first, last] = [Math.floor(low / step), Math.ceil(high / step)];
  // Over several powers of ten, a whole further one would leave much of the chart empty.
  const end = logarithmic && last - first > 2 ? high / step : last;
  const pixel = (place) => from + ((to - from) * (place / step - first)) / (end - first);
  const power = (place) => (place >= -2 && place < 5 ? figure(10 ** place) : `1e${place}`);
  const ticks = Array.from(
    { length: Math.floor(end + 1e-9) - first + 1 },
    (_, k) => (first + k) * step + 0,
  );
  return {
    at: (value) => (!logarithmic ? pixel(value) : value > 0 ? pixel(Math.log10(value)) : from),
    ticks: ticks.map((place) => [pixel(place), logarithmic ? power(place) : figure(place, 6)]),
  };
}

// What the views share: the data, the user's choices, and the look of a plot.

let data;
const state = { map: null, item: 0, frame: 0, pixel: 0, low: 0, high: 1, zoomed: true };
const $ = (id) => document.getElementById(id);
const CONFIG = { responsive: true, displaylogo: false, showSendToCloud: false, modeBarButtonsToRemove: ["sendChartToCloud", "lasso2d", "select2d"] };
const AXIS = { gridcolor: "#2d3946", zeroline: false, automargin: true, exponentformat: "none" };

function add(parent, tag, text, className) {
  const element = parent.appendChild(document.createElement(tag));
  if (text !== undefined) element.textContent = text;
  if (className) element.className = className;
  return element;
}

// plotly.js reads tags in its labels, and a name from a file must stay text.
const plain = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;").replace(/%\{/g, "%&#123;");
const axis = (title, more) => ({ ...AXIS, title: { text: plain(title), standoff: 6 }, ...more });

function layout(more) {
  const look = { paper_bgcolor: "#182029", plot_bgcolor: "#0f141a", font: { color: "#dde5ee", size: 12 } };
  const legend = { orientation: "h", x: 0, y: 1, yanchor: "bottom", itemsizing: "constant" };
  return { ...look, legend, margin: { l: 8, r: 8, t: 26, b: 8 }, uirevision: "kept", ...more };
}

// Lengths keep a tenth of a millimetre however far away they are, and all else has four digits.
function format(value, unit) {
  if (!Number.isFinite(value)) return "none";
  const fixed = { m: 4, bin: 2, degrees_north: 6, degrees_east: 6 }[unit];
  const text = fixed && Math.abs(value) >= 0.1 ? value.toFixed(fixed) : String(Number(value.toPrecision(4)));
  return Number.isInteger(value) ? String(value) : text;
}

const withUnit = (value, unit) => format(value, unit) + (unit && Number.isFinite(value) ? ` ${unit}` : "");

function sortedSample(values) {
  const step = Math.ceil(values.length / 50000) || 1, kept = [];
  for (let i = 0; i < values.length; i += step) if (Number.isFinite(values[i])) kept.push(values[i]);
  return Float64Array.from(kept).sort();
}

const quantile = (sorted, level) => (sorted.length ? sorted[Math.round(level * (sorted.length - 1))] : level);

function extent(values) {
  let low = Infinity, high = -Infinity;
  for (const x of values) if (Number.isFinite(x)) [low, high] = [Math.min(low, x), Math.max(high, x)];
  return low <= high ? [low, high] : [0, 1];
}

// A slider runs over the quantiles, so that it moves finely within a surface and skips the space between two.
function quantileSlider(id, level) {
  Object.assign($(id), { min: 0, max: 1, step: 0.002, value: level });
}

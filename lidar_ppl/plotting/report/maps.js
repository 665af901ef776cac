// The chosen map: its values, its colour scale and its image.

const pixels = () => data.rows.length * data.cols.length;
const named = (name) => data.maps.find((map) => map.name === name);
const valueOf = (map, pixel, item = 0, frame = state.frame) => map.values[(frame * pixels() + pixel) * map.items.length + item];
const label = (map) => map.name + (map.unit ? ` (${map.unit})` : "");
const isColour = (map) => map.axis === "primary";
// These are given a surface, and mean nothing where there is none.
const needsSurface = (map) => /^(depth_|signal|row_slope|col_slope|abundance|radial_speed)/.test(map.name) && named("detected");

function shownValue(map, pixel, item, frame = state.frame) {
  return map.masked && !valueOf(map.masked, pixel, 0, frame) ? NaN : valueOf(map, pixel, item, frame);
}

function colourScale(map) {
  const name = /speed|slope/.test(map.name) ? "PuOr_r" : /_sd/.test(map.name) ? "magma"
    : /(distance|range|depth|return)(_low|_high)?_(m|bin)$/.test(map.name) ? "plasma_r" : map.unit ? "viridis" : "cividis";
  return data.scales[name].map((colour, i, all) => [i / (all.length - 1), colour]);
}

function colourBar(map) {
  return { title: { text: plain(label(map)), side: "right" }, thickness: 12, outlinewidth: 0, exponentformat: "none" };
}

function chooseMap(name) {
  const map = (state.map = named(name));
  map.masked = needsSurface(map);
  $("map-name").value = name;
  $("item").replaceChildren(...map.items.map((item, i) => new Option(item, i)));
  $("item-label").hidden = map.items.length < 2 || isColour(map);
  $("item-axis").textContent = map.axis;
  $("map-title").textContent = map.meaning;
  state.item = 0;
  const items = map.items.length, all = Array.from(map.values, (_, i) => shownValue(map, Math.floor(i / items), i % items, 0));
  state.sorted = sortedSample(all);
  // A few far returns would leave a whole face one colour, so the limits start within Tukey's fences.
  const [first, third] = [0.25, 0.75].map((level) => quantile(state.sorted, level)), fence = 2 * (third - first);
  const below = (limit) => state.sorted.filter((x) => x <= limit).length / state.sorted.length || 0;
  quantileSlider("low", Math.min(Math.max(below(first - fence), 0.01), 0.07));
  quantileSlider("high", Math.max(Math.min(below(third + fence), 0.99) - 0.004, 0.93));
  readLimits();
}

function readLimits() {
  const [low, high] = ["low", "high"].map((id) => quantile(state.sorted, Number($(id).value))).sort((a, b) => a - b);
  const [least, most] = low < high ? [low, high] : extent(state.sorted), reach = Math.max(-least, most);
  [state.low, state.high] = /speed|slope/.test(state.map.name) ? [-reach, reach] : [least, most];
  if (state.low === state.high) [state.low, state.high] = [state.low - 0.5, state.high + 0.5];
  $("low-value").value = withUnit(state.low, state.map.unit);
  $("high-value").value = withUnit(state.high, state.map.unit);
}

const rgbOf = (map, pixel) => [0, 1, 2].map((primary) => { const x = valueOf(map, pixel, primary); return Math.round(255 * (x >= 0 ? x : 0.5)); });

function drawMap() {
  const { map, item } = state, [rows, cols] = [data.rows, data.cols].map((x) => Array.from(x));
  const [row, col] = [rows[Math.floor(state.pixel / cols.length)], cols[state.pixel % cols.length]];
  const cross = { type: "scatter", mode: "markers", hoverinfo: "skip", marker: { symbol: "cross-thin", size: 14, line: { color: "white", width: 2 } } };
  const value = `%{customdata} ${plain(map.unit)}<extra></extra>`;
  if (rows.length === 1 || cols.length === 1) {
    const x = rows.length === 1 ? cols : rows, y = x.map((_, pixel) => shownValue(map, pixel, item));
    const line = { type: "scatter", mode: "markers", x, y, marker: { color: "#56b4e9", size: 5 }, hovertemplate: value.replace("customdata", "y") };
    const axes = { xaxis: axis(rows.length === 1 ? "column" : "row"), yaxis: axis(label(map)), showlegend: false, uirevision: map.name };
    return Plotly.react("map", [line, { ...cross, x: [x[state.pixel]], y: [y[state.pixel]] }], layout(axes), CONFIG);
  }
  const grid = (at) => rows.map((_, i) => cols.map((_, j) => at(i * cols.length + j)));
  const place = { x0: 0, y0: 0, dx: cols[1], dy: rows[1] }, where = "row %{y}, column %{x}";
  const image = isColour(map)
    ? { type: "image", z: grid((pixel) => rgbOf(map, pixel)), hovertemplate: `${where}<extra></extra>` }
    : { type: "heatmap", z: grid((pixel) => shownValue(map, pixel, item)), zmin: state.low, zmax: state.high, colorscale: colourScale(map),
        colorbar: colourBar(map), hovertemplate: `${where}: ${value.replace("customdata", "z:.6~g")}` };
  const span = (all) => [-all[1] / 2, all.at(-1) + all[1] / 2], fixed = { showgrid: false, constrain: "domain" };
  const square = Math.max(rows.length, cols.length) < 4 * Math.min(rows.length, cols.length);
  const axes = { xaxis: axis("column", { ...fixed, range: span(cols) }), yaxis: axis("row", { ...fixed, range: span(rows).reverse(), scaleanchor: square && "x" }) };
  return Plotly.react("map", [{ ...image, ...place }, { ...cross, x: [col], y: [row] }], layout({ ...axes, showlegend: false }), CONFIG);
}

function pixelOfClick(point) {
  const nearest = (all, place) => Math.min(Math.round(place / (all[1] ?? 1)), all.length - 1);
  if (data.rows.length === 1 || data.cols.length === 1) return point.pointIndex;
  return nearest(data.rows, point.y) * data.cols.length + nearest(data.cols, point.x);
}

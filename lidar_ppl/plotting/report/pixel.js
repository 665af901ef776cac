// The chosen pixel: its histogram with its fit, and its value in every map.

// Its photons in each cell of `merge` bins. The list of all is walked once, since it holds steps and not places.
function countsOf(pixel) {
  const own = data.histograms, cells = Math.ceil(own.bins / own.merge), counts = new Array(cells).fill(0);
  for (let i = 0, key = -pixel * cells; i < own.steps.length; i++) {
    key += own.steps[i];
    if (key >= cells) break;
    if (key >= 0) counts[key] = own.counts[i];
  }
  return counts;
}

// The expected counts in each of the scan's bins, as likelihood/poisson.py has them.
function expectedOf(pixel) {
  const { fit, bins } = data.histograms, width = fit.response.length / fit.bands;
  const expected = Array.from(fit.level, (level) => (fit.background[pixel] * level) / bins);
  for (let band = 0; band < fit.bands; band++) {
    const height = (lag) => (lag >= 0 && lag < width ? fit.response[band * width + lag] : 0);
    for (let layer = 0; layer < fit.layers; layer++) {
      const signal = fit.signal[(pixel * fit.bands + band) * fit.layers + layer], depth = fit.depth[pixel * fit.layers + layer];
      const first = Math.floor(depth) - fit.peak, rest = depth - Math.floor(depth);
      for (let time = Math.max(first, 0); signal > 0 && time <= Math.min(first + width, bins - 1); time++) {
        if (fit.level[time] > 0) expected[time] += signal * ((1 - rest) * height(time - first) + rest * height(time - first - 1));
      }
    }
  }
  return expected;
}

function histogramOf(row, col) {
  const own = data.histograms;
  if (!own) return { ...data.example, fitStep: data.example.merge, returns: [] };
  const pixel = own.rowOf[row] * own.cols + own.colOf[col], { fit } = own, returns = [];
  for (let layer = 0; fit && layer < fit.layers; layer++) {
    const lit = Array.from({ length: fit.bands }).some((_, band) => fit.signal[(pixel * fit.bands + band) * fit.layers + layer] > 0);
    if (lit) returns.push(fit.depth[pixel * fit.layers + layer]);
  }
  return { ...own, counts: countsOf(pixel), expected: fit && expectedOf(pixel), fitStep: 1, returns };
}

function drawHistogram(row, col) {
  const { start, stride, bins, width, merge, counts, expected, fitStep, returns } = histogramOf(row, col);
  const middles = (values, step) => Array.from(values, (_, i) => start + stride * step * i + (stride * step - 1) / 2);
  const traces = [{ type: "scatter", mode: "lines", name: "counts", x: middles(counts, merge), y: Array.from(counts), fill: "tozeroy",
    line: { shape: "hvh", width: 1, color: "#9aa9b9" }, fillcolor: "#4d5b6a" }];
  if (expected) {
    traces.push({ type: "scatter", mode: "lines", name: "fit", x: middles(expected, fitStep),
      y: Array.from(expected, (x) => (x * merge) / fitStep), line: { color: "#e69f00", width: 2 } });
    if (!data.histograms) returns.push(expected.indexOf(extent(expected)[1]) * fitStep);
  }
  const [first, last] = state.zoomed && returns.length
    ? [Math.max(Math.min(...returns) - 6 * width - 2 * merge, 0), Math.min(Math.max(...returns) + 10 * width + 2 * merge, bins)] : [0, bins];
  const time = data.profile ? "bins below the window's top" : "time (bins)", each = merge * stride;
  const axes = { xaxis: axis(`${time}; a bin is ${withUnit(1000 * data.metresPerBin, "mm")}`, { range: [first, last].map((x) => start + stride * x - 0.5) }),
    yaxis: axis(each > 1 ? `photons in ${each} bins` : "photons in a bin", { rangemode: "tozero" }) };
  $("zoom").textContent = state.zoomed ? "Whole window" : "Zoom to the return";
  return Plotly.react("histogram", traces, layout({ ...axes, showlegend: true, uirevision: `${state.pixel} ${state.zoomed}` }), CONFIG);
}

// One frame has too few photons for a histogram, so a sequence shows how the pixel's distance changes.
function drawCourse() {
  const course = (name) => data.frames.map((_, frame) => valueOf(named(name), state.pixel, 0, frame));
  const y = course("distance_m"), now = { type: "line", x0: data.frames[state.frame], x1: data.frames[state.frame], yref: "paper", y0: 0, y1: 1, line: { color: "#56b4e9", width: 1 } };
  const trace = { type: "scatter", mode: "markers", x: data.frames, y, error_y: { array: course("range_sd_m"), width: 0 }, marker: { color: "#e69f00" } };
  return Plotly.react("histogram", [trace], layout({ xaxis: axis("frame"), yaxis: axis("distance (m) ± 1 sd"), shapes: [now], uirevision: state.pixel }), CONFIG);
}

function drawPixel() {
  const [row, col] = [Math.floor(state.pixel / data.cols.length), state.pixel % data.cols.length];
  const chosen = `Row ${data.rows[row]}, column ${data.cols[col]}`, any = data.histograms || data.frames.length;
  $("pixel-title").textContent = any ? chosen : `Row ${data.example.row}, column ${data.example.col}`;
  $("pixel-note").textContent = any || pixels() === 1 ? "" : "The result holds this one histogram. lp.report(result, scan) has them all.";
  $("values-title").textContent = `${chosen}: all maps`;
  $("values").replaceChildren();
  for (const map of data.maps) {
    const line = add($("values"), "tr"), values = map.items.map((item, i) => [item, valueOf(map, state.pixel, i)]);
    const listed = values.filter(([, x]) => Number.isFinite(x)).map(([item, x]) => (map.axis ? `${item}: ` : "") + withUnit(x, map.unit));
    for (const text of [map.name, listed.join("; ") || "none", map.meaning]) add(line, "td", text);
  }
  return data.frames.length ? drawCourse() : drawHistogram(row, col);
}

// The points in 3D, as far as the filters leave them.

function setUpCloud() {
  const { cloud } = data;
  cloud.sorted = sortedSample(cloud.distance_m);
  cloud.boxes = cloud.groups.map((name, group) => {
    const holder = add($("groups"), "label"), box = Object.assign(add(holder, "input"), { type: "checkbox", checked: true });
    add(holder, "span", undefined, "swatch").style.background = cloud.colours[group];
    add(holder, "span", name);
    return box;
  });
  $("groups").hidden = $("by-group-label").hidden = cloud.groups.length < 2;
  $("by-group").checked = Boolean(named("abundance") || named("label"));
  quantileSlider("near", 0);
  quantileSlider("far", 1);
  $("cloud-panel").hidden = false;
  $("cloud-panel").querySelector("form").addEventListener("input", () => redraw(drawCloud));
}

function keptPoints() {
  const { cloud } = data, least = Number($("confidence").value), on = cloud.boxes.map((box) => box.checked), kept = [];
  const [near, far] = ["near", "far"].map((id, end) => {
    const level = Number($(id).value), limit = quantile(cloud.sorted, level);
    $(`${id}-value`).value = withUnit(limit, "m");
    return level === end ? (end - 0.5) * Infinity : limit;
  });
  $("confidence-value").value = least.toFixed(2);
  const [first, stop] = cloud.starts.slice(state.frame);
  for (let i = first; i < stop; i++) {
    if (on[cloud.group[i]] && !(cloud.confidence[i] < least) && cloud.distance_m[i] >= near && cloud.distance_m[i] <= far) kept.push(i);
  }
  $("point-count").textContent = `${kept.length.toLocaleString("en")} of ${(stop - first).toLocaleString("en")} shown; drag to turn`;
  return kept;
}

function pointColours(kept) {
  const { cloud } = data, { map } = state;
  if ($("by-group").checked) {
    const steps = cloud.colours.flatMap((colour, i, all) => [[i / all.length, colour], [(i + 1) / all.length, colour]]);
    return { color: kept.map((i) => cloud.group[i]), colorscale: steps, cmin: -0.5, cmax: cloud.colours.length - 0.5 };
  }
  if (isColour(map)) return { color: kept.map((i) => `rgb(${rgbOf(map, cloud.pixel[i])})`) };
  const value = /^(return_)?distance_m$/.test(map.name) ? (i) => cloud.distance_m[i]
    : (i) => valueOf(map, cloud.pixel[i], map.axis === "layer" ? cloud.layer[i] : state.item);
  const color = kept.map((i) => { const x = value(i); return Number.isFinite(x) ? x : (state.low + state.high) / 2; });
  return { color, colorscale: colourScale(map), cmin: state.low, cmax: state.high };
}

function drawCloud() {
  const { cloud } = data, kept = (state.kept = keptPoints()), cols = data.cols.length, metres = "x" in cloud;
  const of = metres ? ["x", "y", "z"].map((name) => (i) => cloud[name][i])
    : [(i) => data.cols[cloud.pixel[i] % cols], (i) => data.rows[Math.floor(cloud.pixel[i] / cols)], (i) => cloud.distance_m[i]];
  const [x, y, z] = of.map((place) => kept.map(place));
  const whole = data.frames.length ? of.map((place) => Array.from(cloud.pixel, (_, i) => place(i))) : [x, y, z];
  // A stray point far behind the scene would flatten it, so the box holds nearly all of them.
  const ranges = whole.map((values) => {
    const sorted = sortedSample(values), [low, high] = [0.01, 0.99].map((level) => quantile(sorted, level));
    const margin = 0.1 * (high - low) || 1e-3;
    return [low - margin, high + margin];
  });
  const sides = metres ? ranges.map(([low, high]) => high - low) : [cols, data.rows.length, 0.7 * Math.max(cols, data.rows.length)];
  const [wide, high, deep] = sides.map((side) => Math.max((1.3 * side) / Math.max(...sides), 0.15));
  const titles = metres ? ["x (m)", "y (m)", "z (m)"] : ["column", "row", "distance (m)"];
  const [xaxis, yaxis, zaxis] = titles.map((text, k) => ({
    title: { text }, gridcolor: "#2d3946", zeroline: false, showspikes: false, exponentformat: "none", nticks: 5, tickfont: { size: 10 },
    range: metres || !k ? ranges[k] : ranges[k].toReversed(),
  }));
  const size = Math.min(Math.max(330 / Math.max(cols, data.rows.length), 1.6), 6);
  const points = { type: "scatter3d", mode: "markers", x, y, z, marker: { size, ...pointColours(kept) },
    hovertemplate: titles.map((text, k) => `${text}: %{${"xyz"[k]}:.7~g}`).join("<br>") + "<extra></extra>" };
  const camera = { up: { x: 0, y: 1, z: 0 }, center: { x: 0, y: -0.18, z: 0 }, eye: { x: 0.85, y: 0.4, z: 2.1 } };
  const scene = { xaxis, yaxis, zaxis, camera, dragmode: "orbit", aspectmode: "manual", aspectratio: { x: wide, y: high, z: deep } };
  return Plotly.react("cloud", [points], layout({ scene, margin: { l: 0, r: 0, t: 0, b: 0 } }), CONFIG);
}

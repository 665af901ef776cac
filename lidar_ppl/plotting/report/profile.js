// A profile: its photons, and its surfaces with their intervals.

function drawProfile() {
  const { profile } = data, layers = profile.colours.length, along = Array.from(profile.along), traces = [];
  for (const [name, color, signal] of profile.photons ? [["background photons", "#4d5b6a", false], ["photons of a surface", "#dde5ee", true]] : []) {
    const own = (values) => values.filter((_, i) => profile.photons.signal[i] > 0.5 === signal);
    traces.push({ type: "scattergl", mode: "markers", name, x: own(profile.photons.along), y: own(profile.photons.height), marker: { size: 2, color }, hoverinfo: "skip" });
  }
  profile.colours.forEach((color, layer) => {
    const [y, low, high] = ["height_m", "height_low_m", "height_high_m"].map((name) => along.map((_, i) => profile[name]?.[i * layers + layer]));
    if (!y.some(Number.isFinite)) return;
    const error_y = { symmetric: false, array: y.map((x, i) => high[i] - x), arrayminus: y.map((x, i) => x - low[i]), width: 0, thickness: 1 };
    traces.push({ type: "scattergl", mode: "markers", name: `layer ${layer}`, x: along, y, error_y, marker: { size: 5, color },
      hovertemplate: "%{y:.2f} m at %{x:.1f} m<extra></extra>" });
  });
  const [low, high] = extent(profile.height_m), margin = 2 + 0.15 * (high - low);
  const axes = { xaxis: axis("along-track distance (m)"), yaxis: axis("height (m)", { range: [low - margin, high + margin] }) };
  return Plotly.react("profile", traces, layout(axes), CONFIG);
}

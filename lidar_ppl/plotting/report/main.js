// Fills the page, and joins the controls to the views.

// Each view is drawn once for all the changes that came while the last drawing ran. `data-ready` says that none waits.
const waiting = new Set();
let drawing = false;

async function redraw(...views) {
  for (const view of views) if (view !== drawCloud || data.cloud) waiting.add(view);
  if (drawing) return;
  drawing = true;
  delete document.body.dataset.ready;
  try {
    while (waiting.size) {
      await new Promise((resume) => setTimeout(resume));
      const [view] = waiting;
      waiting.delete(view);
      await view();
    }
  } finally {
    drawing = false;
  }
  document.body.dataset.ready = "";
}

function choosePixel(pixel) {
  if (pixel === undefined || pixel === state.pixel) return;
  state.pixel = pixel;
  redraw(drawPixel, drawMap);
}

function showText() {
  const frames = data.frames.length ? ", over all frames" : "";
  $("subtitle").textContent = `${data.title === data.model ? "" : `${data.model} · `}${data.scan}${frames}`;
  for (const [name, text] of data.account) {
    add($("account"), "dt", name);
    add($("account"), "dd", text);
    if (name === "Warning") add($("alerts"), "p", text, "alert");
  }
  if (data.thinned.length) add($("alerts"), "p", `Thinned for this page: ${data.thinned.join("; ")}. result.nc holds all the maps.`, "notice");
  for (const text of data.assumed) add($("assumed"), "li", text);
  for (const text of data.cite) add($("cite"), "li", text);
  $("options").textContent = Object.entries(data.options).map(([name, value]) => `${name} = ${value}`).join(", ") || "none";
}

function setUpMaps() {
  $("controls").hidden = $("map-panel").hidden = false;
  $("map-name").replaceChildren(...data.maps.map((map) => new Option(label(map), map.name)));
  chooseMap((["return_height_m", "height_m", "return_distance_m", "distance_m"].map(named).find(Boolean) ?? data.maps[0]).name);
  const changes = {
    "map-name": (value) => { chooseMap(value); $("by-group").checked = false; },
    item: (value) => { state.item = Number(value); },
    low: readLimits,
    high: readLimits,
  };
  for (const [id, change] of Object.entries(changes)) $(id).addEventListener("input", () => { change($(id).value); redraw(drawMap, drawCloud); });
}

function setUpPlayer() {
  const show = () => {
    state.frame = Number($("frame").value);
    $("frame-value").value = data.frames[state.frame];
    redraw(drawMap, drawCloud, drawPixel);
  };
  let timer = null;
  $("player").hidden = false;
  $("zoom").hidden = true;
  $("frame").max = data.frames.length - 1;
  $("frame-value").value = data.frames[0];
  $("frame").addEventListener("input", show);
  $("play").addEventListener("click", () => {
    const next = () => { if (!drawing) { $("frame").value = (state.frame + 1) % data.frames.length; show(); } };
    timer = timer === null ? setInterval(next, 100) : clearInterval(timer) ?? null;
    $("play").textContent = timer === null ? "Play" : "Pause";
  });
}

async function start() {
  data = await unpack(JSON.parse($("data").textContent));
  showText();
  const image = pixels() > 1 && data.maps.length > 0, span = (all, size) => Math.min(Math.floor(size / (all[1] ?? 1)), all.length - 1);
  state.pixel = span(data.rows, data.example.row) * data.cols.length + span(data.cols, data.example.col);
  if (image) setUpMaps();
  if (data.cloud) setUpCloud();
  if (data.frames.length) setUpPlayer();
  $("profile-panel").hidden = !data.profile;
  $("map-panel").classList.toggle("wide", !data.cloud);
  $("zoom").addEventListener("click", () => { state.zoomed = !state.zoomed; redraw(drawPixel); });
  await redraw(...(image ? [drawMap] : []), drawPixel, ...(data.profile ? [drawProfile] : []), drawCloud);
  if (image) $("map").on("plotly_click", ({ points }) => choosePixel(pixelOfClick(points[0])));
  if (data.cloud) $("cloud").on("plotly_click", ({ points }) => choosePixel(data.cloud.pixel[state.kept[points[0].pointNumber]]));
  if (data.profile) $("profile").on("plotly_click", ({ points }) => choosePixel(points[0].pointIndex));
}

start().catch((error) => {
  add($("alerts"), "p", `This report could not be drawn: ${error.message}. It needs a browser of 2023 or later.`, "alert");
  throw error;
});

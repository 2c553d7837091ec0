// The table, its filters and the slider. Users' words enter the page only as text nodes.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const column = Object.fromEntries(data.columns.map((c, n) => [c.name, n]));
const body = document.querySelector("tbody");
const page = { frame: 0, row: data.first, sortBy: null, direction: 1, listed: [], meshes: null, viewed: null };
let drawing = Promise.resolve(), requests = 0;

const cells = (row) => data.frames[page.frame].rows[row];
const surfaceOf = (row) => data.frames[page.frame].surfaces[row];

function element(tag, text, parent) {
  const node = parent.appendChild(document.createElement(tag));
  node.textContent = text;
  return node;
}

async function inflate(id) {
  const text = atob(byId(id).textContent), bytes = new Uint8Array(text.length);
  for (let n = 0; n < text.length; n++) bytes[n] = text.charCodeAt(n);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip")));
}

// Keyboards have no σ, π or en dash.
function searchable(text) {
  const spelled = { σ: "sigma", π: "pi", δ: "delta", "–": "-" };
  return text.toLowerCase().replace(/[σπδ–]/g, (letter) => spelled[letter]);
}

function passes(row) {
  const text = searchable(`${cells(row)[column.label]} ${cells(row)[column.atoms]}`);
  return (
    searchable(byId("search").value).split(/\s+/).every((word) => text.includes(word)) &&
    ["kind", "spin"].every((name) => !byId(name).value || byId(name).value === cells(row)[column[name]]) &&
    (!byId("drawn").checked || surfaceOf(row) !== undefined)
  );
}

function compare(a, b) {
  const [x, y] = [a, b].map((row) => cells(row)[page.sortBy]);
  if (x === null || y === null) return (x === null) - (y === null);
  return page.direction * (typeof x === "number" ? x - y : x.localeCompare(y, "en", { numeric: true }));
}

function list() {
  const all = [...data.frames[0].rows.keys()];
  page.listed = all.filter(passes);
  if (page.sortBy !== null) page.listed.sort(compare);
  body.replaceChildren();
  for (const row of page.listed) {
    const line = element("tr", "", body);
    line.dataset.row = row;
    line.classList.toggle("faint", !surfaceOf(row));
    line.setAttribute("aria-selected", row === page.row);
    line.onclick = () => choose(row);
    data.columns.forEach(({ digits }, n) => {
      const value = cells(row)[n];
      const cell = element("td", value === null ? "–" : digits === null ? value : value.toFixed(digits), line);
      cell.classList.toggle("number", digits !== null);
    });
    const curve = data.curves?.find((c) => c.row === row);
    if (curve) line.firstChild.style.boxShadow = `inset 6px 0 ${curve.colour}`;
  }
  byId("count").textContent = `${page.listed.length} of ${all.length}`;
}

function sortBy(n) {
  page.direction = page.sortBy === n ? -page.direction : 1;
  page.sortBy = n;
  document.querySelectorAll("th").forEach((head, m) =>
    head.setAttribute("aria-sort", m !== n ? "none" : page.direction > 0 ? "ascending" : "descending"));
  list();
}

function choose(row) {
  page.row = row;
  for (const line of body.children) line.setAttribute("aria-selected", Number(line.dataset.row) === row);
  show();
}

function show() {
  const surface = surfaceOf(page.row), spin = cells(page.row)[column.spin];
  byId("name").textContent = cells(page.row)[column.label] + (spin ? ` (${spin})` : "");
  byId("detail").textContent = surface
    ? `The surface encloses ${data.enclosed} of the density, at |ψ| = ${surface.isovalue.toPrecision(3)} a.u.`
    : "This page holds no surface for this orbital. To draw it, choose it when writing the page.";
  const jump = data.jumps.includes(page.frame) ? " (after a jump)" : "";
  byId("position").textContent = `frame ${page.frame + 1} of ${data.frames.length}${jump}`;
  // Of the requests that pile up while the slider is dragged, only the last is drawn.
  const request = ++requests;
  drawing = drawing.then(() => request === requests && draw()).catch(fail);
}

function fail(error) {
  byId("detail").textContent = `The 3D view needs a current browser with WebGL (${error.message}).`;
}

async function draw() {
  const view = byId("view"), frame = data.frames[page.frame], surface = surfaceOf(page.row);
  const chosen = data.views[page.row], whole = byId("whole").checked || !chosen;
  const everything = [...data.radii.keys()].filter((atom) => data.radii[atom] > 0);
  const shown = new Set(whole ? everything : chosen.atoms);
  const traces = [
    ...ballsAndSticks(data, frame, shown, chosen ? chosen.shrink : 1),
    ...(surface ? surface.lobes.map((lobe) => lobeTrace(data, page.meshes, lobe)) : []),
  ];
  // Moving along the path keeps the camera as the user has left it.
  const viewed = `${page.row} ${whole}`;
  const scene = viewed === page.viewed ? view.layout.scene : sceneLayout(view, data, whole ? data.whole : chosen);
  page.viewed = viewed;
  await Plotly.react(view, traces, { scene, margin: { l: 0, r: 0, t: 0, b: 0 }, showlegend: false }, {
    responsive: true, displaylogo: false, modeBarButtons: [["toImage", "orbitRotation", "pan3d"]],
    toImageButtonOptions: { filename: "orbital", scale: 2 },
  });
  if (data.curves) await plot();
}

function plot() {
  const x = data.frames.map((_, n) => n + 1);
  const traces = data.curves.map(({ row, name, colour, change }) => ({
    x, y: change, mode: "lines", hoverinfo: "text", text: plain(name),
    line: { color: colour, width: row === page.row ? 4 : 1.5 },
  }));
  const upright = (at, line) => ({ type: "line", x0: at, x1: at, yref: "paper", y0: 0, y1: 1, line });
  const shapes = [
    upright(page.frame + 1, { color: "#1d2430", width: 1 }),
    ...data.jumps.map((frame) => upright(frame + 0.5, { color: "#c62828", width: 1.5, dash: "dot" })),
  ];
  return Plotly.react(byId("plot"), traces, {
    shapes, showlegend: false, margin: { l: 56, r: 16, t: 10, b: 36 },
    xaxis: { title: { text: "frame" }, fixedrange: true, dtick: Math.ceil(x.length / 12) },
    yaxis: { title: { text: "change" }, fixedrange: true, rangemode: "tozero" },
  }, { responsive: true, displayModeBar: false });
}

function start() {
  data.columns.forEach(({ name, digits, hint }, n) => {
    const head = element("th", name, document.querySelector("thead tr"));
    head.classList.toggle("number", digits !== null);
    Object.assign(head, { title: hint, tabIndex: 0, onclick: () => sortBy(n) });
    head.onkeydown = (event) => event.key === "Enter" && sortBy(n);
  });
  element("option", "all kinds", byId("kind")).value = "";
  const kinds = new Set(data.frames.flatMap((frame) => frame.rows.map((row) => row[column.kind])));
  for (const kind of [...kinds].sort()) element("option", kind, byId("kind"));
  byId("spin").hidden = !("spin" in column);
  byId("drawn").checked = data.frames[0].rows.length > 150;
  byId("extent").hidden = !data.large;
  byId("path").hidden = byId("plot").hidden = !data.curves;
  byId("frame").max = data.frames.length - 1;

  for (const id of ["search", "kind", "spin", "drawn"]) byId(id).oninput = list;
  byId("whole").oninput = show;
  byId("frame").oninput = () => {
    page.frame = Number(byId("frame").value);
    list();
    show();
  };
  byId("rows").onkeydown = (event) => {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    const next = page.listed.indexOf(page.row) + step;
    if (page.listed[next] === undefined) return;
    event.preventDefault();
    choose(page.listed[next]);
    body.children[next].scrollIntoView({ block: "nearest" });
  };

  drawing = (async () => {
    element("script", await (await inflate("library")).text(), document.head);
    page.meshes = new Int32Array(await (await inflate("meshes")).arrayBuffer());
  })();
  list();
  show();
}

start();

// The table, its filters and the slider. Users' words enter the page only as text nodes.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const column = Object.fromEntries(data.columns.map((c, n) => [c.name, n]));
const body = document.querySelector("#rows tbody");
// `row` is the orbital that the camera was set for, and `ticked` are all those in view.
const page = {
  frame: 0, row: data.first, ticked: [data.first], sortBy: null, direction: 1, listed: [],
  meshes: null, viewed: null,
};
const SCENES = ["scene", "scene2"];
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

function listRow(row) {
  const line = element("tr", "", body);
  line.dataset.row = row;
  line.classList.toggle("faint", !surfaceOf(row));
  line.onclick = (event) => (event.ctrlKey || event.metaKey || event.target.type ? tick(row) : choose(row));
  data.columns.forEach(({ digits }, n) => {
    const value = cells(row)[n];
    const cell = element("td", value === null ? "–" : digits === null ? value : value.toFixed(digits), line);
    cell.classList.toggle("number", digits !== null);
  });
  const box = element("input", "", line.firstChild);
  Object.assign(box, { type: "checkbox", title: "Show with the others", disabled: !surfaceOf(row) });
  const curve = data.curves?.find((c) => c.row === row);
  if (curve) line.firstChild.style.boxShadow = `inset 6px 0 ${curve.colour}`;
}

// The rows come in their groups, until a heading is clicked.
function list() {
  const all = [...data.frames[0].rows.keys()];
  const groups = page.sortBy === null ? data.groups : [["", all.sort(compare)]];
  page.listed = [];
  body.replaceChildren();
  for (const [heading, members] of groups) {
    const rows = members.filter(passes);
    if (heading && rows.length) {
      Object.assign(element("th", heading, element("tr", "", body)), { colSpan: data.columns.length, scope: "rowgroup" });
    }
    rows.forEach(listRow);
    page.listed.push(...rows);
  }
  byId("count").textContent = `${page.listed.length} of ${all.length}`;
  mark();
}

function mark() {
  for (const line of body.querySelectorAll("[data-row]")) {
    const ticked = page.ticked.includes(Number(line.dataset.row));
    line.setAttribute("aria-selected", ticked);
    line.querySelector("input").checked = ticked;
  }
}

// Only the table scrolls; scrollIntoView would move a notebook around the page too.
function reveal(row) {
  const line = body.querySelector(`[data-row="${row}"]`), rows = byId("rows");
  const top = line ? line.getBoundingClientRect().top - rows.getBoundingClientRect().top : 30;
  if (top < 25 || top > rows.clientHeight - 25) rows.scrollTop += top - rows.clientHeight / 2;
}

function sortBy(n) {
  page.direction = page.sortBy === n ? -page.direction : 1;
  page.sortBy = n;
  document.querySelectorAll("#rows thead th").forEach((head, m) =>
    head.setAttribute("aria-sort", m !== n ? "none" : page.direction > 0 ? "ascending" : "descending"));
  list();
}

function choose(row) {
  page.row = row;
  page.ticked = [row];
  show();
}

// Adds an orbital to the view or takes it away, and leaves the camera where it is.
function tick(row) {
  const others = page.ticked.filter((other) => other !== row && surfaceOf(other));
  page.ticked = page.ticked.includes(row) || !surfaceOf(row) ? others : [...others, row];
  show();
}

const spinOf = (row) => cells(row)[column.spin];
const nameOf = (row) => cells(row)[column.label] + (spinOf(row) ? ` (${spinOf(row)})` : "");

function show() {
  mark();
  const surfaces = page.ticked.map(surfaceOf), [surface] = surfaces;
  byId("name").textContent = page.ticked.map(nameOf).join(", ");
  byId("detail").textContent =
    surfaces.length === 0 ? "Tick the orbitals to show."
    : surfaces.length > 1 ? `Each surface encloses ${data.enclosed} of its orbital's density.`
    : surface ? `The surface encloses ${data.enclosed} of the density, at |ψ| = ${surface.isovalue.toPrecision(3)} a.u.`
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

// What each panel of the view holds: a list of orbitals, each with its lobes' colours.
function panels() {
  const drawn = page.ticked.filter(surfaceOf);
  const colours = (n) => data.lobeColours[n % data.lobeColours.length];
  if (!byId("beside").checked) return [drawn.map((row, n) => ({ row, colours: colours(n) }))];
  const pairs = drawn.filter((row, n) => !drawn.slice(0, n).includes(data.views[row].partner));
  return ["α", "β"].map((spin) =>
    pairs
      .map((row, n) => {
        if (spinOf(row) === spin) return { row, colours: colours(n) };
        // A partner of the opposite sign gets its colours swapped, so that the two look alike.
        const { partner, sign } = data.views[row];
        return { row: partner, colours: { 1: colours(n)[sign], [-1]: colours(n)[-sign] } };
      })
      .filter(({ row }) => row !== null));
}

// The names of a panel's orbitals in their colours, which a saved picture needs.
function key(orbitals, n, count) {
  const lines = orbitals.map(({ row, colours }) =>
    `<span style="color:${colours[1]}">■</span><span style="color:${colours[-1]}">■</span> ${plain(nameOf(row))}`);
  return {
    text: lines.join("<br>") || (count > 1 ? `no ${"αβ"[n]} orbital is like it` : ""),
    xref: "paper", yref: "paper", x: n / count + 0.02, y: 0.01, xanchor: "left", yanchor: "bottom",
    showarrow: false, align: "left", font: { size: 14 }, bgcolor: "rgba(255, 255, 255, 0.72)",
  };
}

async function draw() {
  const view = byId("view"), frame = data.frames[page.frame], sets = panels();
  const stages = sets.flat().map(({ row }) => data.views[row]), chosen = data.views[page.row];
  const whole = byId("whole").checked || !chosen, backbone = data.backbone && byId("backbone").checked;
  const everything = [...data.radii.keys()].filter((atom) => data.radii[atom] > 0);
  const near = [chosen ?? [], stages].flat().flatMap((stage) => stage.atoms);
  // A backbone stands for the atoms that are not at the site.
  const shown = new Set(whole && !backbone ? everything : near);
  const named = new Set([...data.labelled, ...stages.flatMap((stage) => stage.own)]);
  const labelled = byId("labels").checked && !(whole && data.large) ? [...named].filter((atom) => shown.has(atom)) : [];
  const model = [
    ...(backbone ? [backboneTrace(data, page.meshes, whole)] : []),
    ...ballsAndSticks(data, frame, shown, stages.length ? Math.max(...stages.map((stage) => stage.shrink)) : 1),
  ];
  // Ticking an orbital or moving along the path keeps the camera as the user has left it.
  const viewed = `${page.row} ${whole} ${sets.length}`, aspect = view.clientWidth / view.clientHeight / sets.length;
  const stage = whole ? data.whole : { ...chosen, radius: chosen.radius * (backbone ? 1.2 : 1) };
  const scene = viewed === page.viewed ? view.layout.scene : sceneLayout(aspect, data, stage);
  page.viewed = viewed;
  const layout = {
    margin: { l: 0, r: 0, t: 0, b: 0 }, showlegend: false,
    annotations: byId("labels").checked ? sets.map((orbitals, n) => key(orbitals, n, sets.length)) : [],
  };
  const traces = sets.flatMap((orbitals, n) => {
    const name = SCENES[n], domain = { x: [n / sets.length, (n + 1) / sets.length], y: [0, 1] };
    layout[name] = { ...structuredClone(scene), domain, annotations: atomLabels(data, frame, labelled) };
    const lobes = orbitals.flatMap(({ row, colours }) =>
      surfaceOf(row).lobes.map((lobe) => packedTrace(colours[lobe.sign], page.meshes, lobe)));
    return [...model, ...lobes].map((trace) => ({ ...trace, scene: name }));
  });
  const isNew = !view.layout;
  await Plotly.react(view, traces, layout, { responsive: true, displaylogo: false, modeBarButtons: [["orbitRotation", "pan3d"]] });
  if (isNew) view.on("plotly_relayout", follow);
  if (data.curves) await plot();
}

// Turning or zooming one of two panels does the same to the other.
function follow(change) {
  const view = byId("view"), moved = SCENES.filter((name) => change[`${name}.camera`]);
  if (!byId("beside").checked || moved.length !== 1) return;
  const { camera, aspectratio } = view.layout[moved[0]];
  const same = SCENES.flatMap((name) => [[`${name}.camera`, camera], [`${name}.aspectratio`, aspectratio]]);
  drawing = drawing.then(() => Plotly.relayout(view, structuredClone(Object.fromEntries(same))));
}

// The view as a PNG of 2100 pixels across, which is a journal's page at 300 dpi.
async function picture() {
  await drawing;
  const { clientWidth: width, clientHeight: height } = byId("view");
  return Plotly.toImage(byId("view"), { format: "png", width, height, scale: 2100 / width });
}

async function save() {
  Object.assign(document.createElement("a"), { href: await picture(), download: "orbitals.png" }).click();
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
    const head = element("th", name, document.querySelector("#rows thead tr"));
    head.classList.toggle("number", digits !== null);
    Object.assign(head, { title: hint, tabIndex: 0, onclick: () => sortBy(n) });
    head.onkeydown = (event) => event.key === "Enter" && sortBy(n);
  });
  element("option", "all kinds", byId("kind")).value = "";
  const kinds = new Set(data.frames.flatMap((frame) => frame.rows.map((row) => row[column.kind])));
  for (const kind of [...kinds].sort()) element("option", kind, byId("kind"));
  byId("spin").hidden = !("spin" in column);
  byId("drawn").checked = data.frames[0].rows.length > (data.groups.length > 1 ? 40 : 150);
  byId("whole").parentNode.hidden = !data.large;
  byId("backbone").parentNode.hidden = !data.backbone;
  byId("beside").parentNode.hidden = !("spin" in column);
  byId("path").hidden = byId("plot").hidden = !data.curves;
  byId("frame").max = data.frames.length - 1;

  for (const id of ["search", "kind", "spin", "drawn"]) byId(id).oninput = list;
  for (const id of ["labels", "backbone", "whole", "beside"]) byId(id).oninput = show;
  byId("save").onclick = () => save().catch(fail);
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
    reveal(page.listed[next]);
  };

  drawing = (async () => {
    element("script", await (await inflate("library")).text(), document.head);
    page.meshes = new Int32Array(await (await inflate("meshes")).arrayBuffer());
  })();
  list();
  show();
  reveal(page.row);
}

start();

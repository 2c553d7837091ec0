// The 3D view: plotly.js traces of a molecule and its orbitals. Lengths are in Å.
"use strict";

const add = (a, b, t = 1) => a.map((x, i) => x + t * b[i]);
const unit = (a) => a.map((x) => x / Math.hypot(...a));
const cross = (a, b) => [0, 1, 2].map((i) => a[(i + 1) % 3] * b[(i + 2) % 3] - a[(i + 2) % 3] * b[(i + 1) % 3]);
const xyz = ([x, y, z]) => ({ x, y, z });

// plotly.js would read tags and entities in a hover text.
const plain = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");

function mesh(colour) {
  return {
    type: "mesh3d", x: [], y: [], z: [], i: [], j: [], k: [], color: colour, hoverinfo: "skip",
    // In clip coordinates, where depth is squeezed 500-fold: up, left and in front.
    lightposition: { x: -2e4, y: 2.8e4, z: -190 },
    lighting: {
      ambient: 0.45, diffuse: 0.58, specular: 0, fresnel: 0,
      vertexnormalsepsilon: 0, facenormalsepsilon: 0,
    },
  };
}

// A surface of revolution about `axis`, through rings given as [height, radius].
function revolve(trace, origin, axis, rings, sides, text) {
  const u = unit(cross(axis, Math.abs(axis[0]) < 0.9 ? [1, 0, 0] : [0, 1, 0])), v = cross(axis, u);
  const first = trace.x.length;
  rings.forEach(([height, radius], ring) => {
    for (let side = 0; side < sides; side++) {
      const angle = (2 * Math.PI * side) / sides;
      const point = add(add(add(origin, axis, height), u, radius * Math.cos(angle)), v, radius * Math.sin(angle));
      trace.x.push(point[0]), trace.y.push(point[1]), trace.z.push(point[2]), trace.text.push(text);
      if (ring === 0) continue;
      const here = first + ring * sides + side, next = first + ring * sides + ((side + 1) % sides);
      trace.i.push(here - sides, next - sides), trace.j.push(next - sides, next), trace.k.push(here, here);
    }
  });
}

// Balls and sticks for the atoms in `shown`, one trace a colour.
function ballsAndSticks(data, frame, shown, shrink) {
  const traces = new Map(), sides = shown.size > 150 ? 8 : 20, steps = Math.ceil(sides * 0.6);
  const of = (atom) => {
    const colour = data.colours[atom];
    if (!traces.has(colour)) traces.set(colour, { ...mesh(colour), text: [], hoverinfo: "text" });
    return traces.get(colour);
  };
  for (const atom of shown) {
    const radius = shrink * data.radii[atom];
    const rings = Array.from({ length: steps + 1 }, (_, n) => Math.PI * (0.001 + (0.998 * n) / steps))
      .map((angle) => [-radius * Math.cos(angle), radius * Math.sin(angle)]);
    revolve(of(atom), frame.coords[atom], [0, 0, 1], rings, sides, plain(data.names[atom]));
  }
  for (const pair of frame.bonds) {
    for (const [atom, other] of [pair, [pair[1], pair[0]]]) {
      if (!shown.has(atom)) continue;
      const bond = add(frame.coords[other], frame.coords[atom], -1), radius = shrink * data.stick;
      const half = Math.hypot(...bond) / 2, rings = [[0, radius], [half, radius]];
      if (!shown.has(other)) rings.push([half + 0.7 * radius, 0.7 * radius], [half + radius, 0.01 * radius]);
      revolve(of(atom), frame.coords[atom], unit(bond), rings, Math.min(sides, 12), plain(data.names[atom]));
    }
  }
  return [...traces.values()];
}

// The inverse of packing.py's `pack`: six runs of 32-bit differences.
function packedTrace(colour, meshes, lobe) {
  const trace = mesh(colour);
  let at = lobe.start;
  ["x", "y", "z", "i", "j", "k"].forEach((name, n) => {
    let sum = 0;
    const values = meshes.subarray(at, (at += n < 3 ? lobe.vertices : lobe.faces));
    trace[name] = Array.from(values, (step) => (sum += step) * (n < 3 ? lobe.unit : 1) + (n < 3 ? lobe.origin[n] : 0));
  });
  return trace;
}

// Lobes are opaque, because plotly.js does not order translucent faces by depth. The backbone has
// one colour, so it can be translucent, and never hides the site.
function backboneTrace(data, meshes, whole) {
  return { ...packedTrace("#8fa9a0", meshes, data.backbone), opacity: whole ? 0.55 : 0.2 };
}

// The atoms' names, each a little above its atom.
function atomLabels(data, frame, atoms) {
  return atoms.map((atom) => ({
    ...xyz(frame.coords[atom]), text: plain(data.names[atom]), showarrow: false, yshift: 15,
    font: { size: 13, color: "#1d2430" }, bgcolor: "rgba(255, 255, 255, 0.72)", borderpad: 1,
  }));
}

// A cube around the whole molecule, centred on `centre`, of which `radius` fills the shorter side
// of a panel that is `aspect` times as wide as high.
function sceneLayout(aspect, data, { centre, radius, rotation }) {
  const reach = data.frames.reduce(
    (most, frame) => frame.coords.reduce((m, p) => Math.max(m, Math.hypot(...add(p, centre, -1)) + 2), most),
    Math.max(2 * radius, Math.hypot(...add(data.whole.centre, centre, -1)) + data.whole.radius),
  );
  const axis = (n) => ({ visible: false, showspikes: false, range: [centre[n] - reach, centre[n] + reach] });
  const size = ((2 * reach) / radius) * Math.min(1, aspect || 1);
  return {
    xaxis: axis(0), yaxis: axis(1), zaxis: axis(2), dragmode: "orbit",
    aspectmode: "manual", aspectratio: xyz([size, size, size]),
    camera: {
      projection: { type: "orthographic" }, center: xyz([0, 0, 0]), up: xyz(rotation[1]),
      eye: xyz(add([0, 0, 0], rotation[2], size)),
    },
  };
}

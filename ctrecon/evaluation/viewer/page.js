// Links one NiiVue for each panel. All volumes share one grid, so a voxel means the same in each.
"use strict";

const element = (id) => document.getElementById(id);
const data = JSON.parse(element("data").textContent);
const DRAG_PIXELS_A_WIDTH = 300;
let limits = data.windows[data.window];
let panels = [];

async function volumeOf(base64) {
  const packed = Uint8Array.fromBase64
    ? new Response(Uint8Array.fromBase64(base64))
    : await fetch(`data:application/gzip;base64,${base64}`);
  const file = await new Response(packed.body.pipeThrough(new DecompressionStream("gzip"))).arrayBuffer();
  return niivue.NVImage.loadFromUrl({ url: file, name: "volume.nii", cal_min: limits[0], cal_max: limits[1] });
}

function coloured(volume, colormap, low, high, opacity = 1) {
  volume.colormap = colormap; // which resets the range, so it comes first
  return Object.assign(volume, { cal_min: low, cal_max: high, opacity });
}

function differenceOf(image, reference) {
  const volume = image.clone();
  const [own, other] = [image.hdr.scl_slope, reference.hdr.scl_slope];
  const step = Math.max(own, other);
  volume.hdr.scl_slope = step;
  volume.img = image.img.map((value, i) =>
    Math.max(-32768, Math.min(32767, Math.round((value * own - reference.img[i] * other) / step))));
  return coloured(volume, "difference", -data.reach, data.reach);
}

// At each change NiiVue blurs and differentiates the whole volume, to light a 3D view that we never
// show. With no GPU that is most of the wait, so those two textures get one voxel a slice.
function skipLighting(viewer) {
  const allocate = viewer.rgbaTex.bind(viewer);
  const units = [viewer.gl.TEXTURE6, viewer.gl.TEXTURE8];
  viewer.rgbaTex = (old, unit, dims, ...rest) =>
    allocate(old, unit, units.includes(unit) ? [3, 1, 1, dims[3]] : dims, ...rest);
}

// WebGL draws a cut on whole pixels, and NiiVue would read it from the fractions that it asked for.
function cutOnWholePixels(viewer) {
  const drawCut = viewer.draw2DMain.bind(viewer);
  viewer.draw2DMain = (box, ...rest) => drawCut(box.map(Math.round), ...rest);
}

async function open(section, stored) {
  const viewer = new niivue.Niivue({
    sliceType: niivue.SLICE_TYPE.AXIAL,
    multiplanarShowRender: niivue.SHOW_RENDER.NEVER,
    isRadiologicalConvention: true,
    sagittalNoseLeft: true,
    isOrientationTextVisible: data.isPlaced,
    showAllOrientationMarkers: true,
    isNearestInterpolation: true,
    isForceMouseClickToVoxelCenters: true,
    fontColor: [1, 0.85, 0, 1],
    crosshairColor: [1, 0.85, 0, 0.5],
    crosshairGap: 12,
    dragMode: niivue.DRAG_MODE.none,
    dragAndDropEnabled: false,
    viewModeHotKey: "",
    loadingText: "",
  });
  const canvas = section.querySelector("canvas");
  const [image, deviation] = await Promise.all([
    volumeOf(stored.image),
    stored.deviation && volumeOf(stored.deviation),
    viewer.attachToCanvas(canvas, false),
  ]);
  skipLighting(viewer);
  cutOnWholePixels(viewer);
  viewer.addColormap("difference", { R: [33, 247, 178], G: [102, 247, 24], B: [172, 247, 43], A: [255, 255, 255], I: [0, 128, 255] });
  if (deviation) coloured(deviation, "inferno", 0, data.reach / 2, 0.5);
  return { viewer, canvas, image, deviation, readout: section.querySelector("output") };
}

const shown = (value) => (data.unit === "HU" ? value.toFixed(0) : value.toPrecision(3));

function draw() {
  element("range").value = `${shown(limits[0])} to ${shown(limits[1])} ${data.unit}`;
  for (const panel of panels) {
    const subtracts = element("difference").checked && panel !== panels[0];
    if (subtracts) panel.difference ??= differenceOf(panel.image, panels[0].image);
    [panel.image.cal_min, panel.image.cal_max] = limits;
    const layers = [subtracts ? panel.difference : panel.image];
    if (element("deviation").checked && panel.deviation) layers.push(panel.deviation);
    panel.viewer.volumes = layers;
    panel.viewer.back = layers[0];
    panel.viewer.overlays = layers.slice(1);
    panel.viewer.updateGLVolume();
  }
}

const times = (matrix, vector) => matrix.map((row) => row.reduce((sum, entry, i) => sum + entry * vector[i], 0));

// `place` runs from 0 to 1 towards the patient's right, front and head.
function read(place) {
  const { viewer, image } = panels[0];
  const voxel = viewer.frac2vox(place.map((share) => Math.min(Math.max(share, 0), 1 - 1e-6)));
  const valueOf = (volume) => volume.getValue(...voxel);
  const [right, front, up] = viewer.frac2mm(viewer.vox2frac(voxel), 0, true);
  const [column, row, slice] = times(data.toIndex, [-right, -front, up, 1]).map(Math.round);
  const position = times(data.toPatient[slice], [column, row, 1]).map((mm) => mm.toFixed(1)).join(", ");
  element("position").value = data.isPlaced ? `${position} mm (LPS)` : `slice ${slice} of those shown`;
  for (const panel of panels) {
    const value = valueOf(panel.image);
    const parts = [`${shown(value)} ${data.unit}`];
    if (panel.deviation) parts[0] += ` \u00b1 ${shown(valueOf(panel.deviation))}`;
    if (data.hasReference && panel !== panels[0]) parts.push(`error ${shown(value - valueOf(image))}`);
    panel.readout.value = parts.join(", ");
  }
}

function follow({ viewer, canvas }) {
  let dragged = null;
  let pointer = null;
  const readUnder = (event) => {
    if (event instanceof MouseEvent) pointer = [event.offsetX, event.offsetY];
    if (!pointer) return;
    // A screen pixel shows the voxel at its centre.
    const scale = canvas.width / canvas.clientWidth;
    const place = viewer.canvasPos2frac(pointer.map((at) => Math.round(at * scale) + 0.5));
    if (place[0] >= 0) read(place);
  };
  viewer.broadcastTo(panels.map((panel) => panel.viewer).filter((other) => other !== viewer));
  for (const move of ["wheel", "keydown"]) canvas.addEventListener(move, readUnder, { passive: true });
  canvas.addEventListener("pointerdown", (event) => {
    canvas.focus({ preventScroll: true });
    if (event.button !== 2 && !event.shiftKey) return;
    dragged = { x: event.clientX, y: event.clientY, limits };
    canvas.setPointerCapture(event.pointerId);
  });
  canvas.addEventListener("pointerup", () => (dragged = null));
  canvas.addEventListener("pointermove", (event) => {
    if (!dragged) return readUnder(event);
    const [low, high] = dragged.limits;
    const half = ((high - low) / 2) * 2 ** ((2 * (event.clientX - dragged.x)) / DRAG_PIXELS_A_WIDTH);
    const level = (low + high) / 2 + ((high - low) * (event.clientY - dragged.y)) / DRAG_PIXELS_A_WIDTH;
    limits = [level - half, level + half];
    element("window").value = "dragged";
    draw();
  });
}

async function start() {
  const sections = document.querySelectorAll("section");
  panels = await Promise.all(data.panels.map((stored, index) => open(sections[index], stored)));
  panels.forEach(follow);
  const showPlane = () => {
    for (const { viewer } of panels) {
      viewer.setCrosshairWidth(element("plane").value === "MULTIPLANAR" ? 0.5 : 0);
      viewer.setSliceType(niivue.SLICE_TYPE[element("plane").value]);
    }
  };
  const showWindow = () => {
    limits = data.windows[element("window").value] ?? limits;
    draw();
  };
  element("plane").onchange = showPlane;
  element("window").onchange = showWindow;
  element("difference").onchange = element("deviation").onchange = draw;
  showWindow();
  // NiiVue opens in the middle, which an even count puts between two voxels: it would draw one and
  // read the other. Clicks, keys and the wheel keep to centres.
  for (const { viewer } of panels) viewer.scene.crosshairPos = viewer.vox2frac(viewer.frac2vox([0.5, 0.5, 0.5]));
  showPlane();
  read(panels[0].viewer.scene.crosshairPos);
  element("state").hidden = true;
}

start().catch((error) => {
  element("state").textContent = `The volumes could not be shown; this page needs WebGL 2. ${error}`;
});

// The page's layout, text and controls.

// The notes go beside the panes or below them, whichever leaves the images larger.
const ASIDE = { width: 290, height: 150 };
const CAPTIONS_HEIGHT = 62;
const SLICES_AT_ONCE = 8;
const sections = [...document.querySelectorAll("section")];
const canvases = sections.map((section) => section.querySelector("canvas"));
let paneColumns = 1;
let isRefreshing = false;
let listed = [];

function make(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function arrange() {
  const desk = element("desk");
  const { clientWidth: width, clientHeight: height } = desk;
  const aspect = view.showsAll ? 1 : view.cut.sides[0].extent / view.cut.sides[1].extent;
  const [beside, below] = [[width - ASIDE.width, height], [width, height - ASIDE.height]].map((room) =>
    bestColumns(panes.length, ...room, aspect, CAPTIONS_HEIGHT));
  const isBelow = below.size > beside.size;
  paneColumns = (isBelow ? below : beside).columns;
  desk.classList.toggle("below", isBelow);
  desk.style.setProperty("--aside", `${isBelow ? ASIDE.height : ASIDE.width}px`);
  desk.firstElementChild.style.gridTemplateColumns = `repeat(${paneColumns}, minmax(0, 1fr))`;
}

function readingOf(pane, voxel) {
  const value = valueAt(pane.image, voxel);
  if (Number.isNaN(value)) return "no data";
  const spread = pane.deviation ? ` \u00b1 ${inUnits(valueAt(pane.deviation, voxel))}` : "";
  const error = reference && pane !== reference ? errorOf(value, valueAt(reference.image, voxel)) : NaN;
  return `${inUnits(value)}${spread} ${data.unit}${Number.isNaN(error) ? "" : `, error ${inUnits(error)}`}`;
}

function psnrOf({ psnr, slicePsnr }) {
  if (!psnr) return "";
  const own = shownCuts().includes(ownCut) ? `this slice ${slicePsnr[view.cursor[2]]}, ` : "";
  return `PSNR: ${own}volume ${psnr} dB`;
}

function showScales() {
  element("scales").replaceChildren(...Object.values(scales()).map((scale) => {
    const bar = make("i");
    bar.style.background = `linear-gradient(to right, ${scale.colours.map((colour) => `rgb(${colour})`)})`;
    const ticks = ticksOf(scale).map((tick) => make("span", tick));
    return Object.assign(make("div", make("b", scale.title), bar, ...ticks), { className: "scale" });
  }));
}

function tableOf(each) {
  const span = each.kind === "region" ? `radius ${spanInWords(each)}` : spanInWords(each);
  const find = make("button", `#${each.number} ${span}, ${sliceName(each.cut, each.index)}`);
  const remove = Object.assign(make("button", "\u00d7"), { ariaLabel: `Remove ${each.kind} ${each.number}` });
  find.onclick = acting(() => {
    Object.assign(view, { cut: each.cut, cursor: [...each.voxel], pointer: null });
    if (view.zoom > 1) centreOn(each.cut, each.from);
  });
  remove.onclick = acting(() => (each === unfinished ? (unfinished = null) : measurements.splice(measurements.indexOf(each), 1)));
  const line = (name, ...cells) => make("tr", Object.assign(make("th", name), { title: name }), ...cells.map((cell) => make("td", cell)));
  const lines = each.kind === "ruler" ? [] : [
    line(data.unit, "Mean", "SD", "Pixels"),
    ...statisticsOf(each).map(({ pixels, mean, sd }, i) =>
      line(panes[i].label, ...[mean, sd].map((value) => (pixels ? inUnits(value, 1) : "")), pixels)),
  ];
  return make("table", make("caption", remove, find), ...lines);
}

// The newest first. They are made again only if they changed, so that a button keeps the focus.
function showMeasurements() {
  const all = [...allMeasurements()].reverse();
  if (all.length === listed.length && all.every((each, i) => each === listed[i])) return;
  element("measurements").replaceChildren(...(listed = all).map(tableOf));
}

function showControls() {
  const { cut, limits: [low, high] } = view;
  element("plane").value = view.showsAll ? "all" : cut.number;
  Object.assign(element("slider"), { max: cut.through.count - 1, value: indexOf(cut) });
  element("slice").value = element("slider").ariaValueText = sliceInWords(cut, indexOf(cut));
  element("fit").textContent = `${Math.round(100 * view.zoom)} %`;
  element("save-measurements").disabled = !measurements.length;
  for (const button of element("tools").children) button.ariaPressed = button.value === view.tool;
  for (const [id, value] of [["level", (low + high) / 2], ["width", high - low]]) {
    if (element(id) !== document.activeElement) element(id).value = Number(value.toPrecision(4));
  }
}

function show() {
  const voxel = voxelRead();
  const position = inPatient(voxel).map((mm) => fixed(mm, MM_DECIMALS)).join(", ");
  element("position").value = `row ${voxel[1]}, column ${voxel[0]}${data.isPlaced ? `; ${position} mm (LPS)` : ""}`;
  panes.forEach((pane, i) => {
    sections[i].querySelector(".value").value = readingOf(pane, voxel);
    sections[i].querySelector(".psnr").value = psnrOf(pane);
  });
  showScales();
  showMeasurements();
  arrange();
  // One size for all, as the grid may give some of them a fraction of a pixel more.
  const room = canvases[0].getBoundingClientRect();
  const [width, height] = [room.width, room.height].map((length) => Math.max(1, Math.round(length * devicePixelRatio)));
  canvases.forEach((canvas, i) => {
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    drawPane(canvas, panes[i], devicePixelRatio, true);
  });
}

function slicesMissing() {
  const needed = shownCuts().every((cut) => cut === ownCut) ? [view.cursor[2]] : [...Array(counts[2]).keys()];
  return needed.filter((slice) => !isUnpacked(slice));
}

// However many events come, the page is drawn once a frame.
async function refresh() {
  if (isRefreshing) return;
  document.body.ariaBusy = isRefreshing = true;
  await new Promise(requestAnimationFrame);
  try {
    for (let missing; showControls(), (missing = slicesMissing()).length; ) {
      element("state").textContent = `Opening ${missing.length} of ${counts[2]} slices`;
      await Promise.all(missing.slice(0, SLICES_AT_ONCE).map(unpack));
    }
  } catch (error) {
    element("state").textContent = `The slices could not be read. The file may be cut short; copy it again. ${error}`;
    return;
  }
  show();
  document.body.ariaBusy = isRefreshing = false;
}

function acting(action) {
  return (event) => {
    action(event);
    refresh();
  };
}

const on = (target, type, action) => target.addEventListener(type, acting(action), { passive: false });

for (const canvas of canvases) {
  on(canvas, "pointerdown", press);
  on(canvas, "pointermove", move);
  on(canvas, "pointerup", release);
  on(canvas, "pointercancel", abandon);
  on(canvas, "pointerleave", () => (view.pointer = null));
  on(canvas, "wheel", turnWheel);
  // After a quick swipe that it was left to see, Chromium would ignore the next tap on a button.
  for (const type of ["contextmenu", "touchmove"]) on(canvas, type, (event) => event.preventDefault());
}
on(document, "keydown", (event) => {
  const { target, key } = event;
  const isTheControls = target.matches("select, input:not([type=checkbox])") || (key === "Enter" && target.matches("button, a, summary"));
  if (isTheControls || event.ctrlKey || event.metaKey || event.altKey) return;
  if (typeKey(event, canvases[0])) event.preventDefault();
});
for (const button of element("tools").children) {
  on(button, "click", () => {
    [view.tool, unfinished] = [button.value, null];
    canvases[0].focus();
  });
}
on(element("plane"), "change", ({ target: { value } }) => {
  Object.assign(view, { showsAll: value === "all", cut: cuts[value] ?? view.cut, pointer: null });
  if (view.zoom > 1) for (const cut of shownCuts()) centreOn(cut, pointOf(cut, view.cursor));
  unfinished = null;
});
on(element("slider"), "input", ({ target }) => goTo(view.cut, target.valueAsNumber));
on(element("window"), "change", ({ target }) => (view.limits = data.windows[target.value] ?? view.limits));
for (const id of ["level", "width"]) {
  on(element(id), "input", () => {
    const [level, width] = [element("level").valueAsNumber, element("width").valueAsNumber];
    if (Number.isFinite(level) && width > 0) setWindow(level, width);
  });
}
on(element("reach"), "input", ({ target }) => (view.reach = target.valueAsNumber > 0 ? target.valueAsNumber : view.reach));
for (const id of ["smooth", "difference", "deviation"]) element(id).onchange = refresh;
on(element("zoom-in"), "click", () => zoomBy(ZOOM_STEP));
on(element("zoom-out"), "click", () => zoomBy(1 / ZOOM_STEP));
on(element("fit"), "click", () => Object.assign(view, wholeView()));
on(element("save-picture"), "click", () => savePicture(paneColumns, [canvases[0].clientWidth, canvases[0].clientHeight]));
on(element("save-measurements"), "click", saveMeasurements);
new ResizeObserver(refresh).observe(element("desk"));
refresh();

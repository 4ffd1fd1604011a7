// Regions and rulers. Each lies in one slice of one cut, and is measured in every pane.

const measurements = [];
let unfinished = null;
let lastNumber = 0;

// A region is centred on a voxel, so that its pixels can be found again from the saved table.
function startMeasuring(cut, point) {
  const [kind, index] = [view.tool, indexOf(cut)];
  const voxel = voxelAt(cut, index, point);
  if (!voxel) return;
  const from = kind === "region" ? pointOf(cut, voxel) : point;
  unfinished = { kind, cut, index, voxel, from, to: from, number: lastNumber + 1 };
}

function stretchTo(point) {
  const to = unfinished.cut.sides.map(({ edges }, side) => clamp(point[side], edges[0], edges.at(-1) - 1e-9));
  unfinished = { ...unfinished, to, statistics: undefined };
}

function finishMeasuring() {
  if (unfinished && spanOf(unfinished) > 0) {
    measurements.push(unfinished);
    lastNumber = unfinished.number;
  }
  unfinished = null;
}

const allMeasurements = () => (unfinished ? [...measurements, unfinished] : measurements);
const isSized = (cut) => cut.sides.every((axis) => axis.isSized);
const lengthUnit = (cut) => (isSized(cut) ? "mm" : "pixels");
const unitSize = (cut) => (isSized(cut) ? 1 : data.pixelSize);

// A ruler's length or a region's radius, rounded so that the number shown is the one used.
function spanOf({ cut, from, to }) {
  return Number((Math.hypot(to[0] - from[0], to[1] - from[1]) / unitSize(cut)).toFixed(MM_DECIMALS));
}

const spanInWords = (each) => `${spanOf(each).toFixed(MM_DECIMALS)} ${lengthUnit(each.cut)}`;

// For each pane, of the pixels whose middles lie in the circle or on it. The SD divides by their count.
function statisticsOf(region) {
  if (region.statistics) return region.statistics;
  const { cut, index, from } = region;
  const radius = spanOf(region) * unitSize(cut) * (1 + 1e-9);
  const [across, down] = cut.sides.map(({ middles }, side) => middles.filter((mm) => Math.abs(mm - from[side]) <= radius));
  const voxels = down.flatMap((y) =>
    across.filter((x) => Math.hypot(x - from[0], y - from[1]) <= radius).map((x) => voxelAt(cut, index, [x, y])));
  region.statistics = panes.map(({ image }) => {
    const values = voxels.map((voxel) => valueAt(image, voxel)).filter((value) => !Number.isNaN(value));
    const mean = values.reduce((sum, value) => sum + value, 0) / values.length;
    const variance = values.reduce((sum, value) => sum + (value - mean) ** 2, 0) / values.length;
    return { pixels: values.length, mean, sd: Math.sqrt(variance) };
  });
  return region.statistics;
}

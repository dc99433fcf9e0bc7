// What there is to draw on the map: the latest fleet, and a bounded memory of trails and raw fixes.

const TRAIL_POINTS = 30;
const TRAIL_SPACING = 3; // frames
const KEPT_FIXES = 20; // frames

export class Scene {
  vehicles = [];
  byId = new Map();
  fixes = []; // per frame, newest first
  truth = null;
  anchors = null;
  warnings = [];
  #frames = 0;

  update({ ids, mean, cov, lat_lon: places, silent_for: silences, height, yaw: yaws, anchors, fixes, truth, warnings }) {
    const known = this.byId;
    const isMarked = this.#frames++ % TRAIL_SPACING === 0;
    this.vehicles = ids.map((id, at) => {
      const [x, y, vx, vy] = mean.slice(4 * at, 4 * at + 4);
      const trail = known.get(id)?.trail ?? [];
      if (isMarked && trail.unshift([x, y]) > TRAIL_POINTS) trail.pop();
      const place = places?.slice(2 * at, 2 * at + 2);
      const silence = silences?.[at];
      const [z, yaw] = [height?.[3 * at] ?? null, yaws?.[at] ?? null];
      const region = ellipse(cov[3 * at], cov[3 * at + 1], cov[3 * at + 2]);
      return { id, x, y, z, vx, vy, yaw, trail, place, silence, ...region };
    });
    this.byId = new Map(this.vehicles.map((vehicle) => [vehicle.id, vehicle]));
    if (fixes?.ids.length && this.fixes.unshift(fixes) > KEPT_FIXES) this.fixes.pop();
    this.truth = truth;
    this.anchors = anchors;
    this.warnings = warnings;
  }
}

// The region that holds the true position with 95% probability.
function ellipse(xx, xy, yy) {
  const middle = (xx + yy) / 2;
  const spread = Math.hypot((xx - yy) / 2, xy);
  const radius = (variance) => Math.sqrt(-2 * Math.log(0.05) * Math.max(variance, 0));
  return { major: radius(middle + spread), minor: radius(middle - spread), tilt: Math.atan2(2 * xy, xx - yy) / 2 };
}

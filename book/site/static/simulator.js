// One task on MuJoCo's WebAssembly build, under a policy that d2c_lib solved beforehand.
import loadMujoco from "./vendor/mujoco.js";

/**
 * What book/site/playground.py writes.
 * @typedef {{id: number, body: number, points: number[][]}} Geom
 * @typedef {{xml: string, horizon: number, dt: number, quaternions: number[], laws: string[],
 *   limit: number, scale: number, goal: number[], marker: number[] | null, projection: number[][],
 *   box: number[], geoms: Geom[], handle: number, shove: number}} Task
 * @typedef {{body: number, force: number[]}} Shove
 */

/** @type {ReturnType<typeof loadMujoco> | undefined} */
let engine;

/** @param {string} file */
async function download(file) {
  const response = await fetch(new URL(`playground/${file}`, import.meta.url));
  if (!response.ok) throw new Error(`${file} is missing`);
  return response;
}

/** The rotation vector from unit quaternion b to a. @param {number[]} a @param {number[]} b */
function turn([e, f, g, h], [p, q, r, s]) {
  const w = p * e + q * f + r * g + s * h;
  const v = [p * f - q * e - r * h + s * g, p * g - r * e - s * f + q * h, p * h - s * e - q * g + r * f];
  const sine = Math.hypot(...v);
  const scale = sine ? ((w < 0 ? -2 : 2) * Math.atan2(sine, Math.abs(w))) / sine : 0;
  return v.map((entry) => scale * entry);
}

export class Simulator {
  /** @param {string} name */
  static async load(name) {
    // A blow-up is shown on the page, so MuJoCo need not print it too.
    engine ??= loadMujoco({ print() {}, printErr() {} }).catch((error) => {
      engine = undefined;
      throw error;
    });
    const [mujoco, task, plan] = await Promise.all([
      engine,
      download(`${name}.json`).then((response) => response.json()),
      download(`${name}.bin`).then((response) => response.arrayBuffer()),
    ]);
    return new Simulator(mujoco, name, task, new Float64Array(plan));
  }

  /** @param {Awaited<ReturnType<typeof loadMujoco>>} mujoco @param {string} name
   * @param {Task} task @param {Float64Array} plan */
  constructor(mujoco, name, task, plan) {
    this.mujoco = mujoco;
    this.name = name;
    this.task = task;
    this.model = mujoco.MjModel.from_xml_string(task.xml);
    this.data = new mujoco.MjData(this.model);
    const { nq, nv, nu } = this.model;
    /** @param {number} start @param {number} count @param {number} size */
    const rows = (start, count, size) =>
      Array.from({ length: count }, (_, t) => [...plan.subarray(start + t * size, start + (t + 1) * size)]);
    this.states = rows(0, task.horizon + 1, nq + nv);
    this.controls = rows((task.horizon + 1) * (nq + nv), task.horizon, nu);
  }

  /** The gains (T, m, n) of a law, or null for open loop. @param {string} law */
  async gains(law) {
    if (law === "open") return null;
    return new Float32Array(await (await download(`${this.name}-${law}.bin`)).arrayBuffer());
  }

  /** controls[t] + gains[t] (x ⊖ states[t]), within the policy's limit.
   * @param {Float32Array | null} gains @param {number} t @param {number[]} x */
  control(gains, t, x) {
    if (!gains) return this.controls[t];
    const plan = this.states[t];
    const dx = x.map((entry, i) => entry - plan[i]);
    for (const q of this.task.quaternions.toReversed()) {
      dx.splice(q, 4, ...turn(x.slice(q, q + 4), plan.slice(q, q + 4)));
    }
    const { limit } = this.task;
    return this.controls[t]
      .map((u, a, { length }) => dx.reduce((sum, entry, b) => sum + gains[(t * length + a) * dx.length + b] * entry, u))
      .map((u) => Math.min(Math.max(u, -limit), limit));
  }

  /** The next state, or null if it diverges.
   * @param {number[]} x @param {number[]} u @param {Shove | null} shove */
  step(x, u, shove = null) {
    const { model, data } = this;
    data.qpos.set(x.slice(0, model.nq));
    data.qvel.set(x.slice(model.nq));
    data.ctrl.set(u);
    data.xfrc_applied.fill(0);
    if (shove) data.xfrc_applied.set(shove.force, 6 * shove.body);
    this.mujoco.mj_step(model, data);
    /** @type {number[]} */
    const next = [...data.qpos, ...data.qvel];
    return next.every((entry) => Math.abs(entry) < 1e4) ? next : null;
  }

  /** The distance from the goal. @param {number[]} x */
  error(x) {
    return Math.hypot(...this.task.goal.map((entry, i) => x[i] - entry));
  }

  /** Each geom's points in the plane of the screen, in metres. @param {number[]} x */
  silhouettes(x) {
    const { model, data, task } = this;
    data.qpos.set(x.slice(0, model.nq));
    this.mujoco.mj_kinematics(model, data);
    const { geom_xpos: p, geom_xmat: R } = data;
    return task.geoms.map(({ id, points }) => {
      // Each screen axis, as an affine function of a point in the geom's own frame.
      const axes = task.projection.map(([a, b, c]) => [
        ...[0, 1, 2].map((j) => a * R[9 * id + j] + b * R[9 * id + 3 + j] + c * R[9 * id + 6 + j]),
        a * p[3 * id] + b * p[3 * id + 1] + c * p[3 * id + 2],
      ]);
      return points.map(([i, j, k]) => axes.map(([a, b, c, d]) => a * i + b * j + c * k + d));
    });
  }

  dispose() {
    this.data.delete();
    this.model.delete();
  }
}

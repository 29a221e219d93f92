// The playground's controls and pictures. The physics is in simulator.js.
import { Simulator } from "./simulator.js";

/** @typedef {{x: number[], before: number[], errors: number[], lost: boolean}} Episode */

const CLOUD = 10; // further episodes, drawn faintly
const REST_SECONDS = 1.5; // between one episode and the next
const SHOVE_SECONDS = 0.3;
const GREY = "#8a9099";
/** @type {Record<string, [label: string, colour: string]>} */
const LAWS = {
  robust: ["robust gain", "#0072b2"],
  ilqr: ["iLQR gain", "#56b4e9"],
  exact: ["exact gain", "#009e73"],
  open: ["open loop", "#d55e00"],
};
/** @type {Record<string, number[]>} */
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
const MARKUP = `
  <div class="d2c-controls">
    <label>System <select name="task"></select></label>
    <label>Feedback <select name="law"></select></label>
    <label class="d2c-slider">Noise <input name="noise" type="range" max="100" value="25" aria-label="Noise">
      <output name="percent"></output></label>
    <label><input name="cloud" type="checkbox" checked> Cloud</label>
  </div>
  <canvas class="d2c-scene" tabindex="0" role="application"
    aria-label="The simulated body, with its plan in grey. Arrow keys shove it."></canvas>
  <canvas class="d2c-chart" role="img" aria-label="Distance from the goal over time."></canvas>
  <div class="d2c-player">
    <button type="button" name="play"></button> <button type="button" name="reset">Reset</button>
    <output name="status" aria-live="off"></output>
  </div>
  <p>Drag on the picture to shove the body; its plan is grey. Keys: arrows shove, space pauses, R resets.</p>`;

let seed = 1;
const uniform = () => (seed = (seed * 48271) % 2147483647) / 2147483647;
const normal = () => Math.sqrt(-2 * Math.log(uniform())) * Math.cos(2 * Math.PI * uniform());

/** The convex hull, by Andrew's monotone chain. @param {number[][]} points */
function hull(points) {
  const sorted = points.toSorted((a, b) => a[0] - b[0] || a[1] - b[1]);
  return [sorted, sorted.toReversed()].flatMap((half) => {
    /** @type {number[][]} */
    const chain = [];
    for (const p of half) {
      while (chain.length > 1) {
        const [a, b] = chain.slice(-2);
        if ((b[0] - a[0]) * (p[1] - a[1]) > (b[1] - a[1]) * (p[0] - a[0])) break;
        chain.pop();
      }
      chain.push(p);
    }
    return chain;
  });
}

/** Clear a canvas, at the screen's resolution. @param {HTMLCanvasElement} canvas */
function blank(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "12px system-ui, sans-serif";
  pen.lineJoin = "round";
  pen.fillStyle = getComputedStyle(canvas).color;
  /** @param {number[][]} points @param {string} colour @param {number} alpha */
  const trace = (points, colour, alpha, lineWidth = 1.5, filled = false) => {
    Object.assign(pen, { strokeStyle: colour, fillStyle: colour, globalAlpha: alpha, lineWidth });
    pen.beginPath();
    for (const [x, y] of points) pen.lineTo(x, y);
    if (filled) pen.fill();
    pen.stroke();
  };
  return { pen, width, height, trace };
}

class Playground {
  /** @type {Episode[]} */ episodes = [];
  /** @type {Float32Array | null} */ gains = null;
  /** A direction on the screen, of length at most 1, until a time on the page's clock.
   * @type {{body: number, direction: number[], until: number, from?: number[]} | null} */
  shove = null;
  size = { width: 1, height: 1 };
  t = 0;
  clock = 0;
  requests = 0;
  playing = true;
  visible = true;

  /** @param {HTMLElement} root @param {Simulator} simulator */
  constructor(root, simulator) {
    root.innerHTML = MARKUP;
    this.simulator = simulator;
    /** @type {Record<string, HTMLInputElement & HTMLSelectElement>} */
    this.ui = Object.fromEntries([...root.querySelectorAll("[name]")].map((e) => [e.getAttribute("name"), e]));
    const canvases = root.querySelectorAll("canvas");
    this.scene = canvases[0];
    this.chart = canvases[1];
    const { ui, scene } = this;
    for (const name of root.dataset.tasks?.split(" ") ?? []) ui.task.add(new Option(name));
    for (const [law, [label]] of Object.entries(LAWS)) ui.law.add(new Option(label, law));
    ui.task.value = simulator.name;
    ui.task.onchange = ui.law.onchange = () =>
      this.choose().catch((error) => {
        this.episodes = [];
        ui.status.value = `Could not load: ${error}`;
      });
    ui.play.onclick = () => (this.playing = !this.playing);
    ui.reset.onclick = () => this.reset();
    scene.onkeydown = (event) => this.press(event);
    scene.onpointerdown = (event) => this.grab(event);
    scene.onpointermove = ({ offsetX, offsetY }) => {
      if (!this.shove?.from) return;
      const pull = [offsetX - this.shove.from[0], this.shove.from[1] - offsetY];
      this.shove.direction = pull.map((pixels) => pixels / Math.max(60, Math.hypot(...pull)));
    };
    // A quick flick could fall between two steps, so it lasts a little longer.
    scene.onpointerup = scene.onpointercancel = () => {
      if (this.shove) this.shove = { ...this.shove, from: undefined, until: performance.now() + 120 };
    };
    new IntersectionObserver((seen) => (this.visible = seen.at(-1)?.isIntersecting ?? true)).observe(root);
  }

  async choose() {
    const { ui } = this;
    const request = ++this.requests;
    const same = ui.task.value === this.simulator.name;
    const simulator = same ? this.simulator : await Simulator.load(ui.task.value);
    /** @param {string} law */
    const exists = (law) => law === "open" || simulator.task.laws.includes(law);
    const law = exists(ui.law.value) ? ui.law.value : "robust";
    const gains = await simulator.gains(law);
    if (request !== this.requests) return same || simulator.dispose(); // a later choice has won
    if (!same) this.simulator.dispose();
    for (const option of ui.law.options) option.disabled = !exists(option.value);
    ui.law.value = law;
    Object.assign(this, { simulator, gains });
    return this.reset();
  }

  reset() {
    const [x] = this.simulator.states;
    const errors = [this.simulator.error(x)];
    this.episodes = Array.from({ length: 1 + CLOUD }, () => ({ x, before: x, errors: [...errors], lost: false }));
    this.t = this.clock = 0;
    this.shove = null;
  }

  /** @param {KeyboardEvent} event */
  press(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key in ARROWS) {
      const until = performance.now() + 1000 * SHOVE_SECONDS;
      this.shove = { body: this.simulator.task.handle, direction: ARROWS[event.key], until };
    } else if (event.key === " ") this.playing = !this.playing;
    else if (event.key.toLowerCase() === "r") this.reset();
    else return;
    event.preventDefault();
    event.stopPropagation(); // The theme turns the page on an arrow key.
  }

  /** Take hold of the nearest body. @param {PointerEvent} event */
  grab({ offsetX, offsetY, pointerId }) {
    if (!this.episodes.length) return;
    const distances = this.outlines(this.episodes[0].x).map((points) =>
      Math.min(...points.map(([x, y]) => Math.hypot(x - offsetX, y - offsetY))),
    );
    const { body } = this.simulator.task.geoms[distances.indexOf(Math.min(...distances))];
    this.shove = { body, direction: [0, 0], until: Infinity, from: [offsetX, offsetY] };
    this.scene.setPointerCapture(pointerId);
  }

  /** @param {number} seconds */
  advance(seconds) {
    const { simulator, shove } = this;
    const { dt, horizon, scale, projection, shove: strength } = simulator.task;
    const sigma = (scale * this.ui.noise.valueAsNumber) / 100;
    const [right, up] = shove?.direction.map((share) => strength * share) ?? [0, 0];
    const push = shove && { body: shove.body, force: projection[0].map((a, i) => right * a + up * projection[1][i]) };
    for (this.clock += seconds; this.t < horizon && this.t * dt < this.clock; this.t++) {
      for (const [i, episode] of this.episodes.entries()) {
        episode.before = episode.x;
        if (episode.lost) continue;
        const u = simulator.control(this.gains, this.t, episode.x).map((entry) => entry + sigma * normal());
        const x = simulator.step(episode.x, u, i ? null : push);
        episode.lost = !x;
        if (x) episode.errors.push(simulator.error((episode.x = x)));
      }
    }
    if (shove && shove.until < performance.now()) this.shove = null;
    if (this.clock > horizon * dt + REST_SECONDS) this.reset();
  }

  /** From metres in the plane of the view to pixels. @param {number[]} point */
  pixel([x, y]) {
    const [left, bottom, right, top] = this.simulator.task.box;
    const { width, height } = this.size;
    const zoom = Math.min(width / (right - left), height / (top - bottom));
    return [width / 2 + zoom * (x - (left + right) / 2), height / 2 - zoom * (y - (bottom + top) / 2)];
  }

  /** @param {number[]} x */
  outlines(x) {
    return this.simulator.silhouettes(x).map((points) => hull(points).map((point) => this.pixel(point)));
  }

  draw() {
    const { simulator, ui, t, shove } = this;
    const { dt, horizon, marker, geoms } = simulator.task;
    const colour = LAWS[ui.law.value][1];
    const [main, ...cloud] = ui.cloud.checked ? this.episodes : this.episodes.slice(0, 1);
    // Long steps would look jerky, so poses are blended between them.
    const behind = Math.max(0, t - this.clock / dt);
    /** @param {number[]} before @param {number[]} x */
    const blend = (before, x) => x.map((entry, i) => entry + behind * (before[i] - entry));

    const scene = (this.size = blank(this.scene));
    if (marker) {
      const [x, y] = this.pixel(marker);
      scene.pen.fillText("✕ goal", x - 5, y + 4);
    }
    /** @param {number[]} x @param {string} paint @param {number} alpha */
    const body = (x, paint, alpha) => {
      const outlines = this.outlines(x);
      for (const outline of outlines) scene.trace(outline, paint, alpha, 1, true);
      return outlines;
    };
    for (const { before, x, lost } of cloud) if (!lost) body(blend(before, x), colour, 0.1);
    body(blend(simulator.states[Math.max(t - 1, 0)], simulator.states[t]), GREY, 0.5);
    const outlines = body(blend(main.before, main.x), colour, 0.9);
    if (shove) {
      const held = outlines[geoms.findIndex((geom) => geom.body === shove.body)];
      const [x, y] = [0, 1].map((axis) => held.reduce((sum, p) => sum + p[axis], 0) / held.length);
      scene.trace([[x, y], [x + 60 * shove.direction[0], y - 60 * shove.direction[1]]], "#e69f00", 1, 4);
    }

    const chart = blank(this.chart);
    const planned = simulator.states.map((x) => simulator.error(x));
    const most = 1.3 * Math.max(...planned);
    chart.pen.fillText(`Distance from the goal (0 to ${most.toPrecision(2)}) over ${horizon * dt} s`, 4, 13);
    /** @param {number[]} errors */
    const curve = (errors) => errors.map((e, s) => [(chart.width * s) / horizon, (chart.height - 2) * (1 - e / most)]);
    for (const { errors } of cloud) chart.trace(curve(errors), colour, 0.2, 1);
    chart.trace(curve(planned), GREY, 0.8);
    chart.trace(curve(main.errors), colour, 1, 2.5);

    const lost = this.episodes.filter((episode) => episode.lost).length;
    const outcome = main.lost ? "the simulator blew up" : `distance ${simulator.error(main.x).toFixed(3)}`;
    ui.status.value = `${(t * dt).toFixed(1)} s; ${outcome}${lost ? `; ${lost} of ${1 + CLOUD} diverged` : ""}`;
    ui.percent.value = `${ui.noise.value}%`;
    const label = this.playing ? "Pause" : "Play";
    if (ui.play.textContent !== label) ui.play.textContent = label;
  }
}

/** @param {HTMLElement} root */
export async function start(root) {
  const playground = new Playground(root, await Simulator.load(root.dataset.task ?? ""));
  await playground.choose();
  playground.scene.focus({ preventScroll: true });
  let last = performance.now();
  /** @param {number} now */
  const frame = (now) => {
    if (playground.visible && playground.episodes.length) {
      // After a stall, slow down rather than jump.
      if (playground.playing) playground.advance(Math.min(Math.max(now - last, 0) / 1000, 0.1));
      playground.draw();
    }
    last = now;
    requestAnimationFrame(frame);
  };
  requestAnimationFrame(frame);
}

// Draws the figures that d2c_lib.display writes into a page, with their controls and players.
// A classic script, not a module, so that the site also works when opened from a folder.
(() => {
  "use strict";

  /**
   * @typedef {{data: any[], layout: any, frames: any[]}} Plot
   * @typedef {{kind: string, label: string, texts: string[], index: number}} Control
   * @typedef {{controls: Control[], views: Plot[][]}} Spec
   */

  const HERE = /** @type {HTMLScriptElement} */ (document.currentScript).src;
  // The colours of d2c_lib/display/style.py that are too dim on a dark page, and the sky blue,
  // which must stay apart from the brightened blue.
  /** @type {Record<string, string>} */
  const ON_DARK = {
    "#22272e": "#dde2e8",
    "#0072b2": "#2f97e0",
    "#56b4e9": "#b0e0fa",
    "#b2182b": "#f2596b",
    "#5c3a10": "#d9c3a0",
    "#a6611a": "#c9853f",
  };
  const CLEAR = "rgba(0,0,0,0)";
  const CONFIG = { displayModeBar: false, typesetMath: false, scrollZoom: false };
  // Plotly's partial bundles, lightest first, and the kinds of trace that each can draw.
  const BUNDLES = {
    "plotly-basic": ["scatter", "bar"],
    "plotly-cartesian": ["scatter", "bar", "box", "contour", "heatmap", "histogram", "violin"],
    "plotly-gl3d": ["scatter", "scatter3d", "mesh3d", "surface"],
  };
  const isDark = () => document.documentElement.dataset.theme === "dark";
  /** @type {Record<string, Promise<any>>} */
  const loaded = {};
  /** @param {Spec} spec @param {number[]} indices of each control */
  const viewAt = ({ controls, views }, indices) =>
    views[controls.reduce((n, { texts }, i) => n * texts.length + indices[i], 0)];

  /**
   * @template {keyof HTMLElementTagNameMap} Tag
   * @param {Tag} tag @param {Element} parent @param {object} fields
   * @returns {HTMLElementTagNameMap[Tag]}
   */
  const add = (tag, parent, fields = {}) =>
    parent.appendChild(Object.assign(document.createElement(tag), fields));

  /** Read what `embed` in d2c_lib/display/page.py wrote. @param {string} text @returns {Promise<Spec>} */
  function unpack(text) {
    const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
    return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
  }

  /** The lightest bundle that can draw a view, or one that the page has already. @param {Plot[]} view */
  function loadPlotly(view) {
    const kinds = view.flatMap(({ data }) => data.map(({ type }) => type ?? "scatter"));
    const able = Object.entries(BUNDLES).filter(([, known]) => kinds.every((kind) => known.includes(kind)));
    const names = [...able.map(([name]) => name), "plotly"];
    const name = names.find((own) => own in loaded) ?? names[0];
    const src = new URL(`vendor/${name}.min.js`, HERE).href;
    return (loaded[name] ??= new Promise((resolve, onerror) => {
      add("script", document.head, { src, onerror, onload: () => resolve(/** @type {any} */ (window).Plotly) });
    }));
  }

  /** A copy for plotly to own, in the page's colours. @param {Plot} plot @returns {Plot} */
  function themed(plot) {
    const text = JSON.stringify(plot);
    const copy = JSON.parse(isDark() ? text.replace(/#[0-9a-f]{6}/g, (colour) => ON_DARK[colour] ?? colour) : text);
    Object.assign(copy.layout, { paper_bgcolor: CLEAR, plot_bgcolor: CLEAR });
    delete copy.layout.title; // The page's own heading wraps; plotly's does not.
    if (copy.frames.length) Object.assign(copy.layout, { sliders: [], updatemenus: [] });
    if (matchMedia("(pointer: coarse)").matches) copy.layout.dragmode = false; // Let it scroll.
    return copy;
  }

  /** Add a labelled input and return what reads its index.
   * @param {Control} control @param {Element} parent @param {() => void} changed */
  function addControl({ kind, label, texts, index }, parent, changed) {
    const box = add("label", parent, { className: `d2c-${kind}` });
    add("span", box, { textContent: label });
    if (kind === "toggle") {
      const tick = add("input", box, { type: "checkbox", checked: index > 0, oninput: changed });
      return () => Number(tick.checked);
    }
    if (kind === "choice") {
      const menu = add("select", box, { ariaLabel: label, oninput: changed });
      texts.forEach((text, i) => menu.add(new Option(text, text, false, i === index)));
      return () => menu.selectedIndex;
    }
    const max = String(texts.length - 1);
    const range = add("input", box, { type: "range", max, value: String(index), ariaLabel: label });
    const readout = add("output", box);
    const describe = () => (readout.value = range.ariaValueText = texts[range.valueAsNumber]);
    range.addEventListener("input", describe);
    range.addEventListener("input", changed);
    describe();
    return () => range.valueAsNumber;
  }

  class Figure {
    /** @param {HTMLElement} root @param {Spec} spec */
    constructor(root, spec) {
      this.root = root;
      this.spec = spec;
      /** @type {Plot[]} */
      this.plots = [];
      /** @type {any} */
      this.Plotly = null;
      this.stale = true;
      this.busy = this.visible = this.held = false;
      this.playing = !matchMedia("(prefers-reduced-motion: reduce)").matches;
      this.timer = 0;

      const bar = add("div", root, { className: "d2c-controls", hidden: !spec.controls.length });
      this.readers = spec.controls.map((control) => addControl(control, bar, () => this.redraw()));
      this.grid = add("div", root, { className: "d2c-panels", role: "img" });
      this.grid.ariaLabel = root.dataset.alt ?? "";
      this.player = add("div", root, { className: "d2c-player", hidden: true });
      this.button = add("button", this.player, { type: "button" });
      this.time = add("input", this.player, { type: "range", value: "0", ariaLabel: "Frame" });
      this.clock = add("output", this.player, { ariaLive: "off" });
      this.button.onclick = () => this.play(!this.playing);
      this.time.oninput = () => {
        this.play(false);
        this.update();
      };
      // A redraw would snap a 3D view back while it is being turned.
      this.grid.addEventListener("pointerdown", () => (this.held = true), true);
      for (const end of ["pointerup", "pointercancel"]) {
        addEventListener(end, () => (this.held = false), true);
      }
    }

    async start() {
      await this.update();
      let width = this.root.clientWidth;
      new ResizeObserver(() => {
        if (width !== this.root.clientWidth) this.redraw();
        width = this.root.clientWidth;
      }).observe(this.root);
      new MutationObserver(() => this.redraw()).observe(document.documentElement, {
        attributeFilter: ["data-theme"],
      });
      new IntersectionObserver((entries) => {
        this.visible = entries[entries.length - 1].isIntersecting;
        this.play(this.playing);
      }).observe(this.grid);
    }

    redraw() {
      this.stale = true;
      this.update();
    }

    /** Catch up with the inputs. What changes meanwhile is drawn once, afterwards. */
    async update() {
      if (this.busy) return;
      this.busy = true;
      this.root.dataset.state = "drawing";
      try {
        let shown;
        while (this.stale || shown !== this.time.value) {
          if (this.stale) await this.drawView();
          shown = this.time.value;
          await this.drawFrame();
        }
        this.root.dataset.state = "drawn";
      } catch (error) {
        fail(this.root, error);
      }
      this.busy = false;
    }

    async drawView() {
      this.stale = false;
      const view = viewAt(this.spec, this.readers.map((read) => read()));
      const Plotly = await loadPlotly(view);
      this.plots = view.map(themed);
      // One bundle cannot take over another's plots.
      while (this.grid.children.length > (Plotly === this.Plotly ? view.length : 0)) {
        this.Plotly.purge(this.grid.lastElementChild?.lastElementChild);
        this.grid.lastElementChild?.remove();
      }
      this.Plotly = Plotly;
      while (this.grid.children.length < view.length) {
        const panel = add("div", this.grid);
        add("p", panel, { className: "d2c-title" });
        add("div", panel, { className: "d2c-plot" });
      }
      for (const [i, { data, layout }] of this.plots.entries()) {
        const [title, area] = this.grid.children[i].children;
        title.textContent = view[i].layout.title?.text ?? "";
        // A legend that wraps adds to the height instead of squeezing the axes.
        const legend = () => Number(area.querySelector(".legend .bg")?.getAttribute("height") ?? 0);
        const [height, before] = [layout.height, legend()];
        Object.assign(layout, { width: area.clientWidth || 600, height: height + before });
        const eye = layout.scene?.camera?.eye; // Step back until a 3D view fits a narrow page.
        for (const axis in eye) eye[axis] *= Math.max(1, (1.75 * height) / layout.width);
        await Plotly.react(area, data, layout, CONFIG);
        if (legend() !== before) await Plotly.relayout(area, { height: height + legend() });
      }
      const frames = Math.max(...this.plots.map((plot) => plot.frames.length));
      this.player.hidden = frames === 0;
      this.time.max = String(Math.max(frames - 1, 0));
      this.play(this.playing);
    }

    async drawFrame() {
      const index = this.time.valueAsNumber;
      const drawing = this.plots.map(({ frames, layout }, i) => {
        if (!frames.length) return undefined;
        const { name, ...frame } = frames[Math.min(index, frames.length - 1)];
        this.clock.value = this.time.ariaValueText = name;
        return this.Plotly.animate(this.grid.children[i].lastElementChild, frame, {
          frame: { duration: 0, redraw: layout.meta?.timing?.frame.redraw ?? true },
          transition: { duration: 0 },
        });
      });
      await Promise.all(drawing);
    }

    /** @param {boolean} playing */
    play(playing) {
      this.playing = playing;
      this.button.textContent = playing ? "Pause" : "Play";
      clearInterval(this.timer);
      const animated = this.plots.find((plot) => plot.frames.length);
      if (!playing || !this.visible || !animated) return;
      const period = animated.layout.meta?.timing?.frame.duration ?? 100;
      const last = Number(this.time.max);
      const cycle = last + Math.ceil(1200 / period); // Rest on the last frame.
      let position = this.time.valueAsNumber % last;
      this.timer = setInterval(() => {
        if (this.held) return;
        position = (position + 1) % cycle;
        if (position > last) return;
        this.time.valueAsNumber = position;
        this.update();
      }, period);
    }
  }

  /** @param {HTMLElement} root @param {unknown} error */
  function fail(root, error) {
    root.dataset.state = "failed";
    root.replaceChildren(`This figure could not be drawn. It shows: ${root.dataset.alt}`);
    console.error(error);
  }

  async function main() {
    /** @type {HTMLElement[]} */
    const roots = Array.from(document.querySelectorAll(".d2c-figure"));
    if (!roots.length) return;
    const specs = roots.map((root) => unpack(root.querySelector("script")?.textContent ?? ""));
    // One bundle draws all that the page opens with.
    const opening = (await Promise.allSettled(specs)).flatMap((result) =>
      result.status === "fulfilled" ? viewAt(result.value, result.value.controls.map(({ index }) => index)) : [],
    );
    await loadPlotly(opening).catch(() => {}); // Each figure reports the failure.
    for (const [i, root] of roots.entries()) {
      try {
        const spec = await specs[i];
        root.replaceChildren();
        await new Figure(root, spec).start();
      } catch (error) {
        fail(root, error);
      }
    }
    // The figures have pushed down whatever a link pointed at.
    document.querySelector(":target")?.scrollIntoView({ behavior: "instant" });
  }

  main();
})();

// Offers each playground behind a button, so that MuJoCo loads only when it is wanted.
// A classic script, so that it can explain itself where modules do not load.
(() => {
  "use strict";
  const HERE = /** @type {HTMLScriptElement} */ (document.currentScript).src;
  /** @type {NodeListOf<HTMLElement>} */
  const roots = document.querySelectorAll(".d2c-playground");
  for (const root of roots) {
    const button = Object.assign(document.createElement("button"), {
      type: "button",
      className: "d2c-start",
      textContent: "▶ Run the simulator in this page",
    });
    const note = Object.assign(document.createElement("p"), {
      role: "status",
      textContent: "It loads MuJoCo, about 6 MB. Then shove the body, and watch it recover.",
    });
    root.replaceChildren(button, note);
    button.onclick = async () => {
      button.disabled = true;
      note.textContent = "Loading MuJoCo…";
      try {
        const { start } = await import(new URL("playground.js", HERE).href);
        await start(root);
      } catch (error) {
        root.replaceChildren(button, note);
        button.disabled = false;
        note.textContent =
          location.protocol === "file:"
            ? "The simulator could not load from a folder. Serve the book with “make serve”."
            : `The simulator could not load: ${error}`;
      }
    };
  }
})();

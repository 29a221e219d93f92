// Fits each table to a phone. One that holds sentences becomes a card for each row. One of numbers
// keeps its columns, and scrolls, since numbers are read by comparing them.
(() => {
  "use strict";
  const SHORT = 12; // characters: such an entry is never broken across lines
  const SENTENCE = 40;
  /** @type {NodeListOf<HTMLTableElement>} */
  const tables = document.querySelectorAll("article .d2c-table > table, article table.table");
  for (const table of tables) {
    const text = (/** @type {HTMLElement} */ cell) => cell.textContent.trim();
    const labels = Array.from(table.tHead?.rows[0]?.cells ?? [], text);
    const cells = Array.from(table.querySelectorAll("td"));
    for (const cell of cells) {
      cell.classList.toggle("d2c-short", text(cell).length <= SHORT);
      if (labels.length > 2 && cell.cellIndex && text(cell) && labels[cell.cellIndex]) cell.dataset.label = labels[cell.cellIndex];
    }
    const room = labels.length > 2 ? SENTENCE : 2 * SENTENCE;
    table.classList.toggle("d2c-cards", cells.some((cell) => text(cell).length > room));
  }
})();

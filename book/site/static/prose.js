// Sets the numbers and formulas of the prose as a printed book would.
(() => {
  "use strict";
  const EXPONENT = /\b(\d(?:\.\d+)?)e([+-]\d+)\b/g; // as Python writes it
  const RAISED = Object.fromEntries(Array.from("-0123456789", (sign, i) => [sign, "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"[i]]));
  const TRAILER = /^(?:[.,;:)?]+| (?:s|ms|m|cm|mm|N)\b[.,;:)?]*)/; // punctuation, or a unit

  for (const element of document.querySelectorAll("article span.output.text_plain, article .d2c-table td")) {
    const text = element.firstChild;
    if (!(text instanceof Text)) continue;
    text.data = text.data.replace(EXPONENT, (_, digits, power) => {
      const raised = Array.from(String(Number(power)), (sign) => RAISED[sign]).join("");
      return `${digits === "1" ? "" : `${digits}×`}10${raised}`;
    });
  }

  // A line may not break between a formula or a computed number and what trails it.
  for (const element of document.querySelectorAll("article span.math, article span.output.text_plain")) {
    const next = element.nextSibling;
    if (!(next instanceof Text) || !(element.matches(".math") || /^\S+$/.test(element.textContent))) continue;
    const trailer = next.data.match(TRAILER)?.[0];
    if (!trailer) continue;
    next.splitText(trailer.length);
    const whole = Object.assign(document.createElement("span"), { className: "d2c-short" });
    element.before(whole);
    whole.append(element, next);
  }
})();

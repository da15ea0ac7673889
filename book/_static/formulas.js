// Tell book.css how many ems wide each displayed formula is, so that on paper it shrinks to fit.
async function measureFormulas() {
  await window.MathJax?.startup?.promise;
  await document.fonts.ready;
  for (const formula of document.querySelectorAll("div.math mjx-container > mjx-math")) {
    const ems = formula.getBoundingClientRect().width / parseFloat(getComputedStyle(formula).fontSize);
    if (ems) formula.style.setProperty("--ems", ems);
  }
}

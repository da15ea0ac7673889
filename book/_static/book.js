const SCROLLING = `div.math mjx-container[display], .text_html, .pst-scrollable-table-container, .hji-columns`;
const SLACK = 2; // Pixels by which rounding can make content seem too wide.

// A figure is shown whole, however narrow the screen. A tap or Enter opens it large, to be scrolled.
function enlarge(figure) {
  const dialog = document.createElement("dialog");
  dialog.className = "hji-enlarged";
  const close = Object.assign(document.createElement("button"), { textContent: "Close" });
  dialog.append(close, Object.assign(new Image(), { src: figure.src, alt: figure.alt }));
  dialog.addEventListener("click", () => dialog.close());
  // It takes a step in the history, so that Back closes it and stays in the chapter.
  history.pushState({ enlarged: true }, "");
  addEventListener("popstate", () => dialog.close(), { once: true });
  dialog.addEventListener("close", () => {
    dialog.remove();
    if (history.state?.enlarged) history.back();
  });
  document.body.append(dialog);
  dialog.showModal();
}

// Printed text wraps, except for runs of lines that line up in columns.
function keepColumns(output) {
  const parts = output.textContent.split(/((?:^.*\S {2,}\S.*\n){2,})/m);
  const columns = (textContent) =>
    Object.assign(document.createElement("div"), { className: "hji-columns", textContent });
  if (parts.length > 1) output.replaceChildren(...parts.map((text, i) => (i % 2 ? columns(text) : text)));
}

// Mark a box for as long as its content goes on beyond it, and let the keyboard reach it then.
function watchOverflow(box) {
  const update = () => {
    const beyond = box.scrollWidth - box.clientWidth;
    box.classList.toggle("hji-scrolls", beyond > SLACK);
    box.classList.toggle("hji-more-left", box.scrollLeft > SLACK);
    box.classList.toggle("hji-more-right", beyond - box.scrollLeft > SLACK);
    if (beyond > SLACK) box.tabIndex = 0;
    else box.removeAttribute("tabindex");
  };
  new ResizeObserver(() => requestAnimationFrame(update)).observe(box);
  box.addEventListener("scroll", update);
}

addEventListener("load", async () => {
  await measureFormulas();
  document.querySelectorAll(`.bd-article :is(${SCROLLING})`).forEach(watchOverflow);
});

document.addEventListener("DOMContentLoaded", () => {
  document.querySelectorAll(".cell_output :is(.stream, .text_plain) pre").forEach(keepColumns);
  for (const figure of document.querySelectorAll(".bd-article img:not(a img)")) {
    figure.tabIndex = 0;
    const cue = { className: "hji-tap", textContent: "Tap the figure to enlarge it", ariaHidden: "true" };
    figure.after(Object.assign(document.createElement("div"), cue));
    figure.addEventListener("click", () => enlarge(figure));
    figure.addEventListener("keydown", (event) => {
      if (event.key !== "Enter") return;
      event.preventDefault(); // Or the same key would press Close.
      enlarge(figure);
    });
  }
  // After Back, a browser would put the thumb where it was, and leave the figure at its first frame.
  for (const thumb of document.querySelectorAll(".hji-slider input")) thumb.autocomplete = "off";
});

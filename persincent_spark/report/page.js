// Draws the figures and works the slider. Every figure and every word comes ready from Python,
// and enters the page through textContent alone.
(() => {
  "use strict";
  const PRINT_WIDTH = 680; // as in page.css
  const byId = (id) => document.getElementById(id);
  const { figures, slider } = JSON.parse(byId("data").textContent);
  const input = byId("slider");
  let printing = false;

  function draw(name) {
    const { data, layout } = structuredClone(figures[name]);
    const width = printing ? PRINT_WIDTH : byId(name).clientWidth;
    if (width < 480) {
      layout.font.size = 11;
      for (const note of layout.annotations ?? []) if (note.font) note.font.size -= 2;
    }
    // With dragging off, a finger on a figure scrolls the page.
    const fitted = { ...layout, width, dragmode: false };
    return Plotly.react(name, data, fitted, { displayModeBar: false });
  }
  const drawAll = () => Promise.all(Object.keys(figures).map(draw));

  function show(headline) {
    const exploring = headline !== slider.run;
    byId("sentence").textContent = headline.sentence;
    byId("budget").textContent = headline.budget;
    input.setAttribute("aria-valuetext", headline.budget);
    for (const [key, tile] of Object.entries(headline.tiles)) {
      const figure = byId(key).querySelector("data");
      figure.value = tile.value ?? "";
      figure.textContent = tile.text;
      byId(key).querySelector(".unit").textContent = tile.unit;
      byId(key).querySelector(".note").textContent = tile.note;
    }
    document.body.classList.toggle("exploring", exploring);
    byId("what-if").hidden = byId("reset").disabled = !exploring;
    figures.curve.data = figures.curve.data.filter((trace) => trace.name !== "What if");
    if (exploring) {
      const marker = { color: "#1C2733", size: 11, symbol: "diamond" };
      const where = { x: [headline.x], y: [headline.y], cliponaxis: false };
      figures.curve.data.push({ name: "What if", mode: "markers", marker, ...where });
    }
    draw("curve");
  }

  function reset() {
    if (!input) return;
    input.value = slider.start;
    show(slider.run);
  }

  if (input) {
    input.setAttribute("aria-valuetext", slider.run.budget);
    input.addEventListener("input", () => {
      const stop = slider.stops[input.valueAsNumber];
      show(slider.is_on_curve && stop === slider.stops[slider.start] ? slider.run : stop);
    });
    byId("reset").addEventListener("click", reset);
  }

  let width = document.body.clientWidth;
  addEventListener("resize", () => {
    if (width !== document.body.clientWidth) drawAll();
    width = document.body.clientWidth;
  });
  // A printout must agree with itself, so it always shows the run.
  addEventListener("beforeprint", () => {
    printing = true;
    reset();
    drawAll();
  });
  addEventListener("afterprint", () => {
    printing = false;
    drawAll();
  });
  drawAll().then(() => document.body.classList.add("drawn"));
})();

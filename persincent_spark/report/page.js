// Draws the figures, and answers other budgets and targets from the curve's points.
// Users' text enters the page through textContent alone.
(() => {
  "use strict";
  const PRINT_WIDTH = 680; // as in page.css
  const byId = (id) => document.getElementById(id);
  const { figures, explorer } = JSON.parse(byId("data").textContent);
  let printing = false;

  // A label that would print over an earlier one is left to its point's hover text.
  function thinLabels(plot) {
    const kept = [];
    const meet = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
    for (const label of plot.querySelectorAll(".textpoint")) {
      label.style.display = "";
      const box = label.getBoundingClientRect();
      if (kept.some((other) => meet(box, other))) label.style.display = "none";
      else kept.push(box);
    }
  }

  async function draw(name, figure = figures[name]) {
    const { data, layout } = structuredClone(figure);
    const plot = byId(name);
    const width = printing ? PRINT_WIDTH : plot.clientWidth;
    if (width < 480) {
      layout.font.size = 11;
      for (const note of layout.annotations ?? []) if (note.font) note.font.size -= 2;
    }
    plot.closest("figure").querySelector(".scrolls").hidden = printing || width <= plot.parentNode.clientWidth;
    // With dragging off, a finger on a figure scrolls the page.
    await Plotly.react(plot, data, { ...layout, width, dragmode: false }, { displayModeBar: false });
    thinLabels(plot);
  }
  const drawAll = () => Promise.all(Object.keys(figures).map((name) => draw(name)));

  // As `readable` and `Unit.text` in units.py.
  function readable(value) {
    const size = Math.abs(value);
    if (size && (size < 1e-6 || size >= 1e15)) return value.toPrecision(4);
    const digits = size >= 1 || !size ? 2 : 3 - Math.floor(Math.log10(size));
    const text = size.toLocaleString("en-US", { minimumFractionDigits: digits, maximumFractionDigits: digits });
    return (value < 0 ? "-" : "") + text.replace(/\.0+$|(\.\d\d\d*?)0+$/, "$1");
  }
  function text(unit, value) {
    const shown = unit.sign + readable(Math.abs(value) / unit.size);
    return `${value < 0 ? "-" : ""}${shown} ${unit.suffix ?? ""}`.trimEnd();
  }

  // The answer between point `at` and the next. It is exact if they are one step apart.
  function between(at, column, value, isTarget) {
    const { points } = explorer;
    const isLast = at + 1 === points.step.length;
    const exact = isLast || points.step[at + 1] === points.step[at] + 1;
    const share = exact ? Number(isTarget && !isLast) : (value - points[column][at]) / (points[column][at + 1] - points[column][at]);
    const of = (name) => (share === 1 ? points[name][at + 1] : points[name][at] + (share && share * (points[name][at + 1] - points[name][at])));
    const people = exact ? of("people") : Math.round(of("people"));
    const about = !exact && share > 0 && share < 1;
    return { spent: of("spent"), gain: of("gain"), people, about, isAll: isLast };
  }

  function atBudget(budget) {
    const { points, end, money } = explorer;
    if (end !== null && budget > end) return `This run keeps the curve only up to ${text(money, end)}.`;
    const at = Math.max(points.spent.findLastIndex((spent) => spent <= budget), 0);
    return { ...between(at, "spent", budget, false), budget };
  }

  function atTarget(target) {
    const { points, end, money, gain } = explorer;
    const at = points.gain.findLastIndex((gained) => gained < target * (1 - 1e-14));
    const found = at < 0 ? between(0, "gain", points.gain[0], false) : between(at, "gain", target, true);
    if (end !== null && (found.spent > end || at + 1 === points.gain.length))
      return `That needs more than ${text(money, end)}, which is as far as this run keeps the curve.`;
    if (at + 1 === points.gain.length)
      return `No budget reaches ${text(gain, target)}: the most is ${text(gain, found.gain)}, for ${text(money, found.spent)}.`;
    return found.spent > 0 ? { ...found, budget: found.spent } : atBudget(0);
  }

  function sentence({ budget, spent, gain, people, about }) {
    const { money, words } = explorer;
    const near = about ? "about " : "";
    const count = `${readable(people >= 100 ? Math.round(people) : people)} ${people === 1 ? words.person : words.people}`;
    const result = `${gain < 0 ? "loses" : words.verb} ${near}${text(explorer.gain, Math.abs(gain))}, ${words.how} ${near}${count}`;
    const cost = spent < 0 ? `saves ${text(money, -spent)} and ` : `spends ${text(money, spent)} and `;
    const same = text(money, spent) === text(money, budget);
    return `A budget of ${same ? near : ""}${text(money, budget)} ${same ? "" : cost}${result}.`;
  }

  function curveWith(answer) {
    const figure = structuredClone(figures.curve);
    const { points, gain, end } = explorer;
    if (answer.budget > figure.layout.xaxis.range[1]) {
      const top = Math.min(1.15 * answer.budget, end ?? Infinity);
      const inside = points.spent.map((_, at) => at).filter((at) => points.spent[at] > 0 && points.spent[at] < top);
      const [first, last] = [atBudget(0), atBudget(top)];
      figure.data[0].x = [0, ...inside.map((at) => points.spent[at]), top];
      figure.data[0].y = [first.gain, ...inside.map((at) => points.gain[at]), last.gain].map((y) => y / gain.size);
      figure.data[0].line.shape = "hv";
      figure.layout.xaxis.range = [0, top];
    }
    const marker = { color: "#1C2733", size: 11, symbol: "diamond" };
    const where = { x: [answer.budget], y: [answer.gain / gain.size], cliponaxis: false };
    figure.data.push({ name: "What if", mode: "markers", marker, hovertemplate: figure.data[0].hovertemplate, ...where });
    return figure;
  }

  // `answer` is the plan's own, another point of the curve, or a message. `typed` keeps its text.
  function show(answer, typed) {
    const { own, stops } = explorer;
    const isOwn = answer === own;
    const isMessage = typeof answer === "string";
    byId("if-sentence").textContent = isMessage ? answer : isOwn ? byId("sentence").textContent : sentence(answer);
    byId("if-note").textContent = isOwn ? own.note : isMessage ? "" : explorer.note;
    for (const name of ["spent", "gain", "people"]) byId("what-if").dataset[name] = isMessage ? "" : answer[name];
    byId("what-if").classList.toggle("exploring", !isOwn);
    byId("reset").disabled = isOwn;
    const fields = isMessage ? {} : { budget: answer.budget, target: answer.gain / explorer.gain.size };
    for (const name of ["budget", "target"]) if (name !== typed) byId(name).value = name in fields ? readable(fields[name]) : "";
    if (!isMessage) {
      if (typed !== "slider") byId("slider").value = isOwn ? explorer.start : stops.findLastIndex((stop) => stop <= answer.budget);
      byId("slider").setAttribute("aria-valuetext", text(explorer.money, answer.budget));
    }
    return draw("curve", isOwn || isMessage ? figures.curve : curveWith(answer));
  }

  // 1,234 is a thousand, as the page writes it. 1,5 is not guessed at.
  function typedIn(name) {
    const written = byId(name).value.replace(/\s/g, "");
    const isNumber = /^(\d{1,3}(,\d{3})+|\d*)(\.\d*)?(e[-+]?\d+)?$/i.test(written) && /^\.?\d/.test(written);
    const value = Number(written.replaceAll(",", ""));
    if (!isNumber || !Number.isFinite(value)) return "Type a number such as 2500 or 2,500.50.";
    if (name === "target") return atTarget(value * explorer.gain.size);
    return value === explorer.own.budget ? explorer.own : atBudget(value);
  }

  if (explorer) {
    byId("controls").addEventListener("submit", (event) => event.preventDefault());
    for (const name of ["budget", "target"]) byId(name).addEventListener("input", () => show(typedIn(name), name));
    byId("slider").addEventListener("input", ({ target: { valueAsNumber: at } }) =>
      show(at === explorer.start ? explorer.own : atBudget(explorer.stops[at]), "slider"));
    byId("reset").addEventListener("click", () => show(explorer.own));
  }
  const reset = () => Promise.all([drawAll(), explorer && show(explorer.own)]);

  let width = document.body.clientWidth;
  addEventListener("resize", () => {
    if (width !== document.body.clientWidth && !printing) reset();
    width = document.body.clientWidth;
  });
  // A printout must agree with itself, so it always shows the plan, and all of each table.
  for (const event of ["beforeprint", "afterprint"])
    addEventListener(event, () => {
      printing = event === "beforeprint";
      for (const folded of document.querySelectorAll("details")) folded.open = printing;
      reset();
    });
  reset().then(() => document.body.classList.add("drawn"));
})();

// Draws the figures, and answers other budgets and targets from the curve's points.
// Users' text enters the page through textContent alone.
(() => {
  "use strict";
  const PRINT_WIDTH = 680; // as in page.css
  const SAME = 1e-14; // of a target: the error of changing its unit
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

  // As `readable`, and `Unit.text`, `up` and `down`, in units.py.
  const hasExponent = (size) => size && (size < 1e-6 || size >= 1e15);
  const decimals = (size) => (!size || (size >= 1 && size < 1e15) ? 2 : 3 - Math.floor(Math.log10(size)));
  function readable(value) {
    const size = Math.abs(value);
    if (hasExponent(size)) return value.toPrecision(4);
    const digits = decimals(size);
    const text = size.toLocaleString("en-US", { minimumFractionDigits: digits, maximumFractionDigits: digits });
    return (value < 0 ? "-" : "") + text.replace(/\.0+$|(\.\d\d\d*?)0+$/, "$1");
  }
  function text(unit, value) {
    const shown = unit.sign + readable(Math.abs(value) / unit.size);
    return `${value < 0 ? "-" : ""}${shown} ${unit.suffix ?? ""}`.trimEnd();
  }
  function up(unit, value) {
    const scaled = value / unit.size;
    const places = decimals(Math.abs(scaled));
    const nearest = Math.round(scaled * 10 ** places);
    const written = (digits) => Number(`${digits}e${-places}`);
    return unit.size * written(written(nearest) < scaled ? nearest + 1 : nearest);
  }
  const down = (unit, value) => -up(unit, -value);

  // Money is rounded up and a gain down, so that each holds when it is typed back.
  const costText = (money) => text(explorer.money, up(explorer.money, money));
  const gainText = (gain) => text(explorer.gain, down(explorer.gain, gain));
  const endText = () => text(explorer.money, down(explorer.money, explorer.end));

  // The curve knows no limits, so every claim that is read off it says so first.
  const claim = (said) => (explorer.isLimited ? `Without the limits, ${said}` : said[0].toUpperCase() + said.slice(1));

  // Every answer is a true point of the curve. Far out, the page holds only some of them.
  function point(at) {
    const { spent, gain, people } = explorer.points;
    return { spent: spent[at], gain: gain[at], people: people[at], note: explorer.note };
  }
  const needs = explorer?.points.needs ?? explorer?.points.spent; // the budget that buys each point
  const skipsAfter = (at) => explorer.points.step[at + 1] > explorer.points.step[at] + 1;

  function atBudget(budget) {
    const { points, end } = explorer;
    if (end !== null && budget > end) return `This run keeps the curve only up to ${endText()}.`;
    const at = needs.findLastIndex((needed) => needed <= budget);
    if (at < 0) return `The random offers alone need ${costText(needs[0])}.`;
    const found = { ...point(at), budget };
    if (skipsAfter(at) && budget > up(explorer.money, needs[at])) {
      const more = text(explorer.gain, up(explorer.gain, Math.abs(points.gain[at + 1] - found.gain)));
      found.note += ` It is the nearest point that this page holds: the rest of the budget may add up to ${more}.`;
    }
    return found;
  }

  function atTarget(target) {
    const { points, end, gain, words } = explorer;
    const at = points.gain.findIndex((gained) => gained >= target * (1 - SAME));
    if (end !== null && (at < 0 || needs[at] > end))
      return claim(`that needs more than ${endText()}, which is as far as this run keeps the curve.`);
    if (at < 0) {
      const most = points.gain.lastIndexOf(points.gain.reduce((a, b) => Math.max(a, b)));
      return claim(`no budget ${words.reaches} ${text(gain, up(gain, target))}: the most is ${gainText(points.gain[most])}, for ${costText(needs[most])}.`);
    }
    if (needs[at] <= 0) return atBudget(0);
    const found = { ...point(at), budget: needs[at] };
    if (skipsAfter(at - 1))
      found.note += ` It is the nearest point that this page holds: up to ${costText(needs[at] - needs[at - 1])} less may do.`;
    return found;
  }

  const ownNeed = () => (explorer.points.needs ? explorer.own.budget : explorer.own.spent);

  // A plan need not lie on the curve. It answers its own figures, and what it does better.
  function forBudget(budget) {
    const { own, money, isLimited } = explorer;
    const ownFigures = [own.budget, up(money, own.budget)];
    if (isLimited) ownFigures.push(up(money, own.spent));
    if (ownFigures.includes(budget)) return own;
    const found = atBudget(budget);
    if (isLimited || typeof found === "string" || ownNeed() > budget || own.gain <= found.gain) return found;
    return { ...own, budget, note: "The plan itself fits this budget, and gains more than the quick method does with it." };
  }
  function forTarget(target) {
    const { own, gain, isLimited } = explorer;
    if (isLimited && target === down(gain, own.gain)) return own;
    const found = atTarget(target);
    const reaches = own.gain >= target * (1 - SAME);
    return reaches && (typeof found === "string" || Math.max(ownNeed(), 0) < found.budget) ? own : found;
  }

  function sentence({ budget, spent, gain, people }) {
    const { money, words } = explorer;
    const count = `${readable(people >= 100 ? Math.round(people) : people)} ${people === 1 ? words.person : words.people}`;
    const size = text(explorer.gain, Math.abs(down(explorer.gain, gain)));
    const result = `${gain < 0 ? words.loses : words.gains} ${size}, ${words.how} ${count}`;
    let cost = spent < 0 ? `saves ${text(money, -up(money, spent))} and ` : `spends ${costText(spent)} and `;
    if (costText(spent) === costText(budget)) cost = "";
    return claim(`a budget of ${costText(budget)} ${cost}${result}.`);
  }

  function curveWith(answer) {
    const figure = structuredClone(figures.curve);
    const { points, money, gain, end } = explorer;
    const placed = (budgets, gains) => ({
      x: budgets,
      y: gains.map((y) => y / gain.size),
      customdata: budgets.map((x, at) => [readable(up(money, x)), readable(down(gain, gains[at]) / gain.size)]),
    });
    if (answer.budget > figure.layout.xaxis.range[1]) {
      const top = Math.min(1.15 * answer.budget, end ?? Infinity);
      const inside = needs.map((_, at) => at).filter((at) => needs[at] > 0 && needs[at] < top);
      const least = Math.max(needs[0], 0);
      const [first, last] = [atBudget(least), atBudget(top)];
      const budgets = [least, ...inside.map((at) => needs[at]), top];
      Object.assign(figure.data[0], placed(budgets, [first.gain, ...inside.map((at) => points.gain[at]), last.gain]));
      figure.data[0].line.shape = "hv";
      figure.layout.xaxis.range = [0, top];
    }
    const marker = { color: "#1C2733", size: 11, symbol: "diamond" };
    const where = { ...placed([answer.budget], [answer.gain]), cliponaxis: false };
    figure.data.push({ name: "What if", mode: "markers", marker, hovertemplate: figure.data[0].hovertemplate, ...where });
    return figure;
  }

  // `answer` is the plan's own, another point of the curve, or a message. `typed` keeps its text.
  function show(answer, typed) {
    const { own, stops, money, gain } = explorer;
    const isOwn = answer === own;
    const isMessage = typeof answer === "string";
    byId("if-sentence").textContent = isMessage ? answer : isOwn ? byId("sentence").textContent : sentence(answer);
    byId("if-note").textContent = isMessage ? "" : answer.note;
    for (const name of ["spent", "gain", "people"]) byId("what-if").dataset[name] = isMessage ? "" : answer[name];
    byId("what-if").classList.toggle("exploring", !isOwn);
    byId("reset").disabled = isOwn;
    const fields = isMessage ? {} : { budget: up(money, answer.budget), target: down(gain, answer.gain) / gain.size };
    for (const name of ["budget", "target"]) if (name !== typed) byId(name).value = name in fields ? readable(fields[name]) : "";
    if (!isMessage) {
      if (typed !== "slider") byId("slider").value = isOwn ? explorer.start : stops.findLastIndex((stop) => stop <= answer.budget);
      byId("slider").setAttribute("aria-valuetext", costText(answer.budget));
    }
    return draw("curve", isOwn || isMessage ? figures.curve : curveWith(answer));
  }

  // 1,234 is a thousand, as the page writes it. 1,5 is not guessed at.
  function typedIn(name) {
    const written = byId(name).value.replace(/\s/g, "");
    const isNumber = /^(\d{1,3}(,\d{3})+|\d*)(\.\d*)?(e[-+]?\d+)?$/i.test(written) && /^\.?\d/.test(written);
    const value = Number(written.replaceAll(",", ""));
    if (!isNumber || !Number.isFinite(value)) return "Type a number such as 2500 or 2,500.50.";
    return name === "target" ? forTarget(value * explorer.gain.size) : forBudget(value);
  }

  if (explorer) {
    byId("controls").addEventListener("submit", (event) => event.preventDefault());
    for (const name of ["budget", "target"]) byId(name).addEventListener("input", () => show(typedIn(name), name));
    byId("slider").addEventListener("input", ({ target: { valueAsNumber: at } }) =>
      show(at === explorer.start ? explorer.own : forBudget(explorer.stops[at]), "slider"));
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

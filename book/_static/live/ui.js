// What the live figures share: controls and axes.

/** @typedef {{label: string, from: number, to: number, ticks?: number[], log?: boolean}} Axis */

const liveUi = (() => {
  /** @template {Element} E @param {E} node @param {object} attributes @param {(Node | string)[]} children */
  function fill(node, attributes, children) {
    for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
    node.append(...children);
    return node;
  }

  /** @template {keyof HTMLElementTagNameMap} T @param {T} tag @param {...(Node | string)} children */
  const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

  /** @param {string} tag @param {...(Node | string)} children */
  const svg = (tag, attributes = {}, ...children) =>
    fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

  /** @param {number} value */
  const number = (value, digits = 3) =>
    value.toLocaleString("en", Number.isInteger(value) ? {} : { maximumSignificantDigits: digits }).replace("-", "−");

  /** A slider that stops at each of `stops`, and at the build's own `value`, where it begins.
   * @param {string} label @param {number[]} stops @param {number} value @param {() => void} changed */
  function slider(label, stops, value, changed) {
    const values = [...new Set([...stops, value])].sort((a, b) => a - b);
    const input = html("input", { type: "range", max: values.length - 1, "aria-label": label });
    const shown = html("b");
    const control = {
      node: html("label", {}, html("span", {}, `${label} `, shown), input),
      value,
      /** Move to the nearest stop. @param {number} wanted */
      set(wanted) {
        control.value = values.reduce((a, b) => (Math.abs(b - wanted) < Math.abs(a - wanted) ? b : a));
        input.valueAsNumber = values.indexOf(control.value);
        input.ariaValueText = shown.textContent = number(control.value);
      },
    };
    control.set(value);
    input.addEventListener("input", () => {
      control.set(values[input.valueAsNumber]);
      changed();
    });
    return control;
  }

  /** @param {string} label @param {() => void} pressed */
  function button(label, pressed, kind = "") {
    const node = html("button", { type: "button", class: kind }, label);
    node.addEventListener("click", pressed);
    return node;
  }

  /** `count` multiples of 1 / `per`, from the `first`. @param {number} count @param {number} per */
  const steps = (count, per, first = 1) => Array.from({ length: count }, (_, i) => (i + first) / per);

  /** 1, 2, 5, 10 and so on, within limits. @param {number} from @param {number} to */
  const ladder = (from, to) =>
    steps(10, 1, 0)
      .flatMap((power) => [1, 2, 5].map((digit) => digit * 10 ** power))
      .filter((value) => from <= value && value <= to);

  /** @param {Axis} axis */
  function ticksOf({ from, to, ticks }) {
    const rough = (to - from) / 6;
    const unit = 10 ** Math.floor(Math.log10(rough));
    const step = unit * ([1, 2, 5].find((digit) => digit * unit >= rough) ?? 10);
    return ticks ?? steps(8, 1 / step, Math.ceil(from / step)).filter((tick) => tick <= to + step / 1e6);
  }

  /** A picture that is drawn in pixels, so that its text is the same size on any screen.
   * @param {string} description @param {number} height @param {() => void} draw */
  function picture(description, height, draw) {
    const node = svg("svg", { role: "img", "aria-label": description, height });
    new ResizeObserver(() => node.clientWidth && draw()).observe(node);
    return node;
  }

  /** Clear a picture and draw its axes. What is added to `area` is clipped to them.
   * @param {SVGElement} node @param {Axis} across @param {Axis} up */
  function chart(node, across, up) {
    const [left, right, top, bottom] = [46, node.clientWidth - 16, 8, node.clientHeight - 40];
    /** @param {Axis} axis @param {number} start @param {number} end @returns {(value: number) => number} */
    const scale = ({ from, to, log }, start, end) => {
      const f = log ? Math.log : Number;
      return (value) => start + ((end - start) * (f(value) - f(from))) / (f(to) - f(from));
    };
    const [x, y] = [scale(across, left, right), scale(up, bottom, top)];
    const box = { x: left, y: top, width: Math.max(right - left, 0), height: Math.max(bottom - top, 0) };
    const area = svg("svg", { ...box, viewBox: Object.values(box).join(" ") });
    node.replaceChildren(
      ...ticksOf(across).flatMap((tick) => [
        line([x(tick), top], [x(tick), bottom]),
        text(x(tick), bottom + 16, number(tick)),
      ]),
      ...ticksOf(up).flatMap((tick) => [
        line([left, y(tick)], [right, y(tick)]),
        text(left - 5, y(tick) + 4, number(tick, 4), "end"),
      ]),
      text((left + right) / 2, bottom + 34, across.label),
      svg("g", { transform: "rotate(-90)" }, text(-(top + bottom) / 2, 11, up.label)),
      area,
    );
    return { x, y, area };
  }

  /** @param {number[][]} points @param {string} style */
  const path = (points, style) =>
    svg("polyline", { points: points.map((point) => point.map((v) => v.toFixed(1))).join(" "), class: style });
  /** @param {number[]} from @param {number[]} to */
  const line = (from, to, style = "grid") => path([from, to], style);
  /** @param {number} x @param {number} y @param {string} words */
  const text = (x, y, words, style = "") => svg("text", { x, y, class: style }, words);
  /** A legend's entry. @param {string} label @param {string} style */
  const key = (label, style) =>
    html("span", {}, svg("svg", { "aria-hidden": true }, line([0, 5], [24, 5], style)), label);
  const status = () => html("p", { role: "status" });
  const prefersStill = () => matchMedia("(prefers-reduced-motion: reduce)").matches;

  return {
    ...{ html, svg, number, slider, button, steps, ladder },
    ...{ picture, chart, path, line, text, key, status, prefersStill },
  };
})();

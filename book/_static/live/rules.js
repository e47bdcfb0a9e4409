// The method in plain JavaScript, with every window scored in full. It shares no code with the Python library.

/**
 * @typedef {{term: "score" | "quadratic" | "cusum", constants: number[], cusumShift: number,
 *   streams: number, windows: number[]}} Rule
 * @typedef {{rule: Rule, threshold: number, affected: number, shift: number, trials: number}} Experiment
 * @typedef {{trials: number, mean: number, se: number}} Tally
 */

/** One function that refers to nothing outside itself, so that its source can be handed to a worker. */
function liveRules() {
  const LOG_ROOT_2PI = Math.log(2 * Math.PI) / 2;

  /** log P(Z > z), from a power series near the centre and from Laplace's continued fraction in the tails.
   * @param {number} z */
  function logNormalTail(z) {
    const size = Math.abs(z);
    const logDensity = (-z * z) / 2 - LOG_ROOT_2PI;
    if (size < 3) {
      let sum = z;
      for (let n = 3, part = z; Math.abs(part) > 1e-16; n += 2) {
        part *= (z * z) / n;
        sum += part;
      }
      return Math.log(0.5 - Math.exp(logDensity) * sum);
    }
    let fraction = size;
    for (let n = 40; n > 0; n--) fraction = size + n / fraction;
    return z > 0 ? logDensity - Math.log(fraction) : Math.log1p(-Math.exp(logDensity) / fraction);
  }

  /** log(e^x + e^y). @param {number} x @param {number} y */
  const logAdd = (x, y) => Math.max(x, y) + Math.log1p(Math.exp(-Math.abs(x - y)));

  /** The score of a one-sided z-value. @param {number} z @param {number} a @param {number} b */
  function score(z, a, b) {
    const logP = logNormalTail(z);
    if (logP < -600) return logAdd(Math.log(a) - logP - 2 * Math.log(2 - logP), Math.log(b) - logP / 2);
    const root = Math.exp(-logP / 2);
    return Math.log1p(a * ((root / (2 - logP)) ** 2 - 0.5) + b * (root - 2));
  }

  /** log(1 - epsilon + epsilon e^x). @param {number} epsilon @param {number} x */
  const mixture = (epsilon, x) =>
    x < 600 ? Math.log1p(epsilon * Math.expm1(x)) : logAdd(Math.log1p(-epsilon), Math.log(epsilon) + x);

  /** What one stream adds to a statistic. @param {Rule} rule @returns {(value: number) => number} */
  function termOf({ term, constants: [side, first, second, third] }) {
    if (term === "score") return (z) => score(side * z, first, second);
    if (term === "cusum") return (cusum) => mixture(first, second + third * cusum);
    const flat = mixture(first, second);
    return (z) => (side * z > 0 ? mixture(first, second + third * z * z) : flat);
  }

  class Detector {
    /** @param {Rule} rule */
    constructor(rule) {
      this.rule = rule;
      this.term = termOf(rule);
      /** Each stream's running total or CUSUM, newest first. */
      this.totals = [new Float64Array(rule.streams)];
      /** The length of the window that gave the last statistic. */
      this.best = 0;
    }

    /** Take a row, and return the statistic. @param {Float64Array} row */
    update(row) {
      const { cusumShift: shift, windows } = this.rule;
      const next = this.totals[0].map((total, i) =>
        shift ? Math.max(total + shift * row[i] - (shift * shift) / 2, 0) : total + row[i],
      );
      this.totals.unshift(next);
      this.totals.splice(windows[windows.length - 1] + 1);
      if (shift) return next.reduce((sum, cusum) => sum + this.term(cusum), 0);
      let statistic = -Infinity;
      for (const length of windows) {
        const before = this.totals[length];
        if (!before) break;
        const root = Math.sqrt(length);
        let sum = 0;
        for (let i = 0; i < next.length; i++) sum += this.term((next[i] - before[i]) / root);
        if (sum > statistic) [statistic, this.best] = [sum, length];
      }
      return statistic;
    }

    /** The streams that an alarm names, strongest first, chosen as for `slcore.Alarm`. */
    suspects() {
      const [side, root] = [this.rule.constants[0], Math.sqrt(this.best)];
      const z = this.totals[0].map((total, i) => (total - this.totals[this.best][i]) / root);
      const order = [...z.keys()].sort((i, j) => side * (z[j] - z[i]));
      const last = order.findLastIndex(
        (i, rank) => logNormalTail(side * z[i]) <= Math.log((0.05 * (rank + 1)) / z.length),
      );
      let total = 0;
      const evidence = order.map((i) => {
        total += Math.max(this.term(z[i]), 0);
        return total;
      });
      const half = evidence.findIndex((sum) => sum >= total / 2);
      return order.slice(0, Math.max(last, half) + 1);
    }
  }

  /** Standard normal values, by Box and Muller's transform. @param {number} count */
  const noise = (count) =>
    new Float64Array(count).map(
      () => Math.sqrt(-2 * Math.log(1 - Math.random())) * Math.cos(2 * Math.PI * Math.random()),
    );

  /** Simulate the delay for a change at time 1, and report as the trials add up.
   * @param {Experiment} experiment @param {(tally: Tally) => void} report */
  function simulateDelay({ rule, threshold, affected, shift, trials }, report) {
    let [sum, squares, due] = [0, 0, 10];
    for (let done = 1; done <= trials; done++) {
      const detector = new Detector(rule);
      const row = () => noise(rule.streams).map((value, i) => (i < affected ? value + shift : value));
      let delay = 1; // an alarm on the first changed row
      while (detector.update(row()) < threshold) delay++;
      sum += delay;
      squares += delay * delay;
      if (done < due && done < trials) continue;
      due = Math.min(done * 1.05, done + 50);
      const variance = (squares - (sum * sum) / done) / (done - 1);
      report({ trials: done, mean: sum / done, se: Math.sqrt(variance / done) });
    }
  }

  return { score, Detector, noise, simulateDelay };
}

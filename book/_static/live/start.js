// Start the page's live figures. Until then, and without scripts, each shows its picture.

document.addEventListener("DOMContentLoaded", () => {
  /** @type {Record<string, (host: HTMLElement, settings: any, target: HTMLElement) => void>} */
  const kinds = { detector: liveDetector, score: liveScore, phases: livePhases, rerun: liveRerun };
  for (const host of document.querySelectorAll("div.live")) {
    if (!(host instanceof HTMLElement)) continue;
    const settings = JSON.parse(host.dataset.settings ?? "{}");
    const target = document.getElementById(host.dataset.for ?? "");
    if (!target) continue;
    target.querySelector(":scope > img")?.after(host);
    kinds[settings.kind](host, settings, target);
    target.classList.add("is-live");
  }
});

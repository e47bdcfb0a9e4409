// @ts-check
// Under file://, a browser shows a linked file in place of saving it, and lets a page read no file but a script.
// So the build puts a script beside each download, which fires "slcore-download" with the file's content.

document.addEventListener("click", (event) => {
  const link = event.target instanceof Element && event.target.closest("a[href*='_downloads/'], a[href*='_sources/']");
  if (!(link instanceof HTMLAnchorElement)) return;
  link.download = decodeURIComponent(link.pathname.split("/").pop() ?? "");
  if (link.protocol !== "file:") return;
  event.preventDefault();
  const script = Object.assign(document.createElement("script"), { src: `${link.href}.js` });
  script.onload = () => script.remove();
  script.onerror = () => location.assign(link.href);
  document.head.append(script);
});

document.addEventListener("slcore-download", (event) => {
  const { name, base64 } = /** @type {CustomEvent<{name: string, base64: string}>} */ (event).detail;
  const bytes = Uint8Array.from(atob(base64), (character) => character.charCodeAt(0));
  const href = URL.createObjectURL(new Blob([bytes], { type: "application/octet-stream" }));
  Object.assign(document.createElement("a"), { href, download: name }).click();
});

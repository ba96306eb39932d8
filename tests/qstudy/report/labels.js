// Returns what is wrong with the text on a page: labels that overflow, overlap or are tiny.
() => {
  // A page cannot see into an image, so put each chart's own markup in its place.
  for (const image of document.querySelectorAll("img")) {
    const bytes = Uint8Array.from(atob(image.src.split(",")[1]), (each) => each.charCodeAt(0));
    const chart = new DOMParser().parseFromString(new TextDecoder().decode(bytes), "image/svg+xml");
    const svg = document.importNode(chart.documentElement, true);
    const { width, height } = image.getBoundingClientRect();
    svg.style.cssText = `display: block; width: ${width}px; height: ${height}px`;
    image.replaceWith(svg);
  }
  for (const details of document.querySelectorAll("details")) details.open = true;

  const faults = [];
  const page = document.documentElement;
  if (page.scrollWidth > page.clientWidth) faults.push(`the page is ${page.scrollWidth} px wide`);

  const labels = [];
  const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
  while (walker.nextNode()) {
    const node = walker.currentNode, parent = node.parentElement, text = node.data.trim();
    if (!text || parent.closest("title, style, metadata")) continue;
    const range = document.createRange();
    range.selectNodeContents(node);
    const svg = parent.closest("svg"), scroller = parent.closest(".scroll");
    const scrolls = scroller && getComputedStyle(scroller).overflowX === "auto";
    const frame = (svg || parent.closest("td, th") || page).getBoundingClientRect();
    for (const box of svg ? [parent.getBoundingClientRect()] : range.getClientRects()) {
      if (box.width < 1) continue;
      // A box has room for accents and descenders, which the next line may share.
      const isUpright = svg && Math.abs(parent.getScreenCTM().b) > 0.1;
      const [dx, dy] = isUpright ? [box.width / 6, 0.5] : [0.5, box.height / 6];
      const label = { text, left: box.left + dx, right: box.right - dx, top: box.top + dy, bottom: box.bottom - dy };
      const isOutside = label.left < frame.left || label.right > frame.right
        || (svg && (label.top < frame.top || label.bottom > frame.bottom))
        || (!scrolls && label.right > page.clientWidth);
      // Spaces at the end of a line of the study's text may hang over the edge.
      if (isOutside && !parent.closest("pre")) faults.push(`overflows: ${text}`);
      labels.push(label);
    }
    if (svg && !matchMedia("print").matches) {
      const { a, b } = parent.getScreenCTM();
      if (Math.hypot(a, b) * parseFloat(getComputedStyle(parent).fontSize) < 7) faults.push(`tiny: ${text}`);
    }
  }
  labels.sort((one, other) => one.top - other.top);
  labels.forEach((one, index) => {
    for (let next = index + 1; next < labels.length && labels[next].top < one.bottom; next++) {
      const other = labels[next];
      if (other.left < one.right && one.left < other.right) faults.push(`overlap: ${one.text} / ${other.text}`);
    }
  });
  return { faults: [...new Set(faults)], labels: labels.length };
}

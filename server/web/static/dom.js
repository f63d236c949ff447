// Builds the page from text nodes alone, so that no text from a device can become markup.

const SVG = "http://www.w3.org/2000/svg";
const SVG_TAGS = new Set(["svg", "path", "line", "text", "circle"]);

export const byId = (id) => document.getElementById(id);

/** An element: h("a.button", {href}, "text", child). Attributes may be left out. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = SVG_TAGS.has(tag) ? document.createElementNS(SVG, tag) : document.createElement(tag);
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries({ class: classes.join(" "), ...attributes })) {
    if (value != null && value !== "") node.setAttribute(name, value);
  }
  node.append(...children.flat().filter((child) => child != null && child !== false));
  node.normalize();
  return node;
}

/** Give `parent` these children, changing only what differs: focus and selected text stay. */
export function show(parent, children) {
  const present = [...parent.childNodes];
  const wanted = children.filter(Boolean);
  wanted.forEach((child, index) => {
    const old = present[index];
    if (!old) parent.append(child);
    else if (old.nodeName !== child.nodeName) old.replaceWith(child);
    else if (!old.isEqualNode(child)) update(old, child);
  });
  for (const old of present.slice(wanted.length)) old.remove();
}

function update(old, node) {
  if (old.nodeType === Node.TEXT_NODE) {
    old.data = node.data;
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (!node.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of node.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  show(old, [...node.childNodes]);
}

/** A list of terms and their values. A pair without a value is left out. */
export function facts(selector, pairs) {
  const given = pairs.filter(([, value]) => value != null && value !== "");
  return h(selector, given.map(([term, value]) => h("div", h("dt", term), h("dd", value))));
}

export const badge = (tone, text) => h(`span.badge.${tone}`, text);

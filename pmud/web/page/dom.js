// Names only ever go into the page as text.

export const byId = (id) => document.getElementById(id);

export function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

export function fillTable(body, rows) {
  body.replaceChildren();
  for (const cells of rows) body.insertRow().append(...cells.map((cell) => element("td", cell)));
}

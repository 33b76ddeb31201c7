// Builds the page's elements. Names only ever go in as text.

export const byId = (id) => document.getElementById(id);

// A property with a hyphen in its name is set as an attribute. Children that are null or false are left out.
export function element(tag, properties = {}, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(properties)) {
    if (name.includes("-") || name === "role") made.setAttribute(name, value);
    else made[name] = value;
  }
  made.append(...children.flat().filter((child) => child || child === 0));
  return made;
}

export function fillTable(body, rows) {
  body.replaceChildren(
    ...rows.map((cells) =>
      element(
        "tr",
        {},
        cells.map((cell) => element("td", {}, cell)),
      ),
    ),
  );
}

export const labelled = (text, control) => element("label", {}, element("span", {}, text), control);
export const button = (text, onclick) => element("button", { type: "button", onclick }, text);

// Each option is [value, text].
export function select(options, value, onchange) {
  const made = element("select", { onchange: () => onchange(made.value) });
  setOptions(made, options, value);
  return made;
}

// Live views redraw often. What has not changed is left alone, so that it keeps the focus and any selection.
export function redraw(target, content, build) {
  const key = JSON.stringify(content);
  if (target.drawnFrom === key) return;
  target.drawnFrom = key;
  keepingFocus(target, () => target.replaceChildren(...[build()].flat().filter(Boolean)));
}

// Runs something that moves or replaces elements within the target. The focus then goes back to where it was.
export function keepingFocus(target, rearrange) {
  const focused = /** @type {HTMLAnchorElement} */ (document.activeElement);
  const wasWithin = target.contains(focused);
  rearrange();
  if (!wasWithin || document.activeElement === focused) return;
  const alike = [...target.querySelectorAll(focused.tagName)].filter(
    (each) => each.textContent === focused.textContent,
  );
  const successor = focused.isConnected ? focused : (alike.find(({ href }) => href === focused.href) ?? alike[0]);
  successor?.focus({ preventScroll: true });
}

export function setOptions(made, options, value) {
  // A value that is not among the options is shown as it is, so that no other seems to be chosen.
  const isStrange = value && !options.some(([own]) => own === value);
  const every = isStrange ? [[value, value], ...options] : options;
  redraw(made, [options, value], () => every.map(([own, text]) => new Option(text, own, false, own === value)));
}

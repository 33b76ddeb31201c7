// The download of a span, with its progress and its warnings.
import { explain, request } from "./api.js";
import { button, element, labelled, select, setOptions } from "./dom.js";
import { isoText } from "./format.js";
import { messageLine } from "./parts.js";

const FORMATS = [
  ["csv", "CSV"],
  ["parquet", "Parquet"],
  ["comtrade", "COMTRADE 2013"],
  ["1999", "COMTRADE 1999"],
];
// The browser needs the file's URL only until it has begun to save it.
const KEPT_MS = 60000;

function save(content, name) {
  const href = URL.createObjectURL(content);
  element("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), KEPT_MS);
}

// `current()` gives the span.
export function downloadControls(current) {
  const stream = element("select");
  const streamField = labelled("Stream", stream);
  const format = select(FORMATS, "csv", () => {});
  const start = button("Download", download);
  const progress = element("span", { role: "status" });
  const message = messageLine();
  const warnings = element("ul", { className: "warnings", role: "alert" });

  async function download() {
    if (start.ariaDisabled) return;
    const { from, to } = current();
    const kind = format.value === "1999" ? { format: "comtrade", revision: 1999 } : { format: format.value };
    const query = { stream: stream.value, from: isoText(from), to: isoText(to), ...kind };
    start.ariaDisabled = "true";
    progress.replaceChildren(element("progress"), " pmud is making the file. A long span takes a while.");
    message.say("");
    warnings.replaceChildren();
    try {
      const reply = await request("api/v1/export", query);
      const [, name] = /filename="(.*)"/.exec(reply.headers.get("Content-Disposition"));
      const megabytes = Number(reply.headers.get("Content-Length")) / 1e6;
      progress.replaceChildren(element("progress"), ` Fetching ${megabytes.toFixed(1)} MB.`);
      save(await reply.blob(), name);
      const found = JSON.parse(reply.headers.get("Pmud-Warnings") ?? "[]");
      progress.textContent = `${name} is ready${found.length ? ", with these warnings:" : "."}`;
      warnings.replaceChildren(...found.map((text) => element("li", {}, text)));
    } catch (error) {
      progress.textContent = "";
      message.say(explain(error));
    }
    start.ariaDisabled = null;
  }

  const controls = element("div", { className: "controls" }, streamField, labelled("Format", format), start, progress);
  const panel = element("div", {}, controls, message, warnings);
  panel.show = (names) => {
    setOptions(
      stream,
      names.map((name) => [name, name]),
      names[0],
    );
    streamField.hidden = names.length < 2;
  };
  return panel;
}

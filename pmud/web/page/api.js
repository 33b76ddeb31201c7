// Talks to pmud, and keeps each view in the URL.

// A value may be a list, which repeats its parameter. Empty values are left out.
export function search(parameters) {
  const pairs = Object.entries(parameters).flatMap(([name, values]) => [values].flat().map((value) => [name, value]));
  return new URLSearchParams(pairs.filter(([, value]) => value || value === 0)).toString();
}

// A request or a URL that cannot be answered, with the reason.
export class Refusal extends Error {
  mayPass = false;
}
class NoAnswer extends Error {}
const noAnswer = () => Promise.reject(new NoAnswer());

export const get = async (route, parameters, signal) =>
  (await request(route, parameters, signal)).json().catch(noAnswer);

export async function request(route, parameters, signal) {
  const reply = await fetch(`${route}?${search(parameters)}`, { signal }).catch(noAnswer);
  if (reply.ok) return reply;
  const reason = (await reply.json().catch(() => null))?.error ?? `pmud answered ${reply.status}`;
  throw Object.assign(new Refusal(reason), { mayPass: reply.headers.has("Retry-After") });
}

export function explain(error) {
  if (error instanceof NoAnswer) return "pmud does not answer.";
  return error instanceof Refusal ? `${error.message}.` : `The page cannot show this: ${error.message}.`;
}

// Calls `work` now and then again and again, until the signal ends the view. A hidden tab asks for nothing.
export async function poll(signal, intervalMs, work) {
  while (!signal.aborted) {
    if (!document.hidden) await work(AbortSignal.any([signal, AbortSignal.timeout(5000)]));
    await new Promise((wake) => setTimeout(wake, intervalMs));
  }
}

export const parameter = (name) => new URLSearchParams(location.search).get(name);
export const parameters = (name) => new URLSearchParams(location.search).getAll(name);

// The choice of time zone goes along to every view.
export const viewUrl = (view, own = {}) => `./?${search({ view, ...own, zone: parameter("zone") })}`;

export function changedUrl(changes) {
  const kept = [...new URLSearchParams(location.search)].filter(([name]) => !(name in changes));
  return `./?${[new URLSearchParams(kept).toString(), search(changes)].filter(Boolean).join("&")}`;
}

export function go(url) {
  history.pushState(null, "", url);
  dispatchEvent(new PopStateEvent("popstate"));
}

export const change = (changes) => go(changedUrl(changes));

// The controller's REST API. Addresses are relative, so the page also works behind a proxy's prefix.

const TIMEOUT_MS = { read: 6000, change: 15000, plan: 60000 }; // a plan waits while the source measures a folder

export class Refusal extends Error {
  constructor(status, problem) {
    super(problem.detail);
    this.status = status;
    this.earliest = problem.earliest; // the first deadline that would do, if one was refused
  }
}

export class Unreachable extends Error {
  message = "The controller did not answer.";
}

/** Whether the same request may well succeed once the controller has recovered. */
export const isPassing = (error) => error instanceof Unreachable || error?.status >= 500;

export const hasToken = () => sessionStorage.getItem("token") !== null;
export const setToken = (token) => sessionStorage.setItem("token", token);

// The page's own controller, and any partners that it names. The one that last answered comes first.
const OWN = { url: "", silence: new AbortController() };
let controllers = [OWN];

/** The address of the controller that answers in place of the page's own, if one does. */
export const standIn = () => controllers[0].url;

/** Every request of the page's may be repeated, so what one controller cannot answer is put to the next. */
async function call(...request) {
  let failure = null;
  for (const controller of controllers) {
    const [answer, error] = await ask(controller, ...request).then(
      (answer) => [answer],
      (error) => [null, error],
    );
    if (!isPassing(error)) {
      controllers = [...new Set([controller, ...controllers])];
      if (error) throw error;
      return answer;
    }
    if (!(failure instanceof Refusal)) failure = error;
  }
  throw failure;
}

async function ask(
  controller,
  method,
  path,
  body,
  { headers = {}, timeout = method === "GET" ? "read" : "change" } = {},
) {
  if (hasToken()) headers.Authorization = `Bearer ${sessionStorage.getItem("token")}`;
  if (body) headers["Content-Type"] = "application/json";
  const { url, silence } = controller;
  let response, answer;
  try {
    const signal = AbortSignal.any([AbortSignal.timeout(TIMEOUT_MS[timeout]), silence.signal]);
    const options = { method, headers, body: JSON.stringify(body), signal, cache: "no-store" };
    response = await fetch(url ? `${url}/${path}` : path, options);
    answer = await response.json(); // a proxy's error page is not JSON
  } catch {
    if (controllers.length > 1 && !silence.signal.aborted) {
      controller.silence = new AbortController();
      silence.abort(); // requests with more patience need not wait for it either
    }
    throw new Unreachable();
  }
  if (controller === OWN) meet(response.headers.get("QuickCast-Partners")?.split(" ") ?? []);
  if (!response.ok) throw new Refusal(response.status, answer);
  return answer;
}

function meet(urls) {
  const strangers = urls.filter((url) => !controllers.some((known) => known.url === url));
  controllers = [...controllers, ...strangers.map((url) => ({ url, silence: new AbortController() }))];
}

const transferPath = (id) => `v1/transfers/${encodeURIComponent(id)}`;

export const caller = () => call("GET", "v1/caller");
export const health = () => call("GET", "healthz");
export const network = () => call("GET", "v1/topology");
export const overview = (query) => call("GET", `v1/overview?${new URLSearchParams(query)}`);
export const groups = (site) => call("GET", `v1/switches/${encodeURIComponent(site)}/groups`);
export const changeLink = ({ source, target }, change) =>
  call("PATCH", "v1/links", { source, target, ...change });
export const changeSite = (site, change) => call("PATCH", `v1/sites/${encodeURIComponent(site)}`, change);
export const plan = (request) => call("POST", "v1/plans", request, { timeout: "plan" });
export const submit = (request, key) =>
  call("POST", "v1/transfers", request, { headers: { "Idempotency-Key": key } });
export const transfer = (id) => call("GET", transferPath(id));
export const rates = (id, limit) => call("GET", `${transferPath(id)}/rates?limit=${limit}`);
export const files = (id, query) => call("GET", `${transferPath(id)}/files?${new URLSearchParams(query)}`);
export const planFor = (id) => call("GET", `${transferPath(id)}/plan`);
export const cancel = (id) => call("DELETE", transferPath(id));
export const pause = (id) => call("POST", `${transferPath(id)}/pause`);
export const resume = (id) => call("POST", `${transferPath(id)}/resume`);
export const changeTransfer = (id, change) => call("PATCH", transferPath(id), change);

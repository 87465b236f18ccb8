// The controller's REST API. Addresses are relative, so the page also works behind a proxy's prefix.

const TIMEOUT_MS = { read: 6000, change: 15000, plan: 60000 }; // a plan waits while the source measures a folder

export class Refusal extends Error {
  constructor(status, problem) {
    super(problem.detail);
    this.status = status;
  }
}

export class Unreachable extends Error {
  message = "The controller did not answer.";
}

/** Whether the same request may well succeed once the controller has recovered. */
export const isPassing = (error) => error instanceof Unreachable || error?.status >= 500;

export const hasToken = () => sessionStorage.getItem("token") !== null;
export const setToken = (token) => sessionStorage.setItem("token", token);

async function call(
  method,
  path,
  body,
  { headers = {}, timeout = method === "GET" ? "read" : "change" } = {},
) {
  if (hasToken()) headers.Authorization = `Bearer ${sessionStorage.getItem("token")}`;
  if (body) headers["Content-Type"] = "application/json";
  let response, answer;
  try {
    const signal = AbortSignal.timeout(TIMEOUT_MS[timeout]);
    response = await fetch(path, { method, headers, body: JSON.stringify(body), signal, cache: "no-store" });
    answer = await response.json(); // a proxy's error page is not JSON
  } catch {
    throw new Unreachable();
  }
  if (!response.ok) throw new Refusal(response.status, answer);
  return answer;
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

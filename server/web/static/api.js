// Asks the gateway. URLs are relative, so that the page works under a reverse proxy's prefix.

const TIMEOUT_MS = 5000;

export async function get(name, parameters = {}) {
  const url = new URL(`api/${name}?${new URLSearchParams(parameters)}`, location.href);
  url.username = url.password = ""; // fetch refuses them; the browser remembers the login
  const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(`it answered ${response.status} ${response.statusText}`);
  return response.json();
}

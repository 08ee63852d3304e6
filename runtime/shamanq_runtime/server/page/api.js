// The page's requests to its own server.

export class KeyError extends Error {}

async function call(route, key, options = {}) {
  const headers = { "content-type": "application/json", authorization: `Bearer ${key}` };
  const response = await fetch(`v1/${route}`, { headers, ...options });
  if (response.ok) return response;
  throw new (response.status === 401 ? KeyError : Error)((await response.json()).error.message);
}

export async function modelNames(key) {
  return (await (await call("models", key)).json()).data.map((model) => model.id);
}

export async function* chatChunks(request, key, signal) {
  const body = JSON.stringify({ ...request, stream: true, stream_options: { include_usage: true } });
  const response = await call("chat/completions", key, { method: "POST", body, signal });
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let held = "", part; !(part = await reader.read()).done; ) {
    const events = (held + part.value).split("\n\n");
    held = events.pop();
    for (const event of events.filter((text) => text.startsWith("data: {"))) {
      const chunk = JSON.parse(event.slice("data: ".length));
      if (chunk.error) throw new Error(chunk.error.message);
      yield chunk;
    }
  }
}

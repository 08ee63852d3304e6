import { KeyError, chatChunks, modelNames } from "./api.js";
import { newChat, recall, remember, saveChat, savedChats } from "./history.js";
import { copyButton, element, render } from "./markdown.js";

const byId = (id) => document.getElementById(id);
const log = byId("log");
const settings = byId("settings");
let chat = recall(`chat.${recall("open")}`) ?? newChat();
let running = null; // aborts the reply that is being written

function report(error) {
  Object.assign(byId("problem"), { textContent: error?.message ?? "", hidden: !error });
  if (error instanceof KeyError) byId("key").hidden = false;
}

function save(changed = chat) {
  try {
    saveChat(changed);
    remember("open", chat.id);
    remember("settings", { ...Object.fromEntries(new FormData(settings)), model: byId("model").value });
  } catch {
    report(new Error("The browser's storage is full, so this chat is not saved. Delete older ones."));
  }
}

function showChat() {
  log.replaceChildren(...chat.messages.map((message, index) => (message.role === "user" ? question : answer)(message, index)));
  log.classList.toggle("busy", Boolean(running));
  log.scrollTop = log.scrollHeight;
  byId("send").textContent = running ? "Stop" : "Send";
  const options = savedChats().map(({ id, messages }) => new Option(messages[0].content.slice(0, 60), id));
  byId("chats").replaceChildren(...(chat.messages.length ? [] : [new Option("Earlier chats", chat.id)]), ...options);
  byId("chats").value = chat.id;
}

function button(label, onclick) {
  return element("button", { onclick }, label);
}

function question(message, index) {
  const article = element("article", { className: "user" });
  const edit = () => {
    const field = element("textarea", { value: message.content, rows: 4, ariaLabel: "Your message" });
    const resend = () => field.value.trim() && reply([...chat.messages.slice(0, index), { role: "user", content: field.value }]);
    article.replaceChildren(field, element("footer", {}, button("Cancel", showChat), button("Send again", resend)));
    field.focus();
  };
  article.append(element("div", { className: "question" }, message.content), element("footer", {}, button("Edit", edit)));
  return article;
}

function answer(message, index) {
  const isLast = index === chat.messages.length - 1;
  const article = element(
    "article",
    { className: "assistant" },
    element("details", {}, element("summary", {}, "Reasoning"), element("div", { className: "reasoning" })),
    element("div", { className: "answer" }),
    element(
      "footer",
      {},
      element("span", { className: "note" }),
      copyButton(message.content),
      isLast ? [button("Regenerate", () => reply(chat.messages.slice(0, index)))] : [],
    ),
  );
  fill(article, message);
  return article;
}

function fill(article, { reasoning, content, note }) {
  article.querySelector("details").hidden = !reasoning;
  article.querySelector(".reasoning").textContent = reasoning;
  article.querySelector(".answer").replaceChildren(...render(content));
  article.querySelector(".note").textContent = note;
}

function requestFor(messages) {
  const { system, ...numbers } = Object.fromEntries(new FormData(settings));
  const given = Object.entries(numbers).filter(([, value]) => value !== "");
  const turns = messages.map(({ role, content, reasoning }) => ({ role, content, reasoning }));
  return {
    model: byId("model").value,
    truncate: true,
    messages: system.trim() ? [{ role: "system", content: system }, ...turns] : turns,
    ...Object.fromEntries(given.map(([name, value]) => [name, Number(value)])),
  };
}

// Answers `messages`, which replace the chat's. If no reply comes, the chat is as it was.
async function reply(messages) {
  const [answered, before] = [chat, chat.messages];
  const message = { role: "assistant", content: "", reasoning: "", note: "…" };
  const { signal } = (running = new AbortController());
  chat.messages = [...messages, message];
  report(null);
  save();
  showChat();
  const article = log.lastChild;
  let [tokens, started, frame] = [0, 0, 0];
  const draw = () => {
    const isAtEnd = log.scrollHeight - log.scrollTop - log.clientHeight < 60;
    fill(article, message);
    if (isAtEnd) log.scrollTop = log.scrollHeight;
    frame = 0;
  };
  let ending = "";
  try {
    for await (const chunk of chatChunks(requestFor(messages), byId("key").value, signal)) {
      const { choices: [choice], usage, dropped_messages: dropped } = chunk;
      const isKeepAlive = choice && !Object.keys(choice.delta).length;
      if (isKeepAlive) continue;
      message.reasoning += choice?.delta.reasoning_content ?? "";
      message.content += choice?.delta.content ?? "";
      if (choice?.finish_reason === "length") ending = ", cut at the limit";
      tokens = usage?.completion_tokens ?? tokens + 1;
      started ||= performance.now();
      const speed = ((tokens - 1) / Math.max(performance.now() - started, 1)) * 1000;
      message.note = `${tokens} tokens, ${speed.toFixed(1)} tokens/s${ending}`;
      if (dropped) message.note += `. The chat outgrew the context: its ${dropped} oldest messages were left out`;
      frame ||= requestAnimationFrame(draw);
    }
  } catch (error) {
    message.note += ", stopped";
    if (!signal.aborted) report(error);
  }
  cancelAnimationFrame(frame);
  if (!tokens && answered.messages.length) answered.messages = before;
  if (!tokens && !before.includes(messages.at(-1))) byId("message").value ||= messages.at(-1).content;
  running = null;
  const [position, isAtEnd] = [log.scrollTop, log.scrollHeight - log.scrollTop - log.clientHeight < 60];
  save(answered);
  showChat();
  if (!isAtEnd) log.scrollTop = position;
}

function open(other) {
  running?.abort();
  chat = other;
  report(null);
  save();
  showChat();
}

async function listModels() {
  try {
    const [names, last] = [await modelNames(byId("key").value), recall("settings")?.model];
    byId("model").replaceChildren(...names.map((name) => new Option(name, name, false, name === last)));
    document.title = byId("model").value;
    sessionStorage.setItem("shamanq.key", byId("key").value);
    report(null);
  } catch (error) {
    report(error);
  }
}

byId("form").onsubmit = (event) => {
  event.preventDefault();
  const content = byId("message").value;
  if (running) running.abort();
  else if (content.trim()) {
    byId("message").value = "";
    reply([...chat.messages, { role: "user", content }]);
  }
};
byId("message").onkeydown = (event) => {
  if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
  event.preventDefault();
  if (!running) byId("form").requestSubmit();
};
byId("reset").onclick = () => open(newChat());
byId("chats").onchange = ({ target }) => open(recall(`chat.${target.value}`) ?? newChat());
byId("delete").onclick = () => {
  if (!confirm("Delete this chat?")) return;
  chat.messages = [];
  save();
  open(newChat());
};
byId("toggle").onclick = ({ target }) => {
  settings.hidden = !settings.hidden;
  target.ariaExpanded = !settings.hidden;
};
byId("model").onchange = ({ target }) => {
  document.title = target.value;
  save();
};
byId("key").onchange = listModels;
settings.oninput = () => save();
settings.onsubmit = (event) => event.preventDefault();
addEventListener("pagehide", () => running && save());

for (const [name, value] of Object.entries(recall("settings") ?? {})) {
  if (settings.elements[name]) settings.elements[name].value = value;
}
byId("key").value = sessionStorage.getItem("shamanq.key") ?? "";
showChat();
listModels();

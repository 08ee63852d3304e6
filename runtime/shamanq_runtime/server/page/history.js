// Chats and settings in the browser's storage. Each chat has its own key, so two tabs lose none.

const CHAT = "shamanq.chat.";

export function recall(name) {
  try {
    return JSON.parse(localStorage.getItem(`shamanq.${name}`));
  } catch {
    return null;
  }
}

export function remember(name, value) {
  localStorage.setItem(`shamanq.${name}`, JSON.stringify(value));
}

export function newChat() {
  return { id: `${Date.now()}-${Math.random().toString(36).slice(2)}`, messages: [] };
}

export function savedChats() {
  const ids = Object.keys(localStorage).filter((key) => key.startsWith(CHAT)).map((key) => key.slice(CHAT.length));
  return ids.sort().reverse().map((id) => recall(`chat.${id}`)).filter((chat) => chat?.messages?.length);
}

export function saveChat(chat) {
  if (chat.messages.length) remember(`chat.${chat.id}`, chat);
  else localStorage.removeItem(CHAT + chat.id);
}

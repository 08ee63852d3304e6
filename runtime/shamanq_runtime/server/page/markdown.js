// Markdown to DOM nodes. A model's text only ever becomes text nodes and checked link targets.

const DEEPEST = 12;
const FENCE = /^( *)(`{3,}|~{3,}) *([^`]*)$/;
const HEADING = /^ {0,3}(#{1,6}) +(.*)$/;
const RULE = /^ {0,3}([-*_])(?: *\1){2,} *$/;
const QUOTE = /^ {0,3}> ?/;
const ITEM = /^( *)([-*+]|\d{1,9}[.)]) +/;
const DIVIDER = /^(?=.*\|)(?=.*-)[ |:-]+$/;
// Spans have a greatest length, so that a flood of unclosed marks costs linear time.
const INLINE = new RegExp(
  [
    /\\(?<escaped>[!-/:-@[-`{-~])/,
    /(?<ticks>`{1,3})(?!`)(?<code>.{1,500}?)\k<ticks>/,
    /!?\[(?<label>[^[\]]{0,300})\]\((?<target>(?:[^\s()]|\([^\s()]*\)){1,2000})(?: "[^"]*")?\)/,
    /(?<bare>https?:\/\/[^\s<>()"]*[^\s<>()".,;:!?'*_])/,
    /(?<bold>\*\*|(?<!\w)__)(?<strong>\S(?:.{0,500}?\S)??)\k<bold>(?![*_])/,
    /~~(?<del>\S.{0,500}?)~~/,
    /(?<!\w)(?<slant>[*_])(?<em>[^\s*_](?:.{0,500}?\S)??)\k<slant>(?![\w*])/,
  ].map((part) => part.source).join("|"),
  "gs",
);

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  for (const child of children.flat()) made.append(child);
  return made;
}

export function copyButton(text) {
  // Browsers offer the clipboard only on localhost and over TLS.
  const onclick = () => navigator.clipboard.writeText(text);
  return element("button", { onclick, hidden: !navigator.clipboard }, "Copy");
}

export function render(text) {
  return blocks(text.split(/\r?\n/), 0);
}

function blocks(lines, depth) {
  if (depth > DEEPEST) return [element("p", {}, lines.join("\n"))];
  const nodes = [];
  for (let at = 0; at < lines.length; ) {
    if (!lines[at].trim()) at++;
    else {
      const [node, end] = (readerOf(lines, at) ?? paragraph)(lines, at, depth);
      nodes.push(node);
      at = end;
    }
  }
  return nodes;
}

function readerOf(lines, at) {
  const readers = [[FENCE, codeBlock], [HEADING, heading], [RULE, rule], [QUOTE, quote], [ITEM, list]];
  const isTable = lines[at].includes("|") && DIVIDER.test(lines[at + 1] ?? "");
  return readers.find(([start]) => start.test(lines[at]))?.[1] ?? (isTable ? table : null);
}

function endOf(lines, at, goesOn) {
  while (at < lines.length && goesOn(lines[at], at)) at++;
  return at;
}

const indentOf = (line) => line.search(/\S|$/);
const dedented = (line, columns) => line.slice(Math.min(indentOf(line), columns));

function paragraph(lines, at) {
  const end = endOf(lines, at + 1, (line, index) => line.trim() && !readerOf(lines, index));
  return [element("p", {}, inline(lines.slice(at, end).join("\n"))), end];
}

function codeBlock(lines, at) {
  const [, indent, fence, language] = lines[at].match(FENCE);
  const closing = new RegExp(`^ *${fence}+ *$`);
  const end = endOf(lines, at + 1, (line) => !closing.test(line));
  const code = lines.slice(at + 1, end).map((line) => dedented(line, indent.length)).join("\n");
  const caption = element("figcaption", {}, element("span", {}, language), copyButton(code));
  return [element("figure", {}, caption, element("pre", {}, element("code", {}, code))), end + 1];
}

function heading(lines, at) {
  const [, marks, text] = lines[at].match(HEADING);
  return [element(`h${marks.length}`, {}, inline(text)), at + 1];
}

function rule(_lines, at) {
  return [element("hr"), at + 1];
}

function quote(lines, at, depth) {
  const end = endOf(lines, at, (line) => QUOTE.test(line));
  const inner = lines.slice(at, end).map((line) => line.replace(QUOTE, ""));
  return [element("blockquote", {}, blocks(inner, depth + 1)), end];
}

function list(lines, at, depth) {
  const isNumbered = (mark) => /\d/.test(mark);
  const [, indent, first] = lines[at].match(ITEM);
  const node = isNumbered(first) ? element("ol", { start: parseInt(first) }) : element("ul");
  for (let item; (item = lines[at]?.match(ITEM)) && isNumbered(item[2]) === isNumbered(first); ) {
    const end = endOf(lines, at + 1, (line) => !line.trim() || indentOf(line) > indent.length);
    const rest = lines.slice(at + 1, end).map((line) => dedented(line, item[0].length));
    node.append(element("li", {}, blocks([lines[at].slice(item[0].length), ...rest], depth + 1)));
    at = end;
  }
  return [node, at];
}

function table(lines, at) {
  const end = endOf(lines, at + 2, (line) => line.includes("|"));
  const cells = (line) => line.trim().replace(/^\||\|$/g, "").split(/(?<!\\)\|/);
  const row = (tag, line) => element("tr", {}, cells(line).map((cell) => element(tag, {}, inline(cell.trim()))));
  const rows = [row("th", lines[at]), ...lines.slice(at + 2, end).map((line) => row("td", line))];
  return [element("div", { className: "table" }, element("table", {}, rows)), end];
}

function inline(text, depth = 0) {
  if (depth > DEEPEST) return [text];
  const nodes = [];
  let at = 0;
  for (const found of text.matchAll(INLINE)) {
    nodes.push(text.slice(at, found.index), span(found, depth + 1));
    at = found.index + found[0].length;
  }
  return [...nodes, text.slice(at)];
}

function span(found, depth) {
  const { escaped, code, label, target, bare } = found.groups;
  if (escaped) return escaped;
  if (code) return element("code", {}, code);
  const tag = ["strong", "del", "em"].find((name) => found.groups[name]);
  if (tag) return element(tag, {}, inline(found.groups[tag], depth));
  // An image becomes a link too: loading it would tell another server about the chat.
  const href = bare ?? target;
  if (!/^(https?:\/\/|mailto:)/i.test(href)) return found[0];
  return element("a", { href, title: href, target: "_blank", rel: "noreferrer" }, label || href);
}

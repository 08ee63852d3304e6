"""The chat page, in Chromium at a phone's width."""

import os
import shutil
import time

import pytest
from playwright.sync_api import expect, sync_playwright

from tests import tiny
from tests.runtime.serving import KEY, served, wait_for_requests
from tests.runtime.test_serving import library_of
from tests.scripted import scripted

MARKUP = "<img src=x onerror=\"document.title='ran'\"><b>bold</b>"
MARKDOWN = f"""# Title
{MARKUP} **strong *both* more** `<i>` snake_case_name 2 * 3 * 4
[a](javascript:alert(1)) [b](https://example.org/a_(b)) ![c](https://example.org/c.png)

3. three
   - inner
4. four

| x | y |
|---|---|
| `1` | 2 |

> quoted

```html
<script>alert(1)</script> **{"wide " * 40}**
```"""


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not installed")
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def page(browser):
    with browser.new_context(viewport={"width": 360, "height": 700}) as context:
        page, errors = context.new_page(), []
        page.on("pageerror", lambda error: errors.append(error))
        yield page
        assert not errors


def test_a_full_context_drops_the_oldest_turns_and_says_so(page, chat_file):
    with served(scripted(chat_file, "ok" + tiny.END, 128)[0]) as port:
        page.goto(f"http://127.0.0.1:{port}/")
        for letter in "abc":
            page.fill("#message", letter * 50)
            answered(page, lambda: page.click("#send"))
        expect(page.locator(".answer")).to_have_text(["ok"] * 3)
        expect(page.locator(".note").last).to_contain_text("4 oldest messages were left out")
        expect(page.locator(".note").first).not_to_contain_text("left out")


def answered(page, action):
    """Return the request that the action sends, once its reply is whole."""
    with page.expect_request("**/chat/completions") as request:
        action()
    expect(page.locator("#send")).to_have_text("Send")
    return request.value.post_data_json


def say(page, text):
    page.fill("#message", text)
    return answered(page, lambda: page.press("#message", "Enter"))


def test_markdown_is_shown_and_never_becomes_markup(chat_file, page):
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    model, engine = scripted(chat_file, f"<think>Hm</think>{MARKDOWN}{tiny.END}", 10**6)
    with served(model, key=KEY) as port:
        page.goto(f"http://127.0.0.1:{port}/")
        page.fill("#key", KEY)
        page.press("#key", "Tab")
        expect(page).to_have_title("m")
        say(page, MARKUP)

        def texts(selector):
            return page.locator(f".answer {selector}").all_text_contents()

        assert MARKUP in page.inner_text(".answer") and page.inner_text(".question") == MARKUP
        assert not page.locator("main :is(img, b, i, script)").count()
        shown = [*map(texts, ["h1", "strong em", "em", "ol[start='3'] ul", "td", "blockquote"])]
        assert shown == [["Title"], ["both"], ["both"], ["inner"], ["1", "2"], ["quoted"]]
        assert texts("pre") == [MARKDOWN.splitlines()[-2]]
        links = [link.get_attribute("href") for link in page.locator("main a").all()]
        assert links == ["https://example.org/a_(b)", "https://example.org/c.png"]
        assert page.text_content(".reasoning") == "Hm" and "tokens/s" in page.inner_text(".note")
        widths = "[document.documentElement, log].map(e => e.scrollWidth - e.clientWidth)"
        assert page.evaluate(widths) == [0, 0]
        engine.reply = [lambda: time.sleep(0.02) or 70]  # it now never ends
        page.fill("#message", "Go on")
        page.click("#send")
        expect(page.locator(".note").last).to_contain_text("tokens/s")
        page.click("button:text-is('Stop')")
        expect(page.locator(".note").last).to_contain_text("stopped")
        wait_for_requests(port, 0)
    assert page.title() == "m" and all(url.startswith(f"http://127.0.0.1:{port}/") for url in asked)


def test_settings_regenerating_editing_and_a_history_that_survives(tmp_path, page):
    files = [tiny.packed_file(tmp_path / f"{name}.sqpk", template=tiny.TEMPLATE) for name in "ab"]

    def contents(request):
        return [message["content"] for message in request["messages"]]

    with served(library_of(files, 2)) as port:
        page.goto(f"http://127.0.0.1:{port}/")
        page.select_option("#model", "b")
        page.click("#toggle")
        for name, value in dict(system="Be brief", max_tokens="5", temperature="0").items():
            page.fill(f"[name={name}]", value)
        page.click("#toggle")
        first = say(page, "One")
        assert (first["model"], first["max_tokens"], first["temperature"]) == ("b", 5, 0)
        assert contents(first) == ["Be brief", "One"] and "top_p" not in first
        second = say(page, "Two")
        page.reload()
        expect(page).to_have_title("b")
        assert answered(page, page.get_by_text("Regenerate").click) == second
        say(page, "x" * 300)  # too long, so it goes back into the box
        expect(page.locator("#problem")).to_contain_text("context")
        assert page.input_value("#message") == "x" * 300
        expect(page.locator(".question")).to_have_text(["One", "Two"])
        page.get_by_text("Edit").first.click()
        page.fill("main textarea", "Uno")
        assert contents(answered(page, page.get_by_text("Send again").click)) == ["Be brief", "Uno"]
        page.click("#reset")
        assert contents(say(page, "New")) == ["Be brief", "New"]
        page.select_option("#chats", label="Uno")
        expect(page.locator(".question")).to_have_text(["Uno"])

"""The questions of `verify --chat`. They are a test, so no synthetic text may hold one."""

import re
import unicodedata
from dataclasses import dataclass

_UNSPACED = r"\u0e00-\u0eff\u3040-\u30ff\u3400-\u9fff\uac00-\ud7af"  # Thai to Korean


@dataclass(frozen=True, slots=True)
class Question:
    prompt: str
    answers: tuple[str, ...] = ()  # a right reply holds one of these

    def is_answered_by(self, reply: str) -> bool:
        return any(re.search(_pattern(answer), _folded(reply)) for answer in self.answers)


QUESTIONS = (
    Question("What is the capital of France?", ("Paris",)),
    Question("What is the capital of Japan?", ("Tokyo",)),
    Question("What is the capital of Italy?", ("Rome",)),
    Question("What is the capital of Germany?", ("Berlin",)),
    Question("What is the capital of Spain?", ("Madrid",)),
    Question("What is the capital of Egypt?", ("Cairo",)),
    Question("What is the capital of Russia?", ("Moscow",)),
    Question("What is the capital of China?", ("Beijing",)),
    Question("In which country is the Taj Mahal?", ("India",)),
    Question("In which city is the Statue of Liberty?", ("New York",)),
    Question("In which country are the pyramids of Giza?", ("Egypt",)),
    Question("On which continent is Kenya?", ("Africa",)),
    Question("What is the largest ocean on Earth?", ("Pacific",)),
    Question("What is the highest mountain in the world?", ("Everest",)),
    Question("Which river flows through London?", ("Thames",)),
    Question("What language is spoken in Brazil?", ("Portuguese",)),
    Question("What is the currency of Japan?", ("yen",)),
    Question("What is the largest planet in the solar system?", ("Jupiter",)),
    Question("Which planet is known as the Red Planet?", ("Mars",)),
    Question("Which planet is closest to the Sun?", ("Mercury",)),
    Question("What is the chemical formula of water?", ("H2O", "H₂O")),
    Question("What is the chemical symbol for gold?", ("Au",)),
    Question("Which gas do plants take from the air?", ("carbon dioxide", "CO2")),
    Question("Which organ pumps blood through the body?", ("heart",)),
    Question("What force makes things fall to the ground?", ("gravity", "gravitational")),
    Question("At what temperature does water boil in Celsius?", ("100",)),
    Question("What is the largest animal on Earth?", ("whale",)),
    Question("Which animal is the fastest on land?", ("cheetah",)),
    Question("What do bees make?", ("honey",)),
    Question("What color is a ripe banana?", ("yellow",)),
    Question("What color is the sky on a clear day?", ("blue",)),
    Question("How many days are in a week?", ("seven", "7")),
    Question("How many months are in a year?", ("twelve", "12")),
    Question("How many legs does a spider have?", ("eight", "8")),
    Question("How many sides does a triangle have?", ("three", "3")),
    Question("What is 2 + 2?", ("4", "four")),
    Question("What is the opposite of hot?", ("cold",)),
    Question("Who wrote Romeo and Juliet?", ("Shakespeare",)),
    Question("Who painted the Mona Lisa?", ("Leonardo", "Vinci")),
    Question("Who was the first president of the United States?", ("Washington",)),
    Question("Who developed the theory of relativity?", ("Einstein",)),
    Question("Who was the first person to walk on the Moon?", ("Armstrong",)),
    Question("Who wrote the Harry Potter books?", ("Rowling",)),
    Question("In which year did World War II end?", ("1945",)),
    Question("What does CPU stand for?", ("central processing unit",)),
    Question("Which company makes the iPhone?", ("Apple",)),
    Question("Give me two tips for sleeping better."),
    Question("Write two sentences about a dog."),
    Question("Explain what a library is."),
    Question("How do I boil an egg?"),
)


def mentions_a_question(text: str) -> bool:
    words = _words(text)
    return any(_words(question.prompt) in words for question in QUESTIONS)


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().replace("−", "-")


def _pattern(answer: str) -> str:
    """Return a regular expression for an answer as a whole: 5 is not in -5 or 5.5, nor C in C++."""
    text = _folded(answer).strip().rstrip(".!")
    text = re.sub(r"^(-?\d+)\.0+$", r"\1", text)  # 42.0 and 42 are one number
    if not text:
        return "(?!)"  # matches nothing
    before = r"(?<![^\W_])" if _is_spaced(text[0]) else ""  # no letter or digit
    if text[0].isdigit():
        before += r"(?<!\d[.,])(?<!(?<!\w)-)"  # no decimal point, and no minus sign
    after = r"(?![^\W_]|[+#])" if _is_spaced(text[-1]) else ""
    if text[-1].isdigit():
        after = rf"(?:\.0+)?{after}(?![.,]\d)"
    # A script that has no spaces may touch the answer on either side.
    before = rf"(?:{before}|(?<=[{_UNSPACED}]))"
    after = rf"(?:{after}|(?=[{_UNSPACED}]))"
    words = re.split(r"(?<=[^\W\d])[\s-]+(?=[^\W\d])|\s+", text)
    return before + r"[\W_]+".join(map(re.escape, words)) + after


def _is_spaced(letter: str) -> bool:
    return not re.match(f"[{_UNSPACED}]", letter)


def _words(text: str) -> str:
    words = re.findall(r"\w+", text.casefold())
    return f" {' '.join(words)} "

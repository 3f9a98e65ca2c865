"""Splits a formula into tokens, each of which knows its place."""

import re
from dataclasses import dataclass

from nestcore.errors import InputError
from nestcore.notes import option
from nestcore.wording import quoted

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?![\w.]))
    | (?P<name>\w[\w.]*|\.[\w.]+)
    | (?P<quoted>`(?:\\.|[^`\\])*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
    | (?P<symbol>\*\*|\S)""",
    re.VERBOSE | re.DOTALL,
)


@dataclass(frozen=True)
class Token:
    kind: str
    """number, name, quoted, symbol or end."""
    text: str
    index: int
    start: int

    @property
    def unquoted(self) -> str:
        return re.sub(r"""\\([\\`"'])""", r"\1", self.text[1:-1]) if self.kind == "quoted" else self.text


class Tokens:
    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = [
            Token(found.lastgroup or "", found[0], index, found.start())
            for index, found in enumerate(_TOKEN.finditer(text))
        ]
        self.position = 0

    def peek(self, ahead: int = 0) -> Token:
        at = self.position + ahead
        return self._tokens[at] if at < len(self._tokens) else Token("end", "", at, len(self._text))

    def take(self) -> Token:
        self.position += 1
        return self.peek(-1)

    def accept(self, *symbols: str) -> str | None:
        return self.take().text if self.peek().text in symbols else None

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            raise self.unexpected(repr(symbol))

    def has(self, symbol: str) -> bool:
        return any(token.text == symbol for token in self._tokens)

    def text_from(self, first: Token) -> str:
        """Up to the last token that was taken, spaced as statsmodels would."""
        texts, follows_value = [], False
        for token in self._tokens[first.index : self.position]:
            is_binary = follows_value and token.text in ("+", "-", "*", "/", "**", "^")
            texts.append(f" {token.text} " if is_binary else ", " if token.text == "," else token.text)
            follows_value = token.kind != "symbol" or token.text == ")"
        return "".join(texts)

    def unexpected(self, wanted: str) -> InputError:
        token = self.peek()
        if token.text in ("`", '"', "'"):
            return self.error(token, "this quote is never closed")
        return self.error(token, f"expected {wanted}" + (f", not {quoted(token.text)}" if token.text else ""))

    def error(self, token: Token, problem: str) -> InputError:
        rest = self._text[token.start :]
        near = rest if len(rest) <= 24 else rest[:21] + "..."
        place = f"character {token.start + 1} ({near!r})" if rest else "its end"
        return InputError(f"{option('formula')}, at {place}: {problem}")

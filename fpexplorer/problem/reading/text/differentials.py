"""How dt and the noises are spelt in equations, and the one plain name that each of them gets."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fpexplorer.formula.spelling import DOT
from fpexplorer.formula.tokens import Token, Tokens
from fpexplorer.formula.words import SPELT_OUT, function_of, other_spelling

CIRCLED = "_circled"  # ends the name of a noise that follows Stratonovich's circle
WHITE_LETTERS = ("xi", "eta", "zeta", "ξ", "η", "ζ")  # white noise without a statement that says so

# What tells one noise from another inside a word: the ends of dW_1, dW1 and dWx.
LABEL = r"(?P<label>(?:_[^\W_]{1,9}|\d{1,4}|(?<=[WBZ])[a-z]){0,3})"
_SUPERSCRIPTS = (["?"], ["{", "?", "}"], ["(", "?", ")"], ["{", "(", "?", ")", "}"])  # after the ^ of dW^{(2)}


def noise_name(letter: str, label: str) -> str:
    """dW1 for each of dW_1, dW^1 and dW^{(1)}, and dxi for ξ(t)."""
    label = re.sub(r"[\W_]", "", label)
    return "d" + SPELT_OUT.get(letter, letter) + ("" if label == "t" else label)


def typed_labels(noises: Sequence[str]) -> list[str]:
    """2 and S for dW2 and dWS, and nothing for no noise. The list is empty unless the labels tell the noises apart."""
    labels = [re.sub(rf"^d(?:{'|'.join(WHITE_LETTERS)}|.)", "", name) for name in noises]
    return labels if len(set(labels) - {""}) == len(set(noises) - {""}) else []


def process_name(word: str) -> str:
    """The name of the differential of a process such as N_1."""
    letter, label = re.split(r"(?=[_\d])|$", word, maxsplit=1)
    return noise_name(letter, label)


def raised_label(tokens: Tokens, index: int) -> tuple[str, int]:
    """The label that stands at `index` as a superscript, with any subscript after it, and the index after them."""
    for shape in _SUPERSCRIPTS:
        if tokens.are(index, "CARET", *("*" if mark == "?" else mark for mark in shape)):
            end = index + 1 + len(shape)
            return "star", end + (tokens.at(end).typed == "_t")
        label = tokens.at(index + 1 + shape.index("?"))
        if label.type in ("NAME", "NUMBER") and tokens.are(
            index, "CARET", *(label.type if s == "?" else s for s in shape)
        ):
            end = index + 1 + len(shape)
            return (label.text + tokens[end].text, end + 1) if tokens.at(end).typed[:1] == "_" else (label.text, end)
    return "", index


def _after_time(tokens: Tokens, index: int) -> int:
    return index + 3 * tokens.are(index, "(", "t", ")")


def has_noise(tokens: Tokens, declared: Collection[str]) -> bool:
    """A first look, before the problem's names are all known, for anything like dW or ξ(t)."""
    for index, token in enumerate(tokens):
        word = "d" * tokens.are(index - 1, "d") + token.text
        is_called = tokens.are(index + 1, "OPEN", "NAME", "CLOSE") or word.endswith("_t")
        is_noise = re.search(r"d[WBZ]", word) or (is_called and re.search("^(xi|z?eta)|[ξηζ]", word))
        if token.type == "NAME" and word not in declared and is_noise:
            return True
    return False


class _Differential(NamedTuple):
    factor: list[Token]  # the letters that were joined to its front
    name: str
    end: int  # the index of the first token after it


@dataclass(frozen=True)
class Spellings:
    """What decides whether a word is a differential."""

    declared: Collection[str]
    variables: Collection[str]
    processes: Collection[str] = ()  # the differentials of the processes that have a law, such as dN
    stated: Collection[str] = ()  # the noises that some statement is about
    white_letters: Collection[str] = ()  # the F of F(t), where a statement makes it a white noise

    def _noise(self, word: str, tokens: Tokens, index: int) -> tuple[str, int] | None:
        """The noise whose process is `word`, with any further label and (t) at `index`."""
        if process_name(word) in self.processes:
            return process_name(word), _after_time(tokens, index)
        match = re.fullmatch(rf"(?P<letter>[WBZwz]){LABEL}", word)
        raised, end = raised_label(tokens, index)
        is_parted = tokens.are(index - 2, "d") and word[0].isupper()  # d W is a noise even beside a variable W
        if (
            match is None
            or (word in self.variables and not raised and not is_parted)
            or (match["letter"] in self.declared and "d" in self.declared)
        ):
            return None
        has_first_noise = re.search(r"\^ ?\{? ?\(?1", tokens[0].source)  # beside dW^1, dW^2 is no square
        is_bracketed = any(token.text == "(" for token in tokens[index:end])
        if raised.rstrip(".") == "2" and not (match["label"] or is_bracketed or has_first_noise):
            span = tokens[index - 1].through(tokens[end - 1])
            raise span.refusal("this can be read in two ways", "Write dW2 for a second noise, or dt for the square.")
        return noise_name(match["letter"], match["label"] + raised), _after_time(tokens, end)

    def increment_at(self, tokens: Tokens, index: int) -> _Differential | None:
        """dt or dW, which may be joined to a factor before it, as in σdW, or parted by a space, as in d W."""
        token = tokens[index]
        if token.type != "NAME" or (token.text in self.declared and token.text != "d"):
            return None
        for place in (i for i, letter in enumerate(token.text) if letter == "d"):
            is_parted = place == len(token.text) - 1 and tokens.are(index + 1, "NAME")
            rest = tokens[index + 1].text if is_parted else token.text[place + 1 :]
            after = index + 1 + is_parted
            found = ("dt", after) if rest == "t" else self._noise(rest, tokens, after) if rest else None
            if found:
                return _Differential([token.cut(place)[0]] * (place > 0), *found)
        return None

    def _wiener_rate_at(self, tokens: Tokens, index: int) -> _Differential | None:
        r"""dW/dt, or \dot W."""
        token = tokens[index]
        if token.by == ("t",) and tokens.are(index, "DERIVATIVE", "OPEN", "NAME"):
            name = tokens[index + 2].text
            is_defined = name in self.declared and "∂" in token.typed  # ∂B/∂t
            noise = None if is_defined or f"d{name}" in self.declared else self._noise(name, tokens, index + 3)
            return _Differential([], noise[0], noise[1] + 1) if noise and tokens.are(noise[1], "CLOSE") else None
        if tokens.are(index, "NAME", DOT) and (token.text[0] in "WB" or process_name(token.text) in self.processes):
            noise = self._noise(token.text, tokens, index + 2)
            return noise and _Differential([], *noise)
        above = self.increment_at(tokens, index)  # σdW/dt and dW^1/dt, which are not plain enough for a DERIVATIVE
        if above and above.name != "dt" and tokens.are(above.end, "OVER"):
            below = next((shape for shape in (["dt"], ["d", "t"]) if tokens.are(above.end + 1, *shape)), None)
            return above._replace(end=above.end + 1 + len(below)) if below else None
        return None

    def white_noise_at(self, tokens: Tokens, index: int) -> _Differential | None:
        """dW/dt or ξ(t). A Greek letter may be joined to a factor before it."""
        token = tokens[index]
        if (rate := self._wiener_rate_at(tokens, index)) or token.type != "NAME":
            return rate
        raised, end = raised_label(tokens, index + 1)
        is_of_time = tokens.are(end, "(", "t", ")") or (
            tokens.are(end, "[", "t", "]") and token.text not in self.declared
        )
        if not is_of_time or (token.text in self.declared and not raised):
            return None
        letters = sorted({*WHITE_LETTERS, *self.white_letters})
        choices = [letter if letter in SPELT_OUT else rf"(?<![A-Za-z_]){re.escape(letter)}" for letter in letters]
        if match := re.search(rf"(?P<letter>{'|'.join(choices)}){LABEL}$", token.text):
            name = noise_name(match["letter"], match["label"] + raised)
            if match["letter"] in WHITE_LETTERS or name in self.stated:
                return _Differential([token.cut(match.start())[0]] * (match.start() > 0), name, end + 3)
        return None


def bare_noises(tokens: Tokens, declared: Collection[str]) -> list[int]:
    """Where an undeclared ξ or η_x, with no (t), ends a term as a factor. The η of 6πηa v is a viscosity."""
    return [
        index
        for index, (depth, token) in enumerate(tokens.depths())
        if depth == 0
        and token.type == "NAME"
        and re.fullmatch(rf"(?:{'|'.join(WHITE_LETTERS)})(?:_?\d+|_[^\W_])?", token.text)
        and {token.text, other_spelling(token.text)}.isdisjoint(declared)
        and tokens.at(index + 1).type in ("NOTHING", "PLUS", "MINUS")
        and tokens.at(index - 1).type not in ("CARET", "OVER", "OPERATOR")
        and not function_of(tokens.at(index - 1).text)
    ]


def with_differentials(tokens: Tokens, spellings: Spellings, langevin: bool) -> tuple[Tokens, set[str]]:
    """The tokens with one plain name for dt and for each noise, and those names."""
    found: list[Token] = []
    names = set()
    index = 0
    while index < len(tokens):
        match = spellings.white_noise_at(tokens, index) if langevin else spellings.increment_at(tokens, index)
        if match is None:
            is_lawless = tokens.are(index, "d", "NAME") and {"d", tokens[index + 1].text}.isdisjoint(spellings.declared)
            is_lawless = is_lawless and tokens[index + 1].text[0] in "NJL"  # as one word, dN is refused with a hint
            last = tokens[index + is_lawless]
            found.append(
                tokens[index].through(last).turned(last.type, "d" * is_lawless + last.text) if is_lawless else last
            )
            index += 1 + is_lawless
            continue
        name = match.name
        found += match.factor
        if found and (found[-1].type == "CIRCLE" or (found[-1].text == "o" and not match.factor)):
            name += CIRCLED * (name != "dt")
            del found[-2 if found[-2:-1] and found[-2].text == "*" else -1 :]
        span = tokens[index]._replace(start=match.factor[0].end) if match.factor else tokens[index]
        found.append(span.through(tokens[match.end - 1]).turned("NAME", name))
        names.add(name)
        index = match.end
    return Tokens(found), names

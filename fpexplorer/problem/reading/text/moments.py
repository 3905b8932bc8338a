"""Statements about noises, such as dW1 dW2 = rho dt and <xi(t) xi(t')> = 2 D delta(t - t')."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

from fpexplorer.formula.statements import Equality
from fpexplorer.formula.tokens import Phrase, Token, Tokens
from fpexplorer.problem.reading.text.differentials import LABEL, WHITE_LETTERS, noise_name, raised_label

WHITE_HINT = "Write (...) delta(t - t'). A noise with memory is a variable of its own, as in du = -u/tau dt + dW."
_PUNCTUATION = ("OPEN", "CLOSE", "LANGLE", "RANGLE", "COMMA", "TIMES")
_SQUARES = (["²"], ["CARET", "2"], ["CARET", "{", "2", "}"])
_KRONECKER = ("delta_ij", "δ_ij")
_DIRAC = ("delta", "δ")


@dataclass(frozen=True)
class NoiseMoment:
    """One noise gives its mean, and two give their covariance per unit time, or their correlation if `normalised`.

    In `right`, δ(t − t') has become dt.
    """

    noises: tuple[str, ...]
    left: Phrase
    right: Phrase
    normalised: bool
    white_letters: tuple[str, ...]  # the F of F(t), if the statement is about white noise

    def for_each_of(self, noises: Collection[str]) -> list["NoiseMoment"]:
        """<xi_i(t) xi_j(t')> = D delta_ij delta(t - t') as one statement for each noise xi. Any other stays."""
        stem = self.noises[0].removesuffix("i")
        family = sorted(noise for noise in noises if noise.startswith(stem))
        tokens: list[Token] = []
        for token in self.right.tokens:
            sign = next((sign for sign in _KRONECKER if token.text.endswith(sign)), None)
            factor = token.cut(len(token.text) - len(sign or ""))[0]
            one = [token.turned("OPEN", "("), token.turned("NUMBER", "1"), token.turned("CLOSE", ")")]
            tokens += [*[factor] * bool(factor.text), *one] if sign else [token]
        if self.noises != (f"{stem}i", f"{stem}j") or len(tokens) == len(self.right.tokens) or not family:
            return [self]
        return [replace(self, noises=(noise, noise), right=self.right.having(tokens)) for noise in family]


class _NamedNoise(NamedTuple):
    name: str
    letter: str
    kind: str  # "increment" for dW, "process" for W, or "white" for ξ(t)


def _after_instant(tokens: Tokens, index: int) -> int | None:
    """The index after t, t', s or t_1."""
    is_instant = tokens.are(index, "NAME") and re.fullmatch(r"[ts](_?\d)?", tokens[index].text)
    return index + 1 + tokens.are(index + 1, "PRIME") if is_instant else None


def _wiener_at(tokens: Tokens, index: int) -> tuple[_NamedNoise, int] | None:
    is_parted = tokens.are(index, "d", "NAME")
    match = re.fullmatch(rf"(?P<d>d?)(?P<letter>[WBZwz]){LABEL}", tokens[index + is_parted].text)
    if match is None:
        return None
    raised, end = raised_label(tokens, index + is_parted + 1)
    kind = "increment" if is_parted or match["d"] else "process"
    return _NamedNoise(noise_name(match["letter"], match["label"] + raised), match["letter"], kind), end


def _white_at(tokens: Tokens, index: int) -> tuple[_NamedNoise, int] | None:
    match = re.fullmatch(rf"(?P<letter>[^\W\d_]+){LABEL}", tokens[index].text)
    if match is None:
        return None
    letter = match["letter"]
    if letter in WHITE_LETTERS and match["label"] == "_s":
        return _NamedNoise(noise_name(letter, ""), letter, "white"), index + 1
    raised, end = raised_label(tokens, index + 1)
    closing = _after_instant(tokens, end + 1) if tokens.are(end, "(") else None
    if closing is None or not tokens.are(closing, ")"):
        return None
    return _NamedNoise(noise_name(letter, match["label"] + raised), letter, "white"), closing + 1


def _noises_in(tokens: Tokens) -> list[_NamedNoise]:
    """The noises among tokens that hold nothing else but brackets and signs of multiplication."""
    for noise_at in (_wiener_at, _white_at):
        noises = []
        index = 0
        while index < len(tokens):
            if tokens[index].type in _PUNCTUATION:
                index += 3 if tokens.are(index, "(", "t", ")") else 1
            elif tokens[index].type == "NAME" and (found := noise_at(tokens, index)):
                noises.append(found[0])
                index = found[1]
            else:
                break
        else:
            return noises
    return []


def _parted(tokens: Tokens) -> Tokens:
    """The word dW1dW2 as two."""
    found = []
    for token in tokens:
        while token.type in ("NAME", "SUBSCRIPT") and (joint := re.search(r"(?<=.)d([WBZwz]|$)", token.text)):
            head, rest = token.cut(joint.start())
            found.append(head)
            token = rest.turned("NAME")
        found.append(token)
    return Tokens(found)


def _without_square(tokens: Tokens) -> Tokens | None:
    """The tokens without the square that ends them, if one does."""
    for end in range(len(tokens), 0, -1):
        for square in _SQUARES:
            if tokens.are(end - len(square), *square):
                return Tokens(tokens[: end - len(square)])
        if tokens[end - 1].type != "RANGLE" and tokens[end - 1].text != "]":
            break
    return None


def _per_unit_time(right: Phrase, kind: str) -> Phrase:
    """The right side with the name dt for dt itself, for the δ(t − t') of white noise, and for a process's t."""
    tokens = right.tokens
    found: list[Token] = []
    index = 0
    while index < len(tokens):
        token = tokens[index]
        word = token.text if token.type == "NAME" else ""
        mark, end = "dt", index + 1
        if word.endswith("d") and tokens.are(end, "t"):
            mark, end = "d", end + 1
        elif kind == "process" and word == "t":
            mark = "t"
        elif kind == "white" and word.endswith(_DIRAC) and tokens.are(end, "("):
            minus = _after_instant(tokens, end + 1)
            closing = minus and tokens.are(minus, "MINUS") and _after_instant(tokens, minus + 1)
            if closing and tokens.are(closing, ")"):
                mark, end = next(sign for sign in _DIRAC if word.endswith(sign)), closing + 1
        if word.endswith(mark):
            factor, sign = token.cut(len(word) - len(mark))
            found += [*[factor] * bool(factor.text), sign.through(tokens[end - 1]).turned("NAME", "dt")]
        else:
            found.append(token)
        index = end
    return right.having(found)


def _read(left: Phrase, right: Phrase) -> NoiseMoment | None:
    tokens = left.tokens
    is_named = re.fullmatch(r"E|[Cc]orr?|[Cc]ov|d", tokens[0].text) and tokens.at(1).type in ("OPEN", "LANGLE")
    word = tokens[0].text.lower() if is_named else ""
    is_average = bool(word) or tokens.are(0, "LANGLE")
    inside = _parted(Tokens(tokens[bool(word) :]))
    noises = _noises_in(inside)
    if len(noises) < 2 and (root := _without_square(inside)) is not None:
        noises = _noises_in(root) * 2
    if len(noises) not in ((1, 2) if is_average and word != "d" else (2,)):
        return None
    is_increment = all(noise.kind == "increment" for noise in noises)
    # E(w, z) and f(t) g(t) are no statements about noise.
    if not is_increment and (not is_average or (word == "e" and inside.are(0, "(") and tokens[0].typed == "E")):
        return None
    kind = "white" if noises[0].kind == "white" else "increment" if is_increment or word == "d" else "process"
    letters = tuple(noise.letter for noise in noises if kind == "white")
    names = tuple(noise.name for noise in noises)
    return NoiseMoment(names, left, _per_unit_time(right, kind), word.startswith("cor"), letters)


def read_moment(equality: Equality) -> NoiseMoment | None:
    """The statement about noises that this is, if any. A correlation may stand on either side."""
    right = equality.right
    if re.fullmatch("[Cc]orr?", right.tokens[0].text) and right.tokens.are(1, "("):
        return _read(right, equality.left)
    moment = _read(equality.left, right)
    if moment and moment.white_letters and "t" in (words := moment.right.tokens.words) and "dt" not in words:
        raise right.refusal("this noise is not white", WHITE_HINT)
    return moment

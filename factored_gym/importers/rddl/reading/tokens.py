"""Turns RDDL as people write it into the tokens that pyRDDLGym's stricter grammar takes.

Only forms with one possible meaning are mended. Each token keeps its line, for messages.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from factored_gym.support.errors import FileFormatError
from factored_gym.support.extras import import_extra

OTHERWISE = float("nan")
"""Stands, by its identity, for a probability that is written `otherwise`: whatever the other cases leave."""

# Names are matched too, so that the digits in one are not taken for a number.
_LEXEME = re.compile(
    r"(?P<blank>//[^\n]*|/\*.*?\*/|[^\S\n]|[\x1a\u200b\ufeff])"
    r"|[A-Za-z@?][\w-]*"
    r"|(?P<real>(?:[0-9]+\.?[0-9]*|\.[0-9]+)[eE][+-]?[0-9]+|[0-9]+\.[0-9]*)",
    re.DOTALL,
)
_LISTS = {"OBJECTS", "INIT_STATE", "NON_FLUENTS"}
_BRACED_SECTIONS = _LISTS | {
    "REQUIREMENTS",
    "TYPES",
    "PVARIABLES",
    "CPFS",
    "CDFS",
    "TERMINATION",
    "ACTION_PRECONDITIONS",
    "STATE_ACTION_CONSTRAINTS",
    "STATE_INVARIANTS",
}
_SETTINGS = {"DOMAIN", "NON_FLUENTS", "MAX_NONDEF_ACTIONS", "HORIZON", "DISCOUNT", "REWARD"}
# Words that pyRDDLGym reserves and people use as names. Each is a keyword only between these neighbours.
_SOFT_KEYWORDS = {
    "LEVEL": ({"COMMA"}, "ASSIGN_EQUAL"),
    "ROW": ({"LBRACK"}, "ASSIGN_EQUAL"),
    "COLUMN": ({"COMMA"}, "ASSIGN_EQUAL"),
    "DET": (None, "UNDERSCORE"),
    "INVERSE": (None, "LBRACK"),
    "POLICY": (None, "IDENT"),
    "TERMINAL": (set[str](), ""),
}


@dataclass
class Token:
    """One token, as PLY's parser reads it."""

    type: str
    value: object
    lineno: int


def read_tokens(text: str, path: Path) -> list[Token]:
    """The tokens of one file.

    Raises:
        FileFormatError: At a character that RDDL does not have, or a block or section that is given twice.
    """
    tokens = list(_scan(_LEXEME.sub(_respell, text), path))
    padding = Token("", "", 0)
    neighbours = zip([padding, *tokens], tokens, [*tokens[1:], padding], strict=False)
    mended = [token for triple in neighbours if (token := _mend(*triple))]
    tokens = list(_close_sections(mended))
    _refuse_repeats(tokens, path)
    return _without_empty_lists(tokens)


def syntax_error(path: Path, line: int, problem: str) -> NoReturn:
    """Refuse the file for a syntax error in this line."""
    raise FileFormatError(f"{path}, line {line}: syntax error: {problem}")


def _respell(match: re.Match[str]) -> str:
    """The text that replaces a lexeme. Comments and unusual spaces become a space, and `1e-3` becomes `0.001`."""
    if match["blank"]:
        return " " + "\n" * match[0].count("\n")
    if match["real"]:
        number = float(match[0])
        return np.format_float_positional(number, trim="0") if math.isfinite(number) else "pos-inf"
    return match[0]


def _scan(text: str, path: Path) -> Iterator[Token]:
    lexer = _lexer()
    lexer.lineno = 1
    # pyRDDLGym would skip the character and read on, which can change what the file means.
    lexer.lexerrorf = lambda token: syntax_error(path, token.lineno, f"unexpected character {token.value[0]!r}")
    lexer.input(text)
    return (Token(token.type, token.value, token.lineno) for token in iter(lexer.token, None))


def _mend(before: Token, token: Token, after: Token) -> Token | None:
    """The token that pyRDDLGym's grammar expects in this place, or None for one to drop."""
    kind = token.type
    if kind in _SOFT_KEYWORDS:
        befores, following = _SOFT_KEYWORDS[kind]
        is_keyword = after.type == following and (befores is None or before.type in befores)
        return token if is_keyword else replace(token, type="IDENT")
    if kind == "OTHERWISE":
        return replace(token, type="DEFAULT") if after.type == "COLON" else Token("DOUBLE", OTHERWISE, token.lineno)
    is_trailing_comma = kind == "COMMA" and after.type in ("RCURLY", "RPAREN")
    is_second_semicolon = kind == "SEMI" and before.type == "SEMI"
    is_plain_sign = kind == "PLUS" and before.type == "ASSIGN_EQUAL"
    marks_an_object = kind == "DOLLAR_SIGN" and after.type == "IDENT"  # `$a`, as RDDL 2 writes the object a
    return None if is_trailing_comma or is_second_semicolon or is_plain_sign or marks_an_object else token


def _close_sections(tokens: list[Token]) -> Iterator[Token]:
    """The tokens, with sections closed as the grammar wants.

    A section's closing brace gets its semicolon, a block's loses it, and `discount = 1` becomes a real number.
    """
    depth = 0
    section = ""
    for token, after in zip(tokens, [*tokens[1:], None], strict=False):
        depth += (token.type == "LCURLY") - (token.type == "RCURLY")
        if depth == 1 and token.type in _BRACED_SECTIONS | _SETTINGS:
            section = token.type
        if depth == 0 and token.type == "SEMI":
            continue
        yield replace(token, type="DOUBLE") if (section, token.type) == ("DISCOUNT", "INTEGER") else token
        closes_section = depth == 1 and token.type == "RCURLY" and section in _BRACED_SECTIONS
        if closes_section and after and after.type != "SEMI":
            yield Token("SEMI", ";", token.lineno)


def _without_empty_lists(tokens: list[Token]) -> list[Token]:
    """The tokens, without empty lists. `init-state { };` says nothing, and pyRDDLGym's grammar wants an entry."""
    kept: list[Token] = []
    for token in tokens:
        kept.append(token)
        last = [recent.type for recent in kept[-4:]]
        if last[0] in _LISTS and last[1:] == ["LCURLY", "RCURLY", "SEMI"]:
            del kept[-4:]
    return kept


def _refuse_repeats(tokens: list[Token], path: Path) -> None:
    """Refuse a section or a block that is given twice.

    Of two sections of one kind, or two blocks of one name, pyRDDLGym would keep the last without a word.
    """
    depth = 0
    blocks: set[str] = set()
    sections: set[str] = set()
    for token, after in pairwise(tokens):
        depth += (token.type == "LCURLY") - (token.type == "RCURLY")
        if depth == 0 and token.type in ("DOMAIN", "NON_FLUENTS", "INSTANCE"):
            sections.clear()
            seen = blocks
            name = f"{token.value} {after.value}"
        elif depth == 1 and token.type in _BRACED_SECTIONS | _SETTINGS:
            is_inline = (token.type, after.type) == ("NON_FLUENTS", "LCURLY")
            seen = sections
            name = "non-fluents { }" if is_inline else str(token.value).replace("cdfs", "cpfs")
        else:
            continue
        if name in seen:
            raise FileFormatError(f"{path}, line {token.lineno}: {name} is given a second time; keep one")
        seen.add(name)


@cache
def _lexer() -> Any:
    scanner = import_extra("pyRDDLGym.core.parser.parser", "rddl").RDDLlex()
    scanner.build()
    return scanner._lexer  # noqa: SLF001  (pyRDDLGym offers no hook for errors)

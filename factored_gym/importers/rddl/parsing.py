"""Finds RDDL files and runs pyRDDLGym's parser on them, with errors that give the file and line."""

import contextlib
import io
import re
import threading
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from factored_gym.support.checks import one_line, unknown
from factored_gym.support.errors import FileFormatError, InputError, ModelError
from factored_gym.support.extras import import_extra
from factored_gym.support.files import PathLike, decode

_PARSER_LOCK = threading.Lock()
_SECTIONS = re.compile(
    "domain|non-fluents|instance|objects|init-state|max-nondef-actions|horizon|discount|types|pvariables|cpfs|cdfs"
    "|reward|termination|action-preconditions|state-action-constraints"
)


def locate(domain: PathLike, instance: PathLike | int | None) -> list[Path]:
    """The files to read, from paths or from rddlrepository's names."""
    if Path(domain).is_file():
        return [Path(domain)] if instance is None else [Path(domain), Path(str(instance))]
    if Path(domain).suffix or len(Path(domain).parts) > 1:
        raise FileNotFoundError(f"there is no RDDL file {domain}")
    with contextlib.redirect_stdout(io.StringIO()):
        repository = import_extra("rddlrepository", "rddl").RDDLRepoManager()
    if domain not in repository.list_problems():
        raise InputError(f"no such file, and {unknown('rddlrepository problem', domain, repository.list_problems())}")
    problem = repository.get_problem(domain)
    if str(instance) in problem.list_instances():
        return [Path(problem.get_domain()), Path(problem.get_instance(str(instance)))]
    if Path(str(instance)).is_file():
        return [Path(problem.get_domain()), Path(str(instance))]
    raise InputError(f"{domain}: {unknown('instance', instance, sorted(problem.list_instances()))}, or a file")


def parse(paths: list[Path]) -> Any:
    """pyRDDLGym's lifted model of the files."""
    # Only comments may hold other than ASCII, so any single-byte code page reads alike.
    texts = [decode(path.read_bytes(), path, fallback="latin-1") for path in paths]
    with _PARSER_LOCK, contextlib.redirect_stdout(io.StringIO()):
        for path, text in zip(paths, texts, strict=True):
            with contextlib.suppress(KeyError):  # its syntax is right, but alone it is not a whole problem
                _parse(text, path)
            _refuse_repeats(text, path)
        try:
            tree = _parse("\n".join(texts), paths[-1])
        except KeyError as missing:
            part = str(missing.args[0]).replace("_", "-")
            raise FileFormatError(f"{' and '.join(map(str, paths))}: the {part} block is missing") from None
    wanted, found = getattr(tree.instance, "non_fluents", None), tree.non_fluents.name
    if wanted not in (None, found) and any(re.search(rf"non-fluents\s+{re.escape(wanted)}\s*{{", own) for own in texts):
        raise FileFormatError(f"{paths[-1]}: the instance names non-fluents {wanted}, but {found} is also given")
    for setting in ("horizon", "discount"):
        if not isinstance(getattr(tree.instance, setting, None), int | float):
            raise ModelError(f"{paths[-1]}: the instance must give a number as its {setting}")
    with as_model_errors():
        return import_extra("pyRDDLGym.core.compiler.model", "rddl").RDDLLiftedModel(tree)


def check_types(lifted: Any) -> None:
    """pyRDDLGym's own checks: undefined names, wrong arguments, fluents that depend on each other in a cycle."""
    with as_model_errors():
        import_extra("pyRDDLGym.core.simulator", "rddl").RDDLSimulator(lifted)


@contextlib.contextmanager
def as_model_errors() -> Iterator[None]:
    # pyRDDLGym's errors share no base class, and some faults of a file surface as plain built-in ones.
    try:
        yield
    except Exception as error:
        raise ModelError(f"invalid RDDL ({type(error).__name__}): {one_line(error)[:400]}") from error


def _refuse_repeats(text: str, path: Path) -> None:
    """Of two blocks or sections of one kind, pyRDDLGym's parser would keep the last without a word."""
    depth, seen, words = 0, [set[str](), set[str]()], list[str]()
    for match in re.finditer(r"//.*|[\w-]+|[{}=;]", text):
        token = match[0]
        if token not in "{}=;":
            words += [] if token.startswith("//") else [token]
            continue
        if depth < 2 and token in "{=" and words and _SECTIONS.fullmatch(words[0]):
            if words[0] + token in seen[depth]:
                line = text.count("\n", 0, match.start()) + 1
                raise FileFormatError(f"{path}, line {line}: {words[0]} is given a second time; keep one")
            seen[depth].add(words[0] + token)
        depth, words = depth + (token == "{") - (token == "}"), []
        if depth == 0:
            seen[1].clear()


def _parse(text: str, path: Path) -> Any:
    def refuse(line: int, problem: str) -> None:
        raise FileFormatError(f"{path}, line {line}: syntax error: {problem}")

    def on_syntax_error(token: Any) -> None:
        if token is None:
            refuse(text.rstrip().count("\n") + 1, "the file ends too early")
        refuse(token.lineno, f"unexpected {token.value!r}")

    parser = _parser()
    lexer, grammar = parser.lexer._lexer, parser._parser  # noqa: SLF001  (pyRDDLGym offers no hook for errors)
    lexer.lineno, grammar.errorfunc = 1, on_syntax_error
    # pyRDDLGym would skip the character and read on, which can change what the file means.
    lexer.lexerrorf = lambda token: refuse(token.lineno, f"unexpected character {token.value[0]!r}")
    return parser.parse(text)


@cache
def _parser() -> Any:
    module = import_extra("pyRDDLGym.core.parser.parser", "rddl")
    parser = module.RDDLParser(lexer=None, verbose=False)
    parser.build(debug=False, write_tables=False, errorlog=module.yacc.NullLogger())
    return parser

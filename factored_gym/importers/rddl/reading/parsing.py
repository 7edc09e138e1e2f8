"""Finds RDDL files, parses them with pyRDDLGym's grammar, and puts the blocks of one instance together."""

import contextlib
import io
import threading
import warnings
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any, TypeAlias

from factored_gym.importers.rddl.reading.tokens import Token, read_tokens, syntax_error
from factored_gym.support.checks import listing, one_line, unknown
from factored_gym.support.errors import FileFormatError, InputError, ModelError
from factored_gym.support.extras import import_extra
from factored_gym.support.files import PathLike, decode

# pyRDDLGym is optional and has no type annotations, so its classes are known here only by name.
Lifted: TypeAlias = Any
"""An `RDDLLiftedModel`: a domain with one instance's objects and values."""
Tree: TypeAlias = Any
"""An `Expression` of the syntax tree. As a fluent's argument, a variable or a literal is a plain string."""
Block: TypeAlias = Any
"""A `Domain`, `NonFluents` or `Instance`. Its sections are attributes."""

_PARSER_LOCK = threading.Lock()
_LONGEST_MESSAGE = 400  # pyRDDLGym's messages can list every object of an instance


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


def parse(paths: list[Path], instance_name: str | None) -> Lifted:
    """The problem in the files. Its `horizon` is None if the instance sets no last step."""
    paths = list({path.resolve(): path for path in paths}.values())
    files = [_read_blocks(path) for path in paths]
    source = " and ".join(map(str, paths))
    instance = _choose_instance(files, instance_name, source)
    domain = _named_block(files, "domain", instance, source)
    if domain is None:
        raise FileFormatError(f"{source}: the domain block is missing")
    for setting in ("horizon", "discount"):
        if not hasattr(instance, setting):
            raise ModelError(f"{paths[-1]}: the instance must give a number as its {setting}")
    horizon = instance.horizon
    if not isinstance(horizon, int | str):  # terminate-when (condition)
        domain.terminals = [*domain.terminals, horizon]
    instance.horizon = 0  # pyRDDLGym takes only a number
    blocks = {"domain": domain, "non_fluents": _non_fluents(files, instance, source), "instance": instance}
    with as_model_errors():
        lifted = pyrddlgym("compiler.model").RDDLLiftedModel(pyrddlgym("parser.rddl").RDDL(blocks))
    lifted.horizon = horizon if isinstance(horizon, int) else None
    return lifted


def pyrddlgym(module: str) -> ModuleType:
    """A module of `pyRDDLGym.core`."""
    return import_extra(f"pyRDDLGym.core.{module}", "rddl")


@contextlib.contextmanager
def as_model_errors() -> Iterator[None]:
    """A context that turns pyRDDLGym's errors into `ModelError`s.

    They share no base class, and some faults of a file surface as plain built-in ones.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are about what its own tools support
            yield
    except (RecursionError, MemoryError):
        raise
    except Exception as error:
        raise ModelError(f"invalid RDDL ({type(error).__name__}): {one_line(error)[:_LONGEST_MESSAGE]}") from error


Blocks = dict[str, dict[str, Block]]
"""One file's blocks, by kind and name."""


def _choose_instance(files: list[Blocks], name: str | None, source: str) -> Block:
    """The instance block to import.

    Where the domain's file holds instances too, those of the instance file come first.
    """
    instances = next((blocks["instance"] for blocks in reversed(files) if blocks["instance"]), None)
    if instances is None:
        raise FileFormatError(f"{source}: the instance block is missing")
    if name is None and len(instances) > 1:
        raise InputError(f"{source}: there are the instances {listing(instances)}; choose one with instance_name")
    if name is not None and name not in list(instances):
        raise InputError(f"{source}: {unknown('instance_name', name, instances)}")
    return instances[name or next(iter(instances))]


def _named_block(files: list[Blocks], kind: str, instance: Block, source: str) -> Block | None:
    """The block that the instance names. Published instances misspell that name, so the only block will do."""
    found = {name: block for blocks in files for name, block in blocks[kind].items()}
    wanted = getattr(instance, kind, None)
    if wanted not in found and len(found) > 1:
        raise FileFormatError(
            f"{source}: instance {instance.name} must name its {kind.replace('_', '-')}, one of {listing(found)}"
        )
    return found.get(wanted or "", next(iter(found.values()), None))


def _non_fluents(files: list[Blocks], instance: Block, source: str) -> Block:
    """The objects and non-fluents, which may stand in a block of their own, in the instance, or nowhere."""
    wanted = getattr(instance, "non_fluents", None)
    is_inline = hasattr(instance, "init_non_fluent")
    block = _named_block(files, "non_fluents", instance, source) if wanted or not is_inline else None
    if block is None and wanted and not is_inline:
        raise FileFormatError(f"{source}: the non-fluents block {wanted}, which the instance names, is missing")
    if is_inline and block and block.name == wanted and hasattr(block, "init_non_fluent"):
        raise FileFormatError(f"{source}: the instance names non-fluents {wanted}, and also gives its own; keep one")
    objects: dict[str, list[str]] = {}
    for kind, names in [*getattr(block, "objects", ()), *getattr(instance, "objects", ())]:
        if objects.setdefault(kind, names) != names:
            raise FileFormatError(f"{source}: the objects of type {kind} are given a second time; keep one list")
    values = getattr(instance if is_inline else block, "init_non_fluent", [])
    sections = {"objects": list(objects.items()), "init_non_fluent": values}
    return pyrddlgym("parser.nonfluents").NonFluents(wanted, sections)


def _read_blocks(path: Path) -> Blocks:
    # Only comments may hold other than ASCII, so any single-byte code page reads alike.
    text = decode(path.read_bytes(), path, fallback="latin-1")
    with _PARSER_LOCK:
        parser = _parser()
        tokens = iter(read_tokens(text, path))
        parser.lexer = SimpleNamespace(input=lambda _: None, token=lambda: next(tokens, None))
        try:
            parsed = parser.parse(text)
        except KeyError as missing:
            raise FileFormatError(f"{path}: the domain's {missing.args[0]} section is missing") from None
        except _Unexpected as error:
            if (token := error.args[0]) is None:
                syntax_error(path, text.rstrip().count("\n") + 1, "the file ends too early")
            syntax_error(path, token.lineno, f"unexpected {token.value!r}")
    blocks: Blocks = {"domain": {}, "non_fluents": {}, "instance": {}, "policy": {}}
    for kind, parts in parsed:
        block = parts[0] if kind == "instance" else parts
        blocks[kind][block.name] = block
    return blocks


class _Unexpected(Exception):
    """Carries the token at which the grammar fails, or None at the end of the file."""


class _EveryBlock:
    """Makes pyRDDLGym's parser return all blocks as they are written. PLY reads the rules from the docstrings."""

    def p_rddl(self, rule: list[Any]) -> None:
        """rddl : rddl_block"""
        rule[0] = rule[1]

    def p_rddl_block(self, rule: list[Any]) -> None:
        """rddl_block : rddl_block domain_block
        | rddl_block instance_block
        | rddl_block nonfluent_block
        | rddl_block policy_block
        | empty"""
        rule[0] = [] if rule[1] is None else [*rule[1], rule[2]]

    def p_error(self, token: Token | None) -> None:
        raise _Unexpected(token)

    def fake_nonfluents_block(self, sections: object) -> None:
        """Leaves an instance's own objects and non-fluents in it."""


@cache
def _parser() -> Any:
    module = pyrddlgym("parser.parser")
    parser = type("Parser", (_EveryBlock, module.RDDLParser), {})(lexer=None, verbose=False)
    parser.build(start="rddl", debug=False, write_tables=False, errorlog=module.yacc.NullLogger())
    return parser

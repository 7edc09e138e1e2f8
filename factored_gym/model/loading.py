"""Builds a model from its file."""

from pathlib import Path

from factored_gym.model.exports import model_file
from factored_gym.model.mdp import FactoredMDP
from factored_gym.support.errors import FileFormatError, ModelError
from factored_gym.support.files import PathLike, decode
from factored_gym.support.memory import refuses_when_out_of_memory, require_memory


def model_from_json(text: str, source: object) -> FactoredMDP:
    """The model in the text of a model file. `source` names the file in messages."""
    try:
        return FactoredMDP(**model_file.arguments_from_json(text, source))
    except ModelError as error:
        raise ModelError(f"{source}: {error}") from None


@refuses_when_out_of_memory
def load_model(path: PathLike) -> FactoredMDP:
    """Read a model that `FactoredMDP.save` or a person wrote. No code in the file is run.

    Args:
        path: A JSON file in the format of docs/formats.md, from this release or an earlier one.

    Returns:
        The model, checked as if it had been built in Python.

    Raises:
        FileFormatError: If the file is damaged, of another kind, or from a newer release.
        ModelError: If it describes no valid model.
        OSError: If it cannot be read.
    """
    require_memory(3 * Path(path).stat().st_size, f"reading {path}")
    data = Path(path).read_bytes()
    if data.startswith(b"PK\x03\x04"):
        raise FileFormatError(f"{path} is an archive, not a model file; if it is a plan, use load_plan")
    text = decode(data, path)
    del data
    require_memory(_bytes_to_read(text), f"reading {path}")
    return model_from_json(text, path)


def _bytes_to_read(text: str) -> int:
    """A number takes a place in a list, in an array and in its copy, and an object unless it is 0."""
    n_numbers, n_zeros = text.count(","), text.count(" 0.0,") + text.count(" 0,")
    return len(text) + 24 * n_numbers + 32 * (n_numbers - n_zeros) + 72 * text.count("[")

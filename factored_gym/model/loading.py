"""Builds a model from its file."""

from pathlib import Path

from factored_gym.model.exports import model_file
from factored_gym.model.mdp import FactoredMDP
from factored_gym.support.errors import FileFormatError, ModelError
from factored_gym.support.files import PathLike, decode
from factored_gym.support.memory import require_memory


def model_from_json(text: str, source: object) -> FactoredMDP:
    """The model in the text of a model file. `source` names the file in messages."""
    try:
        return FactoredMDP(**model_file.arguments_from_json(text, source))
    except ModelError as error:
        raise ModelError(f"{source}: {error}") from None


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
    require_memory(4 * Path(path).stat().st_size, f"reading {path}")
    data = Path(path).read_bytes()
    if data.startswith(b"PK\x03\x04"):
        raise FileFormatError(f"{path} is an archive, not a model file; if it is a plan, use load_plan")
    return model_from_json(decode(data, path), path)

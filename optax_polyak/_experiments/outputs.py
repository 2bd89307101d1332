"""The two files of `compare`, which replaces only its own result for the same data."""

import math
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from optax_polyak._experiments.errors import InputError
from optax_polyak._experiments.results import read_json, write_json


def _refusal(path: Path) -> InputError:
    return InputError(
        f"{path} is not an earlier result of `compare` for this data: move it away, or "
        "name another folder with --out."
    )


def _checksum(path: Path) -> int | None:
    return zlib.crc32(path.read_bytes()) if path.exists() else None


class Outputs(NamedTuple):
    results: Path
    picture: Path
    earlier: dict[str, Any]  # empty if there is no result yet

    @classmethod
    def claim(cls, folder: Path, name: str) -> "Outputs":
        """Makes the checks that need no computation."""
        results, picture = folder / "results.json", folder / "convergence.png"
        earlier = read_json(results) if results.exists() else {}
        if earlier and (
            earlier.get("experiment") != "compare" or earlier["data"]["name"] != name
        ):
            raise _refusal(results)
        found = _checksum(picture)
        if found is not None and not (earlier and earlier.get("picture", found) == found):
            raise _refusal(picture)
        folder.mkdir(parents=True, exist_ok=True)
        return cls(results, picture, earlier)

    def check_same(self, data: dict[str, Any], f_star: float) -> None:
        """The minimum tells apart two files of one name and one shape."""
        if not self.earlier:
            return
        if self.earlier["data"] != data or not math.isclose(self.earlier["f_star"], f_star):
            raise _refusal(self.results)
        print(f"Replacing the earlier result for this data in {self.results.parent}.")

    def write(self, content: dict[str, Any]) -> None:
        write_json(self.results, content | {"picture": _checksum(self.picture)})

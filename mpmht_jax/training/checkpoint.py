"""Where a training is kept: its checkpoint while it runs, and its trained files after."""

import dataclasses
import itertools
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import jax

from ldpc.runtime.arrays import on_host
from mpmht_jax.core.description import require_same
from mpmht_jax.core.documents import (
    MAX_DOCUMENT_BYTES,
    encode_document,
    sole_writer,
    write_atomically,
)
from mpmht_jax.core.hosts import from_leader, is_leader
from mpmht_jax.simulation.results.migration import CHECKPOINT, TRAINED, open_stored
from mpmht_jax.training.learner import Learner
from mpmht_jax.training.trained import Trained


@dataclasses.dataclass
class Store:
    """The trained files, and beside the first of them the checkpoint. With no files it is idle."""

    files: Sequence[Path]
    configs: list[dict[str, Any]]
    held: ExitStack
    overwrite: bool

    @property
    def _partial(self) -> Path:
        return self.files[0].with_name(f"{self.files[0].name}.partial")

    def claim(self) -> bool:
        """Lock the files, and tell whether they already hold this training."""
        for file, config in zip(self.files, self.configs, strict=False):
            if file.is_dir():
                raise ValueError(f"out={file} is a folder; name a file, such as gamma.json")
            self.held.enter_context(sole_writer(file, file.with_name(f".{file.name}.lock")))
            if file.exists() and not self.overwrite:
                with open_stored(file, TRAINED) as document:
                    stored = document["config"]
                self._require_same(file, stored, config)
        return bool(self.files) and not self.overwrite and all(map(Path.exists, self.files))

    def restore(self, learners: Sequence[Learner]) -> None:
        """Take up an interrupted training, if there is one. Refuse one that could not be stored."""
        arrays = jax.tree.leaves([one.arrays for one in learners]) if self.files else []
        size = sum(on_host(x).nbytes for x in arrays)
        if size > 0.7 * MAX_DOCUMENT_BYTES:  # as text it grows by a third
            raise ValueError(
                f"the weights and the optimiser's state take {size:,} bytes, too many for a "
                f"checkpoint of {MAX_DOCUMENT_BYTES:,}; leave out out=, and save them in a callback"
            )
        stored = from_leader(self._checkpoint)
        try:
            for learner, entry in zip(learners, stored, strict=False):
                learner.restore(entry)
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"{self._partial} cannot be used ({error}); delete it to start again"
            ) from None

    def _checkpoint(self) -> list[dict[str, Any]]:
        """The learners of an interrupted training, if there is one."""
        if not self.files or not self._partial.exists():
            return []
        with open_stored(self._partial, CHECKPOINT) as document:
            configs, learners = document["configs"], document["learners"]
        try:
            for stored, config in itertools.zip_longest(configs, self.configs):
                self._require_same(self._partial, stored or {}, config or {})
        except ValueError:
            if self.overwrite:
                return []
            raise
        return learners

    def save(self, learners: Sequence[Learner]) -> None:
        """Write the checkpoint."""
        if self.files and is_leader():
            body = {
                "configs": self.configs,
                "learners": [one.to_json() for one in learners],
            }
            write_atomically({self._partial: encode_document(CHECKPOINT, body)})

    def finish(self, trained: Sequence[Trained]) -> None:
        """Write the trained files, then drop the checkpoint."""
        for file, result in zip(self.files, trained, strict=False):
            result.save(file)
        if self.files:
            self._partial.unlink(missing_ok=True)

    @staticmethod
    def _require_same(file: Path, stored: Any, config: Any) -> None:
        fix = "Choose another name, or replace it with --overwrite"
        require_same(stored, config, f"{file} holds a different training", fix)

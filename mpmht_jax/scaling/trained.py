"""A scaling with learned parameters, and its JSON file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import serialization

from mpmht_jax.names.table import SCALINGS
from mpmht_jax.scaling.base import BitContext
from mpmht_jax.scaling.notation import (
    format_scaling,
    parse_scaling,
    scalar_values,
    stage_texts,
)
from mpmht_jax.storage.documents import PathLike, encode_document, open_document, write_atomically

SCALING_FILE = "mpmht-scaling"


@dataclass(frozen=True, eq=False)
class TrainedScaling:
    """A scaling module with learned parameters. Pass it to `Receiver` as the scaling.

    Attributes:
        module: The Flax module.
        params: Its variables, for `module.apply`.
        config: The link, receiver and settings that it was trained with.
        history: `loss` by step, `validation` records, and the `best_step` that was kept.
    """

    module: nn.Module
    params: Any
    config: dict[str, Any]
    history: dict[str, Any]

    @property
    def values(self) -> dict[str, float]:
        """The learned scalars by name, such as `{"gamma": 1.1}`."""
        return scalar_values(self.module, self.params)

    def __call__(
        self, llr: jax.Array, alpha: jax.Array | None = None, context: BitContext | None = None
    ) -> Any:
        """Scale `llr[..., total bits]`."""
        return self.module.apply(self.params, llr, alpha, context)

    def save(self, path: PathLike) -> None:
        """Write the JSON file that `load_scaling` and `--scaling` read."""
        body = {
            "scaling": format_scaling(self.module),
            "values": self.values,
            "params": tree_to_json(self.params),
            "config": self.config,
            "history": self.history,
        }
        write_atomically({Path(path): encode_document(SCALING_FILE, body)})


def load_scaling(path: PathLike, module: nn.Module | None = None) -> TrainedScaling:
    """Read a trained file. `module` is needed only if it is a Flax module of your own."""
    with open_document(Path(path), SCALING_FILE) as document:
        if module is None and document["scaling"] is None:
            raise ValueError("it holds a module of your own; pass that to load_scaling as module=")
        module = module or parse_scaling(document["scaling"])
        params = tree_from_json(initial_params(module), document["params"])
        trained = TrainedScaling(module, params, dict(document["config"]), document["history"])
        for name, value in trained.values.items():
            stated = document["values"][name]
            if not (isinstance(stated, int | float) and np.isclose(stated, value, rtol=1e-5)):
                raise ValueError(
                    f"values gives {name} = {stated!r}, but params gives {value:g}; to set a "
                    "value by hand, write it as in --scaling linear:0.5"
                )
        return trained


def read_scaling(text: str, untrained: bool = False) -> Any:
    """What `--scaling` names: None, a `TrainedScaling` from a file, or a module.

    Unless `untrained`, each stage must be given its value, so that no default passes for a result.
    """
    text = text.strip()
    if text == "none":
        return None
    named = stage_texts(text)[0].split(":")[0] in SCALINGS.entries
    if text.lower().endswith(".json") or (not named and Path(text).is_file()):
        return load_scaling(text)
    module = parse_scaling(text)
    for stage in stage_texts(text):
        if not untrained and (":" not in stage or stage.startswith("network")):
            raise ValueError(
                f"scaling {stage!r} has no value yet; give the file that `mpmht train --scaling "
                f"{text}` writes, or a value as in exponential:1.2"
            )
    return module


def initial_params(module: nn.Module, seed: int = 0) -> Any:
    """The variables of `module` before training. Their shapes cannot depend on the link."""
    zeros = jnp.zeros((1, 1))
    return module.init(jax.random.key(seed), zeros, zeros, BitContext(zeros, zeros, zeros))


def tree_to_json(tree: Any) -> Any:
    """Parameters or an optimiser's state as nested dictionaries and lists."""
    return jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), serialization.to_state_dict(tree))


def tree_from_json(template: Any, stored: Any) -> Any:
    """Invert `tree_to_json`, checking `stored` against the shapes of `template`."""

    def restore(path: Any, wanted: Any, found: Any) -> jax.Array:
        array = np.asarray(found, jnp.result_type(wanted))
        if array.shape != jnp.shape(wanted) or not np.isfinite(array).all():
            raise ValueError(
                f"{jax.tree_util.keystr(path)} should hold finite numbers of shape "
                f"{jnp.shape(wanted)}, not {found!s:.60}"
            )
        return jnp.asarray(array)

    return jax.tree.map_with_path(
        restore, template, serialization.from_state_dict(template, stored)
    )

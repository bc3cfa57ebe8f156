"""A scaling with learned parameters, and its JSON file."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ldpc.runtime.checks import user_path
from mpmht_jax.execution.hosts import from_leader, leaders_copy
from mpmht_jax.names.table import SCALINGS
from mpmht_jax.parts.own import adopt
from mpmht_jax.parts.weights import read_state
from mpmht_jax.scaling.applying import apply_scaling, initial_params
from mpmht_jax.scaling.base import BitContext
from mpmht_jax.scaling.notation import (
    format_scaling,
    parse_scaling,
    scalar_values,
    stage_texts,
)
from mpmht_jax.scaling.rules import Rule
from mpmht_jax.storage.documents import PathLike, encode_document, open_document, write_atomically
from mpmht_jax.storage.trees import tree_from_json, tree_to_json

SCALING_FILE = "mpmht-scaling"


@dataclass(frozen=True, eq=False)
class TrainedScaling:
    """A scaling module with learned parameters. Pass it to `Receiver` as the scaling.

    Attributes:
        module: The scaling as it was before training.
        params: A linen module's variables, for `module.apply`; of any other, its weights by name.
        config: The link, receiver and settings that it was trained with.
        history: `loss` by step, `validation` records, and the `best_step` that was kept.
    """

    module: Any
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
        return apply_scaling(self.module, self.params, llr, alpha, context)

    def save(self, path: PathLike) -> None:
        """Write the JSON file that `load_scaling` and `--scaling` read."""
        body = {
            "scaling": format_scaling(self.module),
            "values": self.values,
            "params": tree_to_json(self.params),
            "config": self.config,
            "history": self.history,
        }
        write_atomically({user_path(path): encode_document(SCALING_FILE, body)})


def load_scaling(path: PathLike, module: Any = None) -> TrainedScaling:
    """Read a trained file. `module` is needed only if the scaling is your own."""
    given = module is not None
    module = adopt("module", module, "the scaling that was trained") if given else None
    blame = f"does not fit module={module!r:.60}" if given else "cannot be used"
    with open_document(user_path(path), SCALING_FILE, blame) as document:
        if not given and document["scaling"] is None:
            raise ValueError(
                "it holds a module of your own; pass that to load_scaling as module=, or register "
                "it and write NAME:weights=FILE"
            )
        module = module if given else parse_scaling(document["scaling"])
        template, stored = initial_params(module), document["params"]
        lost = warn_of_missing_state(path, read_state(module), stored)
        params = tree_from_json({x: v for x, v in template.items() if x not in lost}, stored)
        trained = TrainedScaling(module, params, dict(document["config"]), document["history"])
        for name, value in trained.values.items():
            stated = document["values"][name]
            if not (isinstance(stated, int | float) and np.isclose(stated, value, rtol=1e-5)):
                raise ValueError(
                    f"values gives {name} = {stated!r}, but params gives {value:g}; to set a "
                    "value by hand, write it as in --scaling linear:0.5"
                )
        return trained


def warn_of_missing_state(path: PathLike, state: Iterable[str], stored: Any) -> list[str]:
    """Those of the names `state` that are not `stored`. Releases before 0.3 stored none."""
    if lost := [name for name in state if name not in stored]:
        warnings.warn(
            f"{path} does not hold {lost[0]}, so evaluation mode has no trained statistics; train "
            "it again",
            stacklevel=3,
        )
    return lost


def read_scaling(text: str, untrained: bool = False) -> Any:
    """What `--scaling` names: None, a `TrainedScaling` from a file, or a module.

    Unless `untrained`, each stage must be given its value, so that no default passes for a result.
    """
    text = text.strip()
    if text == "none":
        return None
    named = stage_texts(text)[0].split(":")[0] in SCALINGS.names
    if not named and (text.lower().endswith(".json") or from_leader(user_path(text).is_file)):
        with leaders_copy(user_path(text)) as file:  # a study may have trained it there
            return load_scaling(file)
    module = parse_scaling(text)
    for stage in stage_texts(text):
        if untrained or stage.split(":")[0] in SCALINGS.own:  # whose factory may load weights
            continue
        if ":" not in stage or not isinstance(parse_scaling(stage), Rule):
            raise ValueError(
                f"scaling {stage!r} has no value yet; give the file that `mpmht train --scaling "
                f"{text}` writes, or a value as in exponential:1.2"
            )
    return module

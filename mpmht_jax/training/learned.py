"""A link and a receiver with learned weights, and their JSON file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ldpc.runtime.checks import user_path
from mpmht_jax.link.link import Link, check_link
from mpmht_jax.parts.part import changed, settled
from mpmht_jax.parts.weights import read_state, read_weights, write_weights
from mpmht_jax.receiver.receiver import Receiver, Receivers, one_receiver
from mpmht_jax.scaling.notation import format_scaling, parse_scaling
from mpmht_jax.scaling.trained import warn_of_missing_state
from mpmht_jax.simulation.labels import warn_of_other_use
from mpmht_jax.storage.documents import PathLike, encode_document, open_document, write_atomically
from mpmht_jax.storage.trees import tree_from_json, tree_to_json
from mpmht_jax.training.choice import Choice, numbers, with_weights

PARTS_FILE = "mpmht-parts"


@dataclass(frozen=True, eq=False)
class TrainedParts:
    """What `train` learned with `learn=`. Pass `link` and `receiver` to `simulate`.

    Attributes:
        link, receiver: Copies of those given, with the learned weights.
        weights: What was learned, by name, and the state of its modules.
        config: The link, receiver and settings that it began with.
        history: `loss` by step, `validation` records, and the `best_step` that was kept.
    """

    link: Link
    receiver: Receiver
    weights: dict[str, Any]
    config: dict[str, Any]
    history: dict[str, Any]

    @property
    def values(self) -> dict[str, float]:
        """The learned scalars by name, such as `{"decoder.offset": 0.4, "scaling.gamma": 1.1}`."""
        state = numbers(self.link, self.receiver)[1]
        learned = tuple(name for name in self.weights if name not in state)
        return Choice(learned).values(self.receiver, self.weights)

    def save(self, path: PathLike) -> None:
        """Write the JSON file that `load_parts` reads."""
        learned = any(name.startswith("scaling.") for name in self.weights)
        body = {
            "scaling": format_scaling(self.receiver.module) if learned else None,
            "weights": tree_to_json(self.weights),
            "config": self.config,
            "history": self.history,
        }
        write_atomically({user_path(path): encode_document(PARTS_FILE, body)})


def trained_parts(
    link: Link, receiver: Receiver, weights: dict[str, Any], config: Any, history: Any
) -> TrainedParts:
    """Put `weights` into copies of the link and the receiver."""
    link, learned = settled(Choice(tuple(weights)).write(link, receiver, weights))
    return TrainedParts(link, changed(learned, name=receiver.name), weights, config, history)


def load_parts(path: PathLike, link: Link, receiver: Receivers) -> TrainedParts:
    """Read a file of `train(..., learn=...)` into a link and a receiver with the same parts.

    A receiver without a scaling is given the one that was learned, unless that is your own.
    """
    check_link(link)
    receiver = one_receiver(receiver)
    with open_document(user_path(path), PARTS_FILE) as document:
        if receiver.scaling is None and document.get("scaling"):
            receiver = changed(receiver, scaling=parse_scaling(document["scaling"]))
        stored, record = dict(document["weights"]), (dict(document["config"]), document["history"])
    try:
        receiver = with_weights(link, receiver, 0, list(stored))
        state = numbers(link, receiver)[1]
        choice = Choice.matching([name for name in stored if name not in state], link, receiver)
        lost = warn_of_missing_state(path, choice.state, stored)
        kept = {name: state[name] for name in choice.state if name not in lost}
        weights = tree_from_json(choice.read(link, receiver) | kept, stored)
        loaded = trained_parts(link, receiver, weights, *record)
    except (ValueError, TypeError, KeyError) as error:
        raise ValueError(
            f"the weights in {path} do not fit this link and receiver ({error}); pass those that "
            "they were trained with. In a list, give one its own, as NAME:weights=FILE or with "
            "--receiver"
        ) from None
    warn_of_other_use(str(path), loaded.config, link, receiver)
    return loaded


def with_stored_weights(part: Any, kind: str, path: Path) -> Any:
    """A copy of `part` with the weights that a file holds for its `kind`, such as "channel"."""
    with open_document(path, PARTS_FILE, f"does not fit this {kind}") as document:
        found = {name.partition(".")[::2]: x for name, x in document["weights"].items()}
        stored = {name: x for (owner, name), x in found.items() if owner == kind}
        if others := sorted({owner for owner, _ in found} - {kind}):
            raise ValueError(
                f"it holds weights of the {' and the '.join(others)}; give it to --weights"
            )
        own = read_weights(part) | read_state(part)
        for name in stored.keys() - own.keys():
            raise ValueError(f"the {kind} has no {name}; give the options that it was trained with")
        return settled(write_weights(part, tree_from_json({x: own[x] for x in stored}, stored)))

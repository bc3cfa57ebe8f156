"""What a training has learned, and its JSON file."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import jax

from ldpc.runtime.checks import user_path
from mpmht_jax.core.documents import PathLike, encode_document, write_atomically
from mpmht_jax.core.part import changed, settled
from mpmht_jax.core.weights import read_state, read_weights, write_weights
from mpmht_jax.link.link import Link, check_link
from mpmht_jax.receiver.receiver import Receiver, Receivers, one_receiver
from mpmht_jax.receiver.scalings.context import BitContext, apply_scaling, as_scaling
from mpmht_jax.receiver.scalings.rules import parse_scaling
from mpmht_jax.simulation.labels import warn_of_other_use
from mpmht_jax.simulation.results.migration import TRAINED, open_stored
from mpmht_jax.training.choice import Choice, numbers, single_numbers, with_starts
from mpmht_jax.training.json_arrays import fitted, from_json, to_json


@dataclass(frozen=True, eq=False, repr=False)
class Trained:
    """What `train` learned. Pass it to `Receiver` as the scaling, or use `link` and `receiver`.

    Attributes:
        weights: What was learned, by name, and the state of its modules.
        config: The link, receiver and settings that it began with.
        history: `loss` by step, `validation` records, and the `best_step` that was kept.
        notation: The text from which its scaling can be built, if one was learned and has any.
        scaling: That scaling, with the learned weights.
        link, receiver: Copies of those given, with the learned weights; None from `load_scaling`.
    """

    weights: dict[str, Any]
    config: dict[str, Any]
    history: dict[str, Any]
    notation: str | None = None
    scaling: Any = None
    link: Any = None
    receiver: Any = None

    @property
    def parts(self) -> list[str]:
        """What the weights belong to, such as `["scaling", "decoder"]`."""
        return list(dict.fromkeys(name.partition(".")[0] for name in self.weights))

    @property
    def values(self) -> dict[str, float]:
        """The learned scalars: `{"gamma": 1.1}`, or with `learn=` as `{"scaling.gamma": 1.1}`."""
        learned = self.config.get("learn") or read_weights({"scaling": self.scaling})
        return single_numbers({x: self.weights[x] for x in learned}, "learn" not in self.config)

    def __repr__(self) -> str:
        return f"Trained({self.values or ', '.join(self.parts)})"

    def __call__(
        self, llr: jax.Array, alpha: jax.Array | None = None, context: BitContext | None = None
    ) -> Any:
        """Scale `llr[..., total bits]`."""
        return apply_scaling(self.scaling_alone(), llr, alpha, context)

    def scaling_alone(self) -> Any:
        """`scaling`, unless it was learned with other parts, which would then be lost."""
        if others := [part for part in self.parts if part != "scaling"]:
            raise ValueError(
                f"this training also learned the {' and the '.join(others)}, so it is no scaling; "
                "use its receiver, read its file with mj.load_parts, or pass its .scaling"
            )
        return self.scaling

    def within(self, link: Link, receiver: Receiver) -> "Trained":
        """With its weights in copies of `link` and `receiver`, which must have their parts."""
        if receiver.scaling is None and "scaling" in self.parts:
            receiver = changed(receiver, scaling=self.scaling or _named_scaling(self.notation))
        receiver = with_starts(
            link, receiver, list(self.weights) if "learn" in self.config else None
        )
        known, state = numbers(link, receiver)
        choice = Choice.matching([x for x in self.weights if x not in state], link, receiver)
        weights = _fitted(known, {x: state[x] for x in choice.state}, self.weights)
        link, learned = settled(choice.write(link, receiver, weights))
        scaling = learned.scaling if "scaling" in self.parts else None
        found = replace(self, weights=weights, scaling=scaling, link=link)
        training = found if "learn" not in self.config else None
        return replace(found, receiver=changed(learned, name=receiver.name, training=training))

    def put_into(self, part: Any, kind: str) -> Any:
        """A copy of `part` with the weights that were learned for its `kind`, such as "channel"."""
        stored = {x: value for x, value in self.weights.items() if x.startswith(f"{kind}.")}
        weights = _fitted(read_weights({kind: part}), read_state({kind: part}), stored)
        return settled(write_weights({kind: part}, weights))[kind]

    def save(self, path: PathLike) -> None:
        """Write the JSON file that `load_scaling`, `load_parts` and the commands read."""
        weights = {name: to_json(value) for name, value in self.weights.items()}
        body = {"scaling": self.notation, "weights": weights}
        body |= {"config": self.config, "history": self.history}
        write_atomically({user_path(path): encode_document(TRAINED, body)})


TrainedScaling = TrainedParts = Trained


def read_trained(path: PathLike) -> Trained:
    """A trained file, whose weights are in no part yet."""
    with open_stored(user_path(path), TRAINED) as document:
        weights = {name: from_json(value) for name, value in document["weights"].items()}
        if not weights:
            raise ValueError("it holds no weights")
        record = dict(document["config"]), dict(document["history"])
        return Trained(weights, *record, document["scaling"])


def load_scaling(path: PathLike, module: Any = None) -> Trained:
    """Read a trained file. `module` is needed only if the scaling is your own."""
    trained, given = read_trained(path), None if module is None else as_scaling(module)
    if "scaling" not in trained.parts:
        return trained
    try:
        start = _named_scaling(trained.notation) if given is None else given
        return replace(trained, scaling=trained.put_into(start, "scaling"))
    except ValueError as error:
        blame = "cannot be used" if module is None else f"does not fit module={module!r:.60}"
        raise ValueError(f"{path} {blame}: {error}") from None


def load_parts(path: PathLike, link: Link, receiver: Receivers) -> Trained:
    """Read a trained file into a link and a receiver with the same parts.

    A receiver without a scaling is given the one that was learned, unless that is your own.
    """
    check_link(link)
    return placed(read_trained(path), link, one_receiver(receiver), str(path))


def placed(trained: Trained, link: Link, receiver: Receiver, name: str) -> Trained:
    """`trained.within` for the file `name`, which may have been meant for other parts."""
    try:
        found = trained.within(link, receiver)
    except ValueError as error:
        raise ValueError(
            f"the weights in {name} do not fit this link and receiver ({error}); pass those that "
            "they were trained with. In a list, give one its own, as NAME:weights=FILE or with "
            "--receiver"
        ) from None
    if found.receiver.training is None:  # A scaling alone is compared where it is used.
        warn_of_other_use(name, found.config, link, receiver)
    return found


def _named_scaling(notation: str | None) -> Any:
    if not isinstance(notation, str):
        raise ValueError(
            "it holds a scaling of your own; pass that to load_scaling as module=, or register it "
            "and write NAME:weights=FILE"
        )
    return parse_scaling(notation)


def _fitted(known: dict[str, Any], state: dict[str, Any], stored: dict[str, Any]) -> dict[str, Any]:
    """The `stored` arrays, with the types and shapes of the `known` weights and the `state`."""
    for name in stored.keys() - known.keys() - state.keys():
        raise ValueError(f"there is no {name}; give the options that it was trained with")
    for name in [name for name in state if name not in stored][:1]:
        warnings.warn(
            f"the trained file does not hold {name}, so the module keeps its own statistics",
            stacklevel=4,
        )
    return {name: fitted(name, (known | state)[name], x) for name, x in stored.items()}

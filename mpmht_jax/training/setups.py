"""The links of a training: their checks, their SNRs and their record."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from mpmht_jax.core.description import describe
from mpmht_jax.core.weights import read_weights
from mpmht_jax.link.codes import Uncoded
from mpmht_jax.link.link import Link, check_link, counted
from mpmht_jax.receiver.receiver import Receiver, Receivers, as_receivers, one_receiver
from mpmht_jax.simulation.engine import Engine
from mpmht_jax.simulation.recognising import (
    describe_link,
    describe_receiver,
    own_program,
    require_agreement,
)
from mpmht_jax.simulation.search import last_snr_above, snr_near
from mpmht_jax.simulation.simulate import checked_snrs
from mpmht_jax.training.choice import Choice, with_starts
from mpmht_jax.training.learner import Learner
from mpmht_jax.training.optimizers import optimizer_program
from mpmht_jax.training.settings import Settings

_INFORMATIVE_BLER = 0.15  # enough frames near failure to give a gradient, and most decodable


class Setup(NamedTuple):
    """A link to train on, a receiver for each learner, and the SNRs or None."""

    link: Link
    receivers: Sequence[Receiver]
    snr_db: Any


def paired(link: Any, receiver: Receivers, snr_db: Any) -> list[Setup]:
    """Each of one or several links with its receiver and its SNRs."""
    if not (isinstance(link, list | tuple) and link):
        return [Setup(cast(Link, link), [one_receiver(receiver)], snr_db)]
    receivers = as_receivers(receiver)
    snrs = list(snr_db) if isinstance(snr_db, list | tuple | np.ndarray) else [snr_db] * len(link)
    receivers *= len(link) if len(receivers) == 1 else 1
    if not len(link) == len(receivers) == len(snrs):
        raise ValueError(
            f"there are {len(link)} links, {len(receivers)} receivers and {len(snrs)} entries in "
            "snr_db; give one receiver and one SNR or range for each link, or one of each for all"
        )
    return [Setup(x, [r], snr) for x, r, snr in zip(link, receivers, snrs, strict=True)]


def started(setup: Setup, learn: Any) -> Setup:
    """`setup`, checked, and with a start for all that is learned."""
    link, receivers, snr_db = setup
    check_link(link)
    snrs = None if snr_db is None else checked_snrs(snr_db)
    starts = [with_starts(link, receiver, learn) for receiver in receivers]
    if learn is None and any(isinstance(user.code, Uncoded) for user in counted(link)):
        raise ValueError(f"the link {link} is uncoded, so no scaling changes it; give it a code")
    for receiver in starts if learn is None else ():
        if not read_weights({"scaling": receiver.scaling}):
            raise ValueError(
                f"receiver={receiver!r:.80} has nothing to train; pass one with a scaling, "
                "such as mj.Receiver(detector, mj.ExponentialScaling()), or name parts in learn="
            )
    return Setup(link, starts, snrs and [snrs[0], snrs[-1]])


def require_same_weights(starts: Sequence[Setup], first: Learner, learn: Any) -> None:
    """Require the weights of the first link in all others."""
    for place, (link, (receiver, *_), _) in enumerate(starts[1:], start=1):
        weights = Choice.matching(learn or "scaling", link, receiver).read(link, receiver)
        here, there = (jax.tree.map(np.shape, x) for x in (weights, first.weights))
        if here != there:
            raise ValueError(
                f"link {place} has the weights {here!s:.200} and link 0 {there!s:.200}; learn only "
                "those that all have"
            )


def described(
    setups: Sequence[Setup],
    starts: Sequence[Setup],
    learners: Sequence[Learner],
    settings: Settings,
    files: int,
) -> list[dict[str, Any]]:
    """For each learner, all that makes this training. Every process must have the same."""

    def of_link(index: int, given: Setup, start: Setup) -> dict[str, Any]:
        receiver = describe_receiver(given.receivers[index])
        return {"link": describe_link(given.link), **receiver, "snr_db": start.snr_db}

    configs = []
    for index, learner in enumerate(learners):
        config, *more = (of_link(index, *x) for x in zip(setups, starts, strict=True))
        config |= {"training": describe(settings)} | ({"more_links": more} if more else {})
        config |= {} if learner.alone else {"learn": list(learner.choice.names)}
        programs = [own_program(start.link, [start.receivers[index]]) for start in starts]
        if settings.optimizer:
            programs.append(optimizer_program(settings.optimizer, learner.params))
        configs.append(config | {"program": programs if any(programs) else None})
        require_agreement("train", configs[-1] | {"out": files})
    return configs


def snr_range(start: Setup, settings: Settings) -> tuple[float, float]:
    """The SNRs that were given, or else those of the waterfall or the target."""
    link, receivers, snrs = start
    if snrs:
        return snrs[0], snrs[1]
    unscaled = Engine(link, [dataclasses.replace(receivers[0], scaling=None)])
    snr_db = last_snr_above(unscaled, _INFORMATIVE_BLER, settings.seed, 0.25)
    if target := settings.target_bler:
        snr_db = snr_near(Engine(link, receivers), target, snr_db - 1, settings.seed, 0.25)
    return snr_db, snr_db

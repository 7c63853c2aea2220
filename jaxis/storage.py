"""Proposals on disk: an .npz of arrays and one JSON manifest, with no pickle. docs/storage.md has the format."""

import json
import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.pytree import float_type
from jaxis.distributions import (
    continuous,
    discrete,
    ellipsoid,
    gamma,
    gaussian,
    joint,
    mixture,
    truncated,
    vegas,
    warped,
)
from jaxis.distributions.base import Distribution, draws

VERSION = 1
"""The names and fields of the classes below are the format. To change one, raise this and add a migration."""

_CLASSES: dict[str, type[Distribution]] = {
    kind.__name__: kind
    for kind in (
        *(gaussian.Normal, gaussian.MultivariateNormal, gaussian.LowRankNormal),
        *(continuous.Uniform, continuous.Exponential, continuous.LogNormal, continuous.Gumbel),
        *(gamma.Gamma, gamma.Beta, gamma.StudentT, discrete.Bernoulli, discrete.Categorical),
        *(mixture.Mixture, mixture.Defensive, truncated.Truncated, joint.Joint, vegas.Vegas),
        *(ellipsoid.Ellipsoid, ellipsoid.UprightEllipsoid, warped.Warped, warped.Box, warped.Probit),
    )
}


def save(path: str | os.PathLike[str], proposal: Distribution) -> None:
    """Writes a built-in distribution to exactly `path`. A failed write leaves what was there."""
    if not isinstance(proposal, Distribution):
        raise TypeError(f"proposal must be a distribution of jaxis, not {type(proposal).__name__}")
    arrays: dict[str, Any] = {}
    manifest = json.dumps({"format": "jaxis", "version": VERSION, "proposal": _encoded(proposal, arrays)})
    _check_drawable(proposal, "proposal cannot be saved: it is not one distribution, as after vmap")
    path = Path(path).resolve()
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez(file, manifest=np.array(manifest), **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except FileNotFoundError:
        raise FileNotFoundError(f"path is in a folder that does not exist: {path.parent}") from None
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Distribution:
    """Reads what `save` wrote, in the floating-point type that JAX is now set to."""
    damaged = f"{os.fspath(path)} is damaged, or was not written by jaxis.save"
    with open(path, "rb") as file:
        try:
            if zipfile.ZipFile(file).testzip() is not None:
                raise ValueError("a checksum does not match")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                manifest = json.loads(str(archive["manifest"]))
                if manifest["format"] != "jaxis" or manifest["version"] < 1:
                    raise ValueError("unknown format")
                proposal = _decoded(manifest["proposal"], archive) if manifest["version"] <= VERSION else None
        except Exception as error:  # Each layer, from the zip to the manifest, has errors of its own.
            raise ValueError(f"{damaged}: {error}") from error
    if manifest["version"] > VERSION:
        raise ValueError(
            f"{os.fspath(path)} has format version {manifest['version']}, which is newer than version {VERSION} "
            "that this jaxis reads: upgrade jaxis"
        )
    _check_drawable(proposal, damaged)
    return proposal  # type: ignore[return-value]


def _check_drawable(proposal: Any, complaint: str) -> None:
    try:
        jax.eval_shape(lambda law: draws(law, jnp.zeros(2, jnp.uint32), 1), proposal)
    except Exception as error:
        raise ValueError(complaint) from error


def _encoded(node: Any, arrays: dict[str, Any]) -> Any:
    if node is None or type(node) in (bool, int, str):
        return node
    if isinstance(node, jax.Array | np.ndarray):
        arrays[name := f"array{len(arrays)}"] = np.asarray(node)
        return {"array": name}
    if type(node) in (list, tuple):
        return {type(node).__name__: [_encoded(item, arrays) for item in node]}
    if type(node) is dict:
        return {"dict": [_encoded(pair, arrays) for pair in node.items()]}
    if _CLASSES.get(type(node).__name__) is type(node):
        return {
            "class": type(node).__name__,
            "fields": {name: _encoded(vars(node)[name], arrays) for name in node._fields},
        }
    raise TypeError(
        f"proposal holds a {type(node).__name__}, which cannot be saved without code: only built-in "
        "distributions, and dicts, lists and tuples of them, can"
    )


def _decoded(node: Any, arrays: Any) -> Any:
    match node:
        case None | bool() | int() | str():
            return node
        case {"array": name}:
            return jnp.asarray(np.asarray(arrays[name], float_type()))
        case {"list": items}:
            return [_decoded(item, arrays) for item in items]
        case {"tuple": items}:
            return tuple(_decoded(item, arrays) for item in items)
        case {"dict": pairs}:
            return dict(_decoded(pair, arrays) for pair in pairs)
        case {"class": name, "fields": fields} if name in _CLASSES and set(fields) == set(_CLASSES[name]._fields):
            return _CLASSES[name]._make(**{field: _decoded(value, arrays) for field, value in fields.items()})
    raise ValueError("the manifest has an unknown entry")

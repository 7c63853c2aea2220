import json

import numpy as np
import pytest
from support import ROOT

import jaxis as jx
from jaxis import storage

VERSION_1 = ROOT / "tests" / "data" / "version-1.npz"


def test_file_of_version_1_opens_whole(key):
    """The file holds every class of the format. Its draws for key 0 were stored when it was written."""
    law, expected = jx.load(VERSION_1), json.loads(VERSION_1.with_suffix(".json").read_text())
    draws = law.sample(key, 3)
    assert set(draws) == set(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(draws[name], values, rtol=1e-4, atol=1e-6)
    with np.load(VERSION_1) as archive:
        assert all(f'"class": "{name}"' in str(archive["manifest"]) for name in storage._CLASSES)


def test_damage_anywhere_is_reported_or_harmless(tmp_path):
    path = tmp_path / "law.npz"
    jx.save(path, jx.Normal([1, 2], 3))
    whole = path.read_bytes()
    flipped = [whole[:i] + bytes([whole[i] ^ 0x55]) + whole[i + 1 :] for i in range(0, len(whole), 7)]
    for content in [b"", b"text", whole[:-30], *flipped]:
        path.write_bytes(content)
        try:
            assert repr(jx.load(path)) == "Normal(loc=[1, 2], scale=3)" and len(content) == len(whole)
        except ValueError as error:
            assert "damaged" in str(error)


def test_newer_version_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(storage, "VERSION", storage.VERSION + 1)
        jx.save(tmp_path / "law.npz", jx.Normal(0, 1))
    with pytest.raises(ValueError, match="newer.*upgrade"):
        jx.load(tmp_path / "law.npz")


def test_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(file, **arrays):
        file.write(b"half")
        raise OSError("disk full")

    jx.save(tmp_path / "law.npz", jx.Normal(5, 1))
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        jx.save(tmp_path / "law.npz", jx.Normal(0, 1))
    assert jx.load(tmp_path / "law.npz").loc == 5 and len(list(tmp_path.iterdir())) == 1


def test_code_cannot_be_saved(tmp_path):
    with pytest.raises(TypeError, match="Custom"):
        jx.save(tmp_path / "law.npz", jx.Joint([jx.Custom(print, print)]))

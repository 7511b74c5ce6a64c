"""A damaged file is refused. It never loads as something else, or with other numbers."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from cases import frame

import nbcreg

FORMAT_4 = Path(__file__).parent / "saved" / "format4"


def saved(result):
    file = io.BytesIO()
    result.save(file)
    return file.getvalue()


def without_key(intact, *path):
    """Return a valid zip whose document lacks the key at the end of `path`."""
    edited = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(intact)) as old, zipfile.ZipFile(edited, "w") as new:
        header = json.loads(old.read("nbcreg.json"))
        part = header["content"]["dict"]
        for name in path[:-1]:
            part = part[name]["dict"]
        del part[path[-1]]
        for name in old.namelist():
            new.writestr(name, json.dumps(header) if name == "nbcreg.json" else old.read(name))
    return edited


def key_paths(value, path=()):
    for key, part in value["dict"].items():
        yield (*path, key)
        if isinstance(part, dict) and "dict" in part:
            yield from key_paths(part, (*path, key))


@pytest.fixture(scope="module")
def results():
    data = frame()
    return nbcreg.nbc("y ~ a + b + d", data.assign(d=np.arange(len(data)) % 2)).fit()


def test_a_smaller_shape_in_the_header_of_an_array_is_refused():
    x = np.random.default_rng(0).normal(size=(3000, 2))
    fit = nbcreg.NonparametricBoxCox(x.sum(axis=1), x[:, :1]).fit(None)
    intact = saved(fit.get_prediction(x[:, :1], method="conformal"))
    damaged = intact.replace(b"'shape': (10, 3000)", b"'shape': (10, 2000)", 1)
    assert damaged != intact
    with pytest.raises(ValueError, match="damaged"):
        nbcreg.load(io.BytesIO(damaged))


def test_a_test_that_is_cut_anywhere_is_refused(results):
    intact = saved(results.linear_hypothesis("a"))
    for end in [*range(0, len(intact), 97), *range(len(intact) - 40, len(intact))]:
        with pytest.raises(ValueError, match="truncated"):
            nbcreg.load(io.BytesIO(intact[:end]))


def test_a_flipped_bit_is_refused_or_changes_nothing(results):
    """Some bytes of a zip, such as its dates, hold nothing of the result."""
    effect = results.treatment_effect("d")
    intact, refused = saved(effect), 0
    rng = np.random.default_rng(0)
    for position, bit in zip(
        rng.integers(len(intact), size=150), rng.integers(8, size=150), strict=True
    ):
        damaged = bytearray(intact)
        damaged[position] ^= 1 << bit
        try:
            loaded = nbcreg.load(io.BytesIO(damaged))
        except ValueError:
            refused += 1
        else:
            assert loaded.tidy().equals(effect.tidy())
            assert loaded.propensity.equals(effect.propensity)
    assert refused > 100


def test_every_missing_key_is_refused(results):
    intact = saved(results.treatment_effect("d"))
    header = json.loads(zipfile.ZipFile(io.BytesIO(intact)).read("nbcreg.json"))
    paths = list(key_paths(header["content"]))
    assert ("result", "propensity") in paths
    for path in paths:
        with pytest.raises(ValueError, match="damaged"):
            nbcreg.load(without_key(intact, *path))


@pytest.mark.parametrize(
    ("name", "path"),
    [
        ("effect", "result.propensity"),
        ("effect", "result.estimates.rows"),
        ("event_study", "result.average.bounds"),
        ("fit", "results.options.cov_type"),
        ("fit", "results.shrinkage"),
        ("fit", "model.dataset.per_row"),
    ],
)
def test_a_missing_key_of_format_4_is_refused(name, path):
    with pytest.raises(ValueError, match=f"damaged.*lacks {path.split('.')[-1]}"):
        nbcreg.load(without_key((FORMAT_4 / f"{name}.nbc").read_bytes(), *path.split(".")))


def test_a_result_saved_after_other_bytes_still_loads(results):
    file = io.BytesIO(b"x" * 500)
    file.seek(500)
    results.save(file)
    assert nbcreg.load(file).params.equals(results.params)

"""Load damaged copies of valid files. It runs as a child process, since a reader in C might crash."""

import gzip
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import scipy.io
import scipy.sparse as sp
from problems import SDPA_TEXT
from samples import MOSEK, SDPT3, SEDUMI, cell, svec, write_v73

import limitdyn as ld

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("error")
warnings.simplefilter("ignore", ld.InputWarning)

FORMS = [
    SEDUMI,
    SEDUMI | {"K": {"f": 2, "q": 3, "r": 9, "s": 2, "scomplex": 1, "ycomplex": 2}},
    SDPT3,
    SDPT3 | {"L": cell([0], [0], [-1]), "Bt": SDPT3["At"], "u": 1},
    {"At": svec(np.eye(2))[:, None], "C": np.ones((2, 2)), "b": 1},
    MOSEK,
]
ODDITIES = [
    *(0, -1, 0.5, 3, 1e9, 1e300, np.inf, np.nan, 1j, "text", [1, 2, 3], {"field": 1}),
    *(np.zeros((0, 0)), np.ones((2, 2)), np.ones((2, 2, 2)), cell([1, "s"]), sp.csc_array((10**9, 1))),
]
WORDS = [
    "0",
    "-1",
    "1e9",
    "1e300",
    "1e999",
    "nan",
    "0.5",
    "x",
    "",
    "\n",
    "99999999999999999999",
    "{",
    "1e-400",
]


def with_odd_value(value, rng):
    if isinstance(value, dict):
        name = rng.choice(list(value))
        rest = {key: item for key, item in value.items() if key != name}
        return rest if rng.random() < 0.1 else rest | {name: with_odd_value(value[name], rng)}
    if isinstance(value, np.ndarray) and value.dtype == object and rng.random() < 0.8:
        value, place = value.copy(), rng.integers(value.size)
        value[np.unravel_index(place, value.shape)] = with_odd_value(value.flat[place], rng)
        return value
    return ODDITIES[rng.integers(len(ODDITIES))]


def with_odd_bytes(content, rng):
    damaged = bytearray(content)
    for place in rng.integers(len(content), size=rng.integers(1, 4)):
        damaged[place] = rng.choice([0, 1, 14, 127, 255, rng.integers(256)])
    return bytes(damaged[: rng.integers(len(content))] if rng.random() < 0.1 else damaged)


def mutants(path, rng):
    for form in FORMS:
        scipy.io.savemat(path, with_odd_value(form, rng))
        yield path.read_bytes()
        scipy.io.savemat(path, form, do_compression=rng.random() < 0.2)
        yield with_odd_bytes(path.read_bytes(), rng)
    scipy.io.savemat(path, FORMS[4], format="4")
    yield with_odd_bytes(path.read_bytes(), rng)
    write_v73(path, with_odd_value(SEDUMI, rng) if rng.random() < 0.5 else SDPT3)
    yield with_odd_bytes(path.read_bytes(), rng)
    for text in (SDPA_TEXT, "1 \n1 \n2 \n1 \n1 0 \n0 1 \n1 2 \n2 1 \n"):
        words = text.split(" ")
        words[rng.integers(len(words))] = rng.choice(WORDS)
        yield " ".join(words).encode()
        yield with_odd_bytes(text.encode(), rng)
    yield with_odd_bytes(gzip.compress(SDPA_TEXT.encode(), mtime=0), rng)


def main(folder, seeds):
    outcomes = {"read": 0, "refused": 0}
    for seed in seeds:
        for number, content in enumerate(mutants(folder / "scratch.mat", np.random.default_rng(seed))):
            path = folder / ("mutant.mat" if number <= 2 * len(FORMS) + 1 else "mutant")
            path.write_bytes(content)
            print(seed, number, file=sys.stderr, flush=True)
            try:
                outcomes["read"] += np.isfinite(np.asarray(ld.load(path).c)).all()
            except ld.InputError:
                outcomes["refused"] += 1
    print(*outcomes.values())


if __name__ == "__main__":
    main(Path(sys.argv[1]), range(*map(int, sys.argv[2:])))

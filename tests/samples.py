"""One problem in each MATLAB form, and a writer for version 7.3."""

import h5py
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from oracles import symmetric

RNG, M = np.random.default_rng(0), 4
KINDS = ["free", "nonneg", "psd", "psd"]
C = [RNG.normal(size=2), RNG.normal(size=3), symmetric(RNG, 3), symmetric(RNG, 2)]
A = [
    RNG.normal(size=(M, 2)),
    RNG.normal(size=(M, 3)),
    *(np.stack([symmetric(RNG, n) for _ in range(M)]) for n in (3, 2)),
]
B = RNG.normal(size=M)


def svec(matrix):
    return np.array(
        [matrix[i, j] * (1 if i == j else 2**0.5) for j in range(len(matrix)) for i in range(j + 1)]
    )


def svec_columns(stack):
    return np.transpose([svec(matrix) for matrix in stack])


def cell(*rows):
    array = np.empty((len(rows), len(rows[0])), object)
    for index in np.ndindex(array.shape):
        array[index] = rows[index[0]][index[1]]
    return array


ROWS = np.hstack([part.reshape(M, -1) for part in A])
SEDUMI = {
    "A": sp.csc_array(ROWS),
    "b": B,
    "c": np.concatenate(C, axis=None),
    "K": {"f": 2, "l": 3, "s": [3, 2], "q": []},
}
SDPT3 = {
    "blk": cell(["u", 2], ["l", 3], ["s", [3, 2]]),
    "At": cell([A[0].T], [sp.csc_array(A[1].T)], [np.vstack([svec_columns(A[2]), svec_columns(A[3])])]),
    "C": cell([C[0]], [C[1]], [sp.csc_array(scipy.linalg.block_diag(C[2], C[3]))]),
    "b": sp.csc_array(B[:, None]),
}


MOSEK = {
    "c": np.array([1, 0.5, -1, 1]),
    "cfix": 7,
    "a": sp.csc_array(np.array([[1.0, 1, 0, 0], [0, 0, 1, 1], [1, 2, 3, 4], [-1, 0, 0, 1]])),
    "blc": [2, 0.5, -np.inf, -1e30],
    "buc": [2, 1, np.inf, 3],
    "blx": [-np.inf, 0, -1, 0.1],
    "bux": [np.inf, np.inf, 0.25, 0.1],
    "bardim": 2,
    "barc": {"subj": [1, 1, 1], "subk": [1, 2, 2], "subl": [1, 1, 2], "val": [2, -1, 1]},
    "bara": {
        "subi": [1, 1, 2, 4],
        "subj": [1] * 4,
        "subk": [1, 2, 2, 2],
        "subl": [1, 2, 1, 2],
        "val": [1] * 4,
    },
    "cones": {"type": 0, "sub": [2, 1, 3], "subptr": 1},
}


def write_v73(path, variables):
    """The HDF5 layout of MATLAB's -v7.3."""

    def put(group, name, value):
        if isinstance(value, dict):
            node = group.create_group(name)
            for key, item in value.items():
                put(node, key, item)
        elif sp.issparse(value):
            node = group.create_group(name)
            node.attrs["MATLAB_sparse"] = value.shape[0]
            node.update(
                {"data": value.data, "ir": value.indices.astype("u8"), "jc": value.indptr.astype("u8")}
            )
        elif isinstance(value, str):
            node = group.create_dataset(name, data=np.array([[ord(letter)] for letter in value], "u2"))
            node.attrs["MATLAB_class"] = np.bytes_("char")
        elif np.size(value) == 0:
            node = group.create_dataset(name, data=np.zeros(2, "u8"))
            node.attrs["MATLAB_empty"] = 1
        elif np.asarray(value).dtype == object:
            hidden = group.file.require_group("#refs#")
            references = [[put(hidden, str(len(hidden)), item).ref for item in column] for column in value.T]
            node = group.create_dataset(name, data=np.array(references, h5py.ref_dtype))
        else:
            node = group.create_dataset(name, data=np.atleast_2d(value).T)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")

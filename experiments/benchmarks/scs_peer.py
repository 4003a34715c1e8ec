"""SCS on one of our problems. It solves our dual, so its x is our y, its y our X, and its s our S."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import scs

import limitdyn as ld

from .audit import Audit, audit


class SCSPeer:
    def __init__(self, sdp: ld.SDP):
        self.sdp, layout = sdp, sdp.layout
        order = sorted(
            range(len(sdp.blocks)), key=lambda index: ("free", "nonneg", "psd").index(sdp.blocks[index].kind)
        )
        places = []
        for index in order:
            kind, n = sdp.blocks[index]
            places.append(
                layout.position(index, *(np.triu_indices(n) if kind == "psd" else (np.arange(n),) * 2))
            )
        self.places = np.concatenate(places)
        self.mirrors = layout.mirror(self.places)
        self.weights = np.where(self.places == self.mirrors, 1, np.sqrt(2))
        A = sp.csc_matrix((sp.csc_array(sdp.A.to_scipy())[:, self.places] * self.weights).T)
        self.data = {"A": A, "b": np.asarray(sdp.c)[self.places] * self.weights, "c": -np.asarray(sdp.b)}
        sizes = {kind: [n for other, n in sdp.blocks if other == kind] for kind in ("free", "nonneg", "psd")}
        self.cone = {"z": sum(sizes["free"]), "l": sum(sizes["nonneg"]), "s": sizes["psd"]}

    def solve(self, eps: float, max_iters: int, **settings: float) -> dict[str, Any]:
        """With SCS's own defaults otherwise. `info["solve_time"]` leaves out its set-up, in milliseconds."""
        return scs.SCS(
            self.data, self.cone, verbose=False, eps_abs=eps, eps_rel=eps, max_iters=max_iters, **settings
        ).solve()

    def audit(self, result: dict[str, Any]) -> Audit:
        X, S = np.zeros((2, self.sdp.layout.size))
        for flat, vector in ((X, result["y"]), (S, result["s"])):
            flat[self.places] = flat[self.mirrors] = vector / self.weights
        return audit(self.sdp, X, result["x"], S)

"""A problem's parts in its user's terms: a file's numbers, or a CVXPY model's names."""

import functools
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.linalg import norm

from ..formats.view import ModelView
from ..geometry.slater import certificate_matrix
from ..geometry.survey import Survey
from ..presolve.step import DUAL, PRIMAL
from ..problem.numbering import file_blocks, file_rows
from ..problem.spectra import Flat, blocks_of
from .report import Cause
from .vanishing import Parts, Vanishing

NAMES = "X", "S"
_INVOLVED = 1e-2  # of a certificate's largest term
_MOST_LISTED = 8


class Terms:
    """The words for a problem from a file or from arrays, whose blocks and constraints count from 1."""

    def __init__(self, survey: Survey):
        self.survey = survey

    def blocks(self, ours: Iterable[int]) -> str:
        original = self.survey.original
        numbers = file_blocks(original.layout, original.origin, ours)
        return _numbered("block", numbers) if numbers else "the slacks of the inequalities"

    def rank(self, V: Flat, rank: int) -> int:
        """A rank of V as the user counts it."""
        return rank

    def without_interior(self, side: int) -> str:
        """The clause that says that a side with a certificate has no interior."""
        return f"no feasible {NAMES[side]} is positive definite"

    def unattained(self, side: int) -> str:
        """The clause that says that a side's optimum is not attained."""
        return f"the optimal {NAMES[side]} lies at infinity"

    def face(self, side: int) -> list[str]:
        """The sentences that say what a side's certificate forces, and by what."""
        sdp = self.survey.sdp
        found = self.survey.side(side)
        assert found.certificate is not None
        V = certificate_matrix(side, sdp, found.certificate)
        blocks = _involved(np.array([norm(block) for block in blocks_of(sdp.layout, V)]))
        where = f" in {self.blocks(blocks)}" if len(sdp.blocks) > 1 else ""
        forced = f"{NAMES[side]} to be singular{where}, short of full rank by at least {found.rank}."
        if side == DUAL:
            return [f"𝒜*y + S = C forces {forced}"]
        rows = self.rows_of_certificate()
        subject = _numbered("constraint", rows) if rows else "the cone itself"
        return [f"Counting from 1, {subject} {'together force' if len(rows) > 1 else 'forces'} {forced}"]

    def rows_of_certificate(self) -> list[int]:
        """The numbers of the constraints that together leave X no interior."""
        y = self.survey.side(PRIMAL).certificate
        assert y is not None
        sizes = np.abs(y) * np.asarray(self.survey.sdp.gram.row_norms)
        return file_rows(self.survey.original.origin, _involved(sizes))

    def completed(self, cause: Cause) -> Cause:
        """A cause with all else that these terms can add to it."""
        return cause

    @property
    def vanishing(self) -> dict[str, Vanishing | np.ndarray]:
        """By name, the parts of a model that vanish in some directions or entries."""
        return {}


class ModelTerms(Terms):
    """The words for a CVXPY model, whose user has no X, no S and no blocks."""

    def __init__(self, survey: Survey, model: ModelView):
        super().__init__(survey)
        self.model = model
        self.parts = Parts(model, survey)

    def blocks(self, ours: Iterable[int]) -> str:
        layout = self.survey.sdp.layout
        chosen = list(ours)
        X = np.zeros(layout.size)
        for block in chosen:
            part = blocks_of(layout, X)[block]
            part[:] = np.eye(len(part)) if part.ndim == 2 else 1
        names = [self.model.constraint_name(k) for k in self.parts.constraints_using(X)[: _MOST_LISTED + 1]]
        names += [self.model.variable_name(k) for block in chosen for k in self.parts.variables_in(block)]
        return listed(names) if names else "a cone that CVXPY made for an atom"

    def rank(self, V: Flat, rank: int) -> int:
        blocks = blocks_of(self.survey.sdp.layout, V)
        pairs = [
            (value, 0.5 if self.parts.is_doubled(index) else 1)
            for index, (block, part) in enumerate(zip(self.survey.sdp.blocks, blocks, strict=True))
            if block.kind != "free"
            for value in (np.linalg.eigvalsh(part) if part.ndim == 2 else part)
        ]
        return round(sum(weight for _, weight in sorted(pairs, reverse=True)[:rank]))

    def without_interior(self, side: int) -> str:
        if side == DUAL:
            return "no point of the model is strictly feasible"
        return "the model's variables can grow without limit at no cost"

    def unattained(self, side: int) -> str:
        return "its optimal multipliers lie at infinity" if side == PRIMAL else "its optimum lies at infinity"

    def face(self, side: int) -> list[str]:
        if side == PRIMAL:
            names = listed(self._escaping) if self._escaping else "an atom's inner variable"
            return [f"Along a direction that changes {names}, the model stays feasible at the same cost."]
        variables = self.model.problem.variables()
        forced = f"Counting from 1, this follows from {listed(self._causes)}." if self._causes else ""
        forced = forced if "constraint " in forced else forced.replace("Counting from 1, t", "T")
        sentences = [
            _singular(self.model.variable_name(index), variables[index].name(), found, is_variable=True)
            for index, found in self.parts.singular_variables.items()
        ]
        sentences += [
            _singular(self.model.constraint_name(index), self._key(index), found, is_variable=False)
            for index, found in self.parts.singular_constraints.items()
        ]
        sentences += [
            f"At every feasible point, {mask.sum()} of the {mask.size} entries of "
            f"{self.model.variable_name(index)} must be zero. .vanishing[{variables[index].name()!r}] marks "
            "them; leave them out of the model."
            for index, mask in self.parts.zero_entries.items()
        ]
        fallback = "Some inequalities or cones can hold only at their boundary; write those as equations."
        return [*(sentences[:_MOST_LISTED] or [fallback]), *[forced] * bool(forced)]

    def completed(self, cause: Cause) -> Cause:
        cause = cause.copy()
        evidence = list(cause["evidence"])
        if cause["kind"] != "ill_conditioned" and self._has_face:
            evidence = [*(new for new in self.face(DUAL) if new not in " ".join(evidence)), *evidence]
            named = {**self.parts.singular_variables, **self.parts.zero_entries}
            cause["variables"] = [self.model.variable_name(index) for index in named]
            cause["model_constraints"] = self._causes
        elif "constraints" in cause:
            cause["variables"] = self._escaping
        if "values" in cause:
            of_model = self.model.objective(cause["values"]["S"])
            of_dual = self.model.objective(cause["values"]["X"])
            evidence.append(f"So the model's value is {of_model:.7g}, and that of its dual {of_dual:.7g}.")
        glossary = (
            "Here S holds the model's cone variables and slacks, y its variables, and X the multipliers."
        )
        return cause | {"evidence": [*evidence, glossary]}

    @functools.cached_property
    def vanishing(self) -> dict[str, Vanishing | np.ndarray]:  # type: ignore[override]
        if not self._has_face:
            return {}
        variables = self.model.problem.variables()
        of_variables: dict[int, Vanishing | np.ndarray]
        of_variables = {**self.parts.singular_variables, **self.parts.zero_entries}
        named = {variables[index].name(): found for index, found in of_variables.items()}
        return named | {self._key(index): found for index, found in self.parts.singular_constraints.items()}

    @property
    def _has_face(self) -> bool:
        """Whether the model has no interior. Where the survey had no need to ask, it is not asked now."""
        return self.survey.has_judged(DUAL) and self.survey.side(DUAL).certificate is not None

    @functools.cached_property
    def _causes(self) -> list[str]:
        """The names of the constraints that the certificate uses."""
        return list(map(self.model.constraint_name, self.parts.constraints_using(self.parts.certificate)))

    @functools.cached_property
    def _escaping(self) -> list[str]:
        return list(map(self.model.variable_name, self.parts.escaping_variables()))

    def _key(self, constraint: int) -> str:
        label = getattr(self.model.problem.constraints[constraint], "label", None)
        return str(label or f"constraint {constraint + 1}")


def terms_of(survey: Survey, model: ModelView | None) -> Terms:
    return Terms(survey) if model is None else ModelTerms(survey, model)


def listed(names: Sequence[str]) -> str:
    """The names as a phrase, with a count in place of all but the first few."""
    shown = [*names[:_MOST_LISTED], *[f"{len(names) - _MOST_LISTED} more"] * (len(names) > _MOST_LISTED)]
    return shown[0] if len(shown) == 1 else f"{', '.join(shown[:-1])} and {shown[-1]}"


def _singular(name: str, key: str, found: Vanishing, is_variable: bool) -> str:
    n, k = found.directions.shape
    claim = f"At every feasible point, {name} must vanish in {k} of its {n} directions"
    if k == n:
        return f"{claim}. Replace it by zero." if is_variable else f"{claim}. Write it as an equation."
    is_complex = np.iscomplexobj(found.basis)
    product = f"W @ Z @ W{'.conj()' * is_complex}.T"
    advice = f"Replace it by {product}" if is_variable else f"Set its matrix equal to {product}"
    return (
        f"{claim}, so its rank is at most {n - k}. .vanishing[{key!r}].directions has them. {advice}, "
        f"where W is .vanishing[{key!r}].basis and Z is a new {'Hermitian ' * is_complex}PSD variable of "
        f"order {n - k}."
    )


def _involved(sizes: np.ndarray) -> list[int]:
    return np.flatnonzero(sizes > _INVOLVED * sizes.max()).tolist()


def _numbered(noun: str, numbers: list[int]) -> str:
    return f"{noun}{'s' * (len(numbers) > 1)} {listed(list(map(str, numbers)))}"

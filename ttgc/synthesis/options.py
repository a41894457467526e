"""The settings of a controller's fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field

from ttgc.control.box_law import Origin
from ttgc.errors import InputError, located
from ttgc.evaluation.verdict import GAP
from ttgc.fit.options import FitOptions
from ttgc.model.detectability import check_detectable
from ttgc.model.problem import Problem
from ttgc.samplers.noise import NoisySampler
from ttgc.samplers.paths.sampler import PathSampler
from ttgc.samplers.pontryagin.sampler import PMPSampler
from ttgc.samplers.sdre.sampler import SDRESampler

BuiltSampler = SDRESampler | PMPSampler | NoisySampler | PathSampler
LOOP_SETTINGS = frozenset(["gap", "max_paths", "shrink", "starts", "verdict_starts"])
SHARED_SETTINGS = LOOP_SETTINGS | {"sampler", "seed", "max_rank"}  # to name any other setting is to ask for the box fit
_PATHS = 20_000  # the limit at the default gap; it grows as the root of the accuracy


class SynthesisOptions(FitOptions):
    """The settings of a fit, with those that only a control problem has."""

    sampler: Literal["auto", "paths", "sdre", "pmp"] | None = None
    horizon: float | None = Field(None, gt=0)
    noise: float = Field(0.0, ge=0)
    noise_distribution: Literal["normal", "uniform"] = "normal"
    origin: Origin = Origin.SMOOTH
    subtract_lqr: Literal["auto", "yes", "no"] = "auto"
    gap: float = Field(GAP, gt=0, lt=1)
    max_paths: Annotated[int, Field(ge=16)] | None = None
    shrink: bool = True
    starts: str | list[list[float]] | None = None
    verdict_starts: Annotated[int, Field(ge=0, le=1_000_000)] | None = None

    def _check_together(self) -> None:
        """The method is blamed last, since a check of the flags alone supplies one."""
        if self.horizon and self.sampler == "sdre":
            raise ValueError("horizon belongs to sampler 'pmp'.")
        if self.asks_for != "box" and self.verdict_starts == 0:
            raise ValueError("verdict_starts: only a box fit can do without a verdict. Name its sampler or its tol.")
        if self.sampler == "paths" and (named := self.model_fields_set - SHARED_SETTINGS):
            name = min(named - {"method"} or named)
            raise ValueError(f"{name} belongs to the box fit. With sampler 'paths', gap sets the accuracy.")
        if self.asks_for == "box" and self.max_paths:
            raise ValueError("max_paths belongs to the closed-loop fit, and the other settings ask for the box fit.")
        super()._check_together()

    @classmethod
    def for_problem(cls, problem: Problem, given: Mapping[str, Any], *, box: bool = False) -> SynthesisOptions:
        """`given` on top of the problem's own defaults. Where they ask for different kinds of fit, `given` wins.

        `box` is for what only the box fit can do, such as fitting a sampler of the user's.
        """
        with located("[fit]", " "):
            cls.parse(problem.fit)
        own = dict(problem.fit)
        given = {name: value for name, value in given.items() if value is not None}
        if box and given.get("sampler") == "paths":
            raise InputError("sampler 'paths' belongs to the closed-loop fit, and only a box fit can do this.")
        if box:
            given = {"method": own.get("method", "auto")} | given
        if given.get("sampler") == "paths":
            own = {name: value for name, value in own.items() if name in SHARED_SETTINGS}
        elif given.keys() - SHARED_SETTINGS or given.get("sampler") in ("sdre", "pmp"):
            own = {
                name: value
                for name, value in own.items()
                if name != "max_paths" and not (name == "sampler" and value == "paths")
            }
        options = cls.parse(own | given)
        options.node_counts(problem.dimension)
        if options.asks_for == "box":
            problem.affine.require()
        check_detectable(problem)
        return options

    @property
    def asks_for(self) -> Literal["box", "paths", "auto"]:
        """The kind of fit that the settings name. `choose_fit` decides."""
        if self.sampler == "paths":
            return "paths"
        return "box" if self.sampler in ("sdre", "pmp") or self.model_fields_set - SHARED_SETTINGS else "auto"

    @property
    def path_limit(self) -> int:
        return self.max_paths or int(_PATHS * min(max(GAP / self.gap, 1), 100) ** 0.5)

    def build_sampler(self, problem: Problem) -> BuiltSampler:
        """The sampler of single points."""
        if self.sampler == "paths" or (self.asks_for == "auto" and problem.affine.obstacle):
            return PathSampler(problem)
        is_pmp = self.sampler == "pmp" or (self.sampler != "sdre" and (problem.is_bounded or self.horizon))
        sampler = PMPSampler(problem, horizon=self.horizon) if is_pmp else SDRESampler(problem)
        return NoisySampler(sampler, self.noise, self.seed, self.noise_distribution) if self.noise else sampler

"""Stage 1: every option of a reconstruction, with its default and its checks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from difflib import get_close_matches
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eitkit.calibration.model_choice import SHAPE, checked_parts
from eitkit.calibration.quadrature import require_phase
from eitkit.calibration.unknowns import Unknowns, pixels_of
from eitkit.common.arrays import Values
from eitkit.forward import CEM
from eitkit.imaging import memory
from eitkit.imaging.solvers import (
    DIRECT,
    METHODS,
    SOLVERS,
    Solver,
    require_accepts,
    solver_keywords,
)
from eitkit.imaging.value_checks import (
    among,
    checked_bounds,
    checked_names,
    real_numbers,
    require_positive,
    require_timing,
)
from eitkit.instrument import Nuisance
from eitkit.instrument.background import Background
from eitkit.instrument.usual import checked_nuisances
from eitkit.inverse import Pixels, Prior
from eitkit.inverse.maps import Interpolation
from eitkit.inverse.priors.penalties import Absolute, Square

LINEAR_PRIORS = ("smoothness", "noser", "identity", "greit", "lungs")
NONLINEAR_PRIORS = ("total variation", "sparse")
QUANTITIES = ("log", "conductivity", "resistivity")

_SWITCHES = (
    "screen",
    "calibrate",
    "matrix_free",
    "progress",
    "normalise",
    "rescale",
    "joint_edges",
    "movement",
)
LINEAR_ONLY = ("noise_figure", "normalise", "movement")
OF_RECORDINGS = ("timing", "temporal")
TEMPORAL = {"kalman": "linear", "smoother": "linear", "total variation": "pdipm"}
"""The priors in time, and the method of each."""

OF_PERMITTIVITY = ("permittivity_alpha", "joint_edges", "background_phase")
"""The options that need complex readings and a nonlinear method."""

# What a method cannot honour, and so refuses unless it is left at its default.
_OF_A_PROBLEM = (
    *(
        "alpha",
        "data_norm",
        "prior_norm",
        "prior",
        "pixels",
        "quantity",
        "bounds",
        "start",
        "noise",
    ),
    *("nuisances", "within", "fit", "matrix_free", "rescale", *OF_PERMITTIVITY),
)
_REFUSED = {
    "dbar": _OF_A_PROBLEM,
    "backprojection": (*_OF_A_PROBLEM, "calibrate"),
    "linear": ("data_norm", "quantity", "bounds", "start", "matrix_free", "fit", *OF_PERMITTIVITY),
    "mlsqr": ("data_norm", "quantity", "bounds", "fit", *OF_PERMITTIVITY),
    "pdipm": ("matrix_free",),
    "ripgn": ("matrix_free",),
    "gauss-newton": ("matrix_free",),
}
_REFUSED_IN_TIME = {
    "linear": ("noise_figure",),
    "pdipm": ("data_norm", "quantity", "start", *OF_PERMITTIVITY),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The options of `reconstruct`, `pose`, `Reconstructor`, set-up files and the command line.

    Each is used or refused. They are checked when they are built.

    Attributes:
        method: "pdipm", "ripgn", "mlsqr", "gauss-newton", "linear", "dbar", "backprojection", or a
            function `(problem, start, **solver_options)` → `inverse.Result`. By default "pdipm", or
            "mlsqr" where the Jacobian would be too large. "dbar" takes the keyword `radius`.
        alpha: The prior's weight, without a unit. By default it is found from the readings.
        data_norm: 2 for least squares, or 1, which bears many outliers.
        prior_norm: 1 for total variation, 2 for smoothness. By default 2 for "gauss-newton" and
            "linear", and 1 otherwise. Beside `prior` it is the norm of that prior's rows.
        prior: An `inverse.Prior` on the unknowns, which are 0 at the background. Or "total
            variation"; or "sparse", which confines that to a few compact objects. By default the
            evidence chooses between those two in 3D. The linear method needs a quadratic prior, and
            takes the names "smoothness", "noser", "identity" and "greit"; and "lungs", for changes
            that may be as wide as a lung.
        pixels: Fewer unknowns: a number of coarse pixels, `inverse.Pixels`, or
            `inverse.maps.Interpolation`.
        quantity: What the prior acts on: "log", "conductivity" or "resistivity".
        bounds: The least and the greatest conductivity in S/m. Each is one value, or one per cell,
            node, region or pixel. A pixel gets the tightest bounds of its cells or nodes.
        start: The conductivity in S/m at which the solver starts: one value, or one per cell, node,
            region or pixel. It is moved inside the bounds. By default a smooth image.
        noise: The readings' standard deviation in their own unit, one value or one each; NaN where
            a reading is missing. Model error is allowed for on top of it. The linear method
            weights the readings by it, so only its ratios matter there.
        screen: Check the readings' order and sign, and leave out bad electrodes, saturated
            readings and outliers. False takes the readings exactly as given.
        drive_voltages: The voltage across each drive pair at equal currents, in any unit:
            (n_patterns,), or a row for each frame. Screening finds loose electrodes by them.
        calibrate: Estimate contact impedances, gains and electrode positions with the image.
            With a reference, the linear method leaves them to the difference, in which they
            largely cancel.
        nuisances: Further things that may differ from the model, each an `instrument.Nuisance`.
        background: What is known of the conductivity before any change, in S/m: one value, one per
            cell or node, or one for each of the mesh's regions by name. It may be complex for the
            linear method. By default it is found from the reference, or else is homogeneous.
        within: The names of the regions that may change; by default the whole body may.
        fit: What else to estimate. "regions": the background of each region, from the reference if
            there is one. "level": one factor on all of `background`. "outline" and "depth": those
            of a 2D body, with the image and with the reference; for "linear" and "mlsqr", give
            `calibrate(..., fit=)` as the reference instead.
        matrix_free: Form no Jacobian while the problem is posed; alpha is then 0 unless given.
            "mlsqr" implies it, and it is open to a method of your own.
        rescale: Take out the factor that a frame shares with the reference, so that the background
            cancels in `Image.change`. That is frequency difference, if the reference is the same
            body at another frequency.
        permittivity_alpha: For complex readings, the prior's weight on ωε / σ, for the background's
            conductivity σ. By default it is found from the readings. The options `alpha`,
            `quantity`, `bounds` and `start` are then those of the conductivity.
        joint_edges: For complex readings and an L1 prior. Conductivity and permittivity share one
            total variation, which favours edges in the same places.
        background_phase: For complex readings, the phase of the background's admittivity in
            degrees, such as 0 for saline; of the reference, if there is one. The rest of their
            common phase is the instrument's. By default all of it is the body's.
        frequency: Of complex readings, in Hz, which `Image.permittivity` needs.
        memory: The bytes that may be used; by default the machine's.
        progress: Show a bar on a terminal during long work.
        noise_figure: Linear only. It sets alpha: the readings' signal-to-noise ratio over the
            image's, for a central target.
        normalise: Linear only. Divide each difference by its reference, which cancels channel
            gains and much of the error of the body's shape. "robust" also gives less weight to
            readings that are small or unlike the model's, as on a chest.
        movement: Linear only. Let the electrodes and the outline move between the reference and a
            frame. `Image.movement` tells how they did.
        timing: For frames whose readings are taken one after the other: "patterns" or "readings"
            if those follow each other evenly through the frames' period; or when each pattern or
            each reading is taken, as a share of that period. All are then brought to their mean
            time.
        temporal: For frames, a prior in time whose weights are found from the readings. "kalman"
            is a Kalman filter, which uses only the past, and "smoother" its smoother; both are for
            the linear method. "total variation" acts in space and time, on the problem of "pdipm".
        solver_options: The keywords that go to the solver, such as `tolerance` or `callback`.

    Example:
        >>> from eitkit.imaging import Options
        >>> Options(method="gauss-newton").default_prior_norm
        2
    """

    method: str | Solver | None = None
    alpha: float | None = None
    data_norm: int = 2
    prior_norm: int | None = None
    prior: Prior | str | None = None
    pixels: int | Pixels | Interpolation | None = None
    quantity: str = "log"
    bounds: tuple[Values, Values] | None = None
    start: Values | None = None
    noise: ArrayLike | None = None
    screen: bool = True
    drive_voltages: ArrayLike | None = None
    calibrate: bool = True
    nuisances: Sequence[Nuisance] = ()
    fit: Sequence[str] = ()
    matrix_free: bool = False
    memory: float | None = None
    progress: bool = True
    noise_figure: float = 0.5
    normalise: bool | str = False
    rescale: bool = False
    permittivity_alpha: float | None = None
    joint_edges: bool = False
    background_phase: float | None = None
    frequency: float | None = None
    background: Values | None = None
    within: Sequence[str] = ()
    movement: bool = False
    timing: str | ArrayLike | None = None
    temporal: str | None = None
    solver_options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "fit", checked_parts(self.fit))
        object.__setattr__(self, "within", checked_names("within", self.within))
        object.__setattr__(self, "nuisances", checked_nuisances(self.nuisances))
        for name in _SWITCHES:
            if getattr(self, name) is None:
                object.__setattr__(self, name, getattr(Options, name))
        self._check_values()
        if self.method is None and self.temporal is not None:
            object.__setattr__(self, "method", TEMPORAL[self.temporal])
        self._check_prior()
        self._check_combinations()
        self._check_temporal()
        self._check_solver_options()
        if self.bounds is not None:
            object.__setattr__(self, "bounds", checked_bounds(self.bounds))
        if self.method == "mlsqr":
            object.__setattr__(self, "matrix_free", True)

    @classmethod
    def from_keywords(cls, **keywords: Any) -> "Options":
        """Return the options for the keywords of `reconstruct`; unknown ones are the solver's."""
        known = {name: keywords.pop(name) for name in NAMES if name in keywords}
        return cls(**known, solver_options=keywords)

    def for_model(self, model: CEM, is_complex: bool = False) -> "Options":
        """Return the options with the pixels built and the default method chosen.

        Args:
            is_complex: Whether the readings are.

        Raises:
            MemoryError: The method would not fit.
        """
        require_cem(model)
        changeable = Background.of(model, self.background, self.within, self.fit).changeable
        pixels, method = pixels_of(model, self.pixels, changeable), self.method
        unknowns = Unknowns.of(model, pixels).within(changeable)
        if "regions" in self.fit and pixels is not None and pixels.offset.any():
            raise ValueError('fit=["regions"] would change what the pixels fix. Use `within`.')
        limit = memory.available() if self.memory is None else self.memory
        if method is None:
            large = self.matrix_free or not memory.suits_jacobian(model, len(unknowns), limit)
            possible = not self._given(_REFUSED["mlsqr"]) and self.prior != "sparse"
            possible = possible and not is_complex
            method = "mlsqr" if large and possible else "pdipm"
        chosen = replace(self, method=method, pixels=pixels)
        parts = 2 if is_complex and method != "linear" else 1
        lean = chosen.matrix_free or method in DIRECT
        memory.require(model, len(unknowns), chosen.method_name, lean, limit, parts)
        return chosen

    def require_suits(self, is_complex: bool, referenced: bool) -> None:
        """Refuse options that need complex readings or a reference, if those are lacking."""
        if not is_complex and (given := self._given((*OF_PERMITTIVITY, "frequency"))):
            raise ValueError(f"{given[0]} is for complex readings. Pass those, or leave it out.")
        if is_complex and (self.matrix_free or self.prior == "sparse"):
            raise ValueError(
                'The readings are complex, and mlsqr, matrix_free and prior="sparse" need real '
                "ones. Pass their real part, or use pdipm, with pixels if the mesh is large."
            )
        if is_complex and self.method in DIRECT:
            raise ValueError(f"{self.method} needs real readings. Pass their real part.")
        if is_complex and self.temporal == "total variation":
            raise ValueError("Total variation in time needs real readings. Pass their real part.")
        if self.method == "dbar" and referenced and not self.calibrate:
            raise ValueError("With a reference, dbar calibrates nothing. Leave calibrate out.")
        if self.rescale and not referenced and self.method != "linear":
            raise ValueError("rescale needs a reference to rescale. Give one, or leave it out.")

    def require_no_recording(self) -> None:
        """Refuse the options that one frame cannot use."""
        if given := self._given(OF_RECORDINGS):
            raise ValueError(
                f"{given[0]} is for a recording. Give (n_frames, n_readings), or leave it out."
            )

    @property
    def images_differences(self) -> bool:
        """Whether the method images the readings' difference from a reference's or a model's."""
        return self.method == "linear" or self.method in DIRECT

    @property
    def method_name(self) -> str:
        """The method's name, or that of its function."""
        return getattr(self.method, "__name__", str(self.method or "pdipm"))

    @property
    def default_prior_norm(self) -> int:
        """The norm of the prior on slopes that is used when no `prior` is given."""
        if among(self.prior, NONLINEAR_PRIORS):
            return 1
        return self.prior_norm or (2 if self.method in ("gauss-newton", "linear") else 1)

    def may_be_sparse(self, dim: int) -> bool:
        """Return whether the sparse prior is asked for, or is left to the evidence."""
        by_default = self.prior is None and self.default_prior_norm == 1 and dim == 3
        return self.prior == "sparse" or by_default

    @property
    def settings(self) -> dict[str, Any]:
        """The options that decide the image, by name, with the solver's defaults filled in."""
        unused = ["memory", "progress", "drive_voltages"]
        unused += () if self.method == "linear" else LINEAR_ONLY
        values = {name: getattr(self, name) for name in NAMES if name not in unused}
        values["method"] = self.method_name
        values["nuisances"] = [type(nuisance).__name__ for nuisance in self.nuisances]
        if not isinstance(self.prior, Prior):
            values["prior_norm"] = self.default_prior_norm
        if isinstance(self.method, str) and self.method in SOLVERS:
            values |= SOLVERS[self.method][1]
        return values | dict(self.solver_options)

    def _given(self, names: tuple[str, ...]) -> list[str]:
        """Return those of the options that are not at their defaults."""

        def differs(value: Any, default: Any) -> bool:
            return value is not None if default is None else value != default

        # Every method can fit the background, and so only the shape counts as a `fit`.
        values = vars(self) | {"fit": tuple(part for part in self.fit if part in SHAPE)}
        return [name for name in names if differs(values[name], getattr(Options, name))]

    def _check_values(self) -> None:
        methods = list(METHODS)
        if not (self.method is None or callable(self.method) or among(self.method, methods)):
            raise ValueError(f"method must be one of {methods} or a function, not {self.method!r}.")
        if not among(self.quantity, QUANTITIES):
            raise ValueError(f"quantity must be one of {list(QUANTITIES)}, not {self.quantity!r}.")
        for name in ["data_norm", *self._given(("prior_norm",))]:
            if not among(getattr(self, name), (1, 2)):
                raise ValueError(f"{name} must be 1 or 2, not {getattr(self, name)!r}.")
        for name in _SWITCHES:
            if not among(getattr(self, name), (True, False, *["robust"] * (name == "normalise"))):
                raise ValueError(f"{name} must be true or false, not {getattr(self, name)!r}.")
        if self.alpha is not None:
            require_positive("alpha", self.alpha, or_zero=self.method != "linear")
        if self.memory not in (None, np.inf):
            require_positive("memory", self.memory)
        for name in ["noise_figure", *self._given(("permittivity_alpha", "frequency"))]:
            require_positive(name, getattr(self, name))
        require_phase(self.background_phase)
        require_timing(self.timing)
        if not among(self.temporal, (None, *TEMPORAL)):
            raise ValueError(f"temporal must be one of {list(TEMPORAL)}, not {self.temporal!r}.")
        if self.noise is not None:
            noise = real_numbers("noise", self.noise)
            if np.any(noise <= 0) or np.isinf(noise).any():
                raise ValueError("noise must be positive and finite: it is a standard deviation.")
        if self.start is not None:
            start = real_numbers("start", self.start, by_region=True)
            if not np.all((start > 0) & (start < np.inf)):
                raise ValueError("start must be a positive and finite conductivity, in S/m.")

    def _check_prior(self) -> None:
        prior, linear = self.prior, self.method == "linear"
        if prior is not None and not isinstance(prior, Prior):
            if not among(prior, names := NONLINEAR_PRIORS + LINEAR_PRIORS):
                raise ValueError(f"prior must be a Prior or one of {names}, not {prior!r}.")
            if not linear and prior in LINEAR_PRIORS:
                raise ValueError(
                    f'prior={prior!r} is for method="linear". Give an inverse.Prior instead.'
                )
            if prior in NONLINEAR_PRIORS and (linear or self.prior_norm == 2):
                raise ValueError(
                    f"prior={prior!r} has the norm 1, so it is neither for the linear method nor "
                    "for prior_norm=2. Drop either."
                )
            if prior == "sparse" and (self.matrix_free or self.method == "mlsqr"):
                raise ValueError(
                    'prior="sparse" needs a Jacobian, which mlsqr and matrix_free do not form. Use '
                    "pdipm with pixels."
                )
        if linear and self.prior_norm == 1:
            raise ValueError("The linear method cannot use prior_norm=1. Use pdipm or ripgn.")
        if not isinstance(prior, Prior):
            return
        if self.prior_norm is not None and not isinstance(prior.penalty, Square | Absolute):
            raise ValueError(
                f"prior_norm would replace the prior's own penalty, {prior.penalty}. Leave it out."
            )
        if linear and self.prior_norm is None and not isinstance(prior.penalty, Square):
            raise ValueError(
                f"The linear method needs a quadratic prior, and this one has the penalty "
                f"{prior.penalty}. Use pdipm or ripgn, or priors.smoothness."
            )

    def _check_combinations(self) -> None:
        if self.method != "linear" and (given := self._given(LINEAR_ONLY)):
            raise TypeError(f'{given[0]} is for method="linear". Set that, or leave it out.')
        if isinstance(self.method, str):
            refused = self._given(_REFUSED[self.method])
            refused += ["fit"] * bool(self.fit and self.method in DIRECT)
            refused += ["background"] * (
                self.method == "dbar" and not _is_one_real(self.background)
            )
            for name in refused:
                others = "mlsqr" if name == "matrix_free" else "pdipm or ripgn"
                raise ValueError(
                    f'method="{self.method}" cannot use {name}. Use {others}, or leave it out.'
                )
        quadratic = self.default_prior_norm == 2
        if isinstance(self.prior, Prior) and self.prior_norm is None:
            quadratic = isinstance(self.prior.penalty, Square)
        if self.joint_edges and quadratic:
            raise ValueError("joint_edges needs a prior with edges. Give prior_norm=1, or drop it.")
        if self.alpha == 0 and self.permittivity_alpha is not None:
            raise ValueError("alpha=0 turns the whole prior off. Drop permittivity_alpha.")
        if self._given(("fit",)) and self.matrix_free:
            raise ValueError("fit needs a Jacobian, which matrix_free forbids. Drop either.")
        if self.drive_voltages is not None and not self.screen:
            raise ValueError("drive_voltages are for screening, and screen is off. Drop either.")
        if self.alpha is not None and self._given(("noise_figure",)):
            raise ValueError("noise_figure is a way to choose alpha. Give only one of the two.")

    def _check_temporal(self) -> None:
        if self.temporal is None:
            return
        if self.method != (method := TEMPORAL[self.temporal]):
            raise ValueError(
                f'temporal="{self.temporal}" is for method="{method}". Set that, or drop either.'
            )
        refused = [*self._given(_REFUSED_IN_TIME[method]), *self.solver_options]
        refused += ["prior"] * (
            self.prior == "greit"
            or (method == "pdipm" and self.prior != NONLINEAR_PRIORS[0] and self.prior is not None)
        )
        refused += ["prior_norm"] * (method == "pdipm" and self.prior_norm == 2)
        if refused:
            raise ValueError(
                f'temporal="{self.temporal}" cannot use that {refused[0]}. Drop either.'
            )

    def _check_solver_options(self) -> None:
        if callable(self.method):
            require_accepts(self.method, self.solver_options)
            return
        # Until the method is chosen, it may be either of the two defaults.
        methods = [self.method] if self.method else ["pdipm", "mlsqr"]
        known = sorted({name for method in methods for name in solver_keywords(method)})
        for name in self.solver_options:
            if name not in known:
                close = get_close_matches(name, [*NAMES, *known], 1)
                hint = f"Did you mean {close[0]!r}?" if close else f"Its solver takes {known}."
                raise TypeError(f"Unknown option {name!r} for {self.method_name}. {hint}")
        if self.method == "dbar" and self.solver_options.get("radius") is not None:
            require_positive("radius", self.solver_options["radius"])
        for name in ("callback", "stop", "schedule"):
            if not ((value := self.solver_options.get(name)) is None or callable(value)):
                raise TypeError(f"{name} must be a function or None, not {value!r}.")


NAMES = tuple(option.name for option in fields(Options) if option.name != "solver_options")


def _is_one_real(background: object) -> bool:
    return background is None or isinstance(background, Real)


def matching_options(options: Options | None, is_linear: bool) -> Options:
    """Return the options for a later stage, and refuse those of the other kind of method.

    Args:
        is_linear: Whether the earlier stages ran for the linear method.
    """
    options = options or Options()
    if options.method in DIRECT:
        raise ValueError(f"{options.method} poses no problem to solve. Give it to reconstruct.")
    if options.method is None and is_linear:
        return replace(options, method="linear")
    if (options.method == "linear") != is_linear:
        raise ValueError(
            f"The errors were estimated for {'the linear' if is_linear else 'a nonlinear'} method, "
            f"and these options have method={options.method_name!r}. Give estimate_errors the same."
        )
    return options


def require_cem(model: object) -> None:
    """Refuse any model but the complete electrode model."""
    if not isinstance(model, CEM):
        raise TypeError("An image takes a CEM. For other models, use eitkit.inverse.")

"""A short check that the devices give right numbers, and of which precision suits them."""

import timeit
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from ..analysis import analyze, fit, impute
from ..data.example import example_trial
from ..imputation.deltas import Delta
from ..imputation.methods import Bayes
from ..inference.ancova import ancova
from ..likelihood.mmrm import mmrm
from ..results.result import versions
from ..runtime.placement import all_devices, place, settings
from ..sensitivity.surface import surface

IMPUTATIONS = 2000
ROUNDING = {"float64": 1e-8, "float32": 1e-3}  # how far two ways to one number may differ
MONTE_CARLO_ERRORS = 5  # how far imputation may be from the likelihood's estimate
SHIFT = 2.0  # the delta at which a surface is checked
# The imputations of the job that is timed. An accelerator needs many before its arithmetic is what takes the time.
TIMED_ON_CPU = 10_000
TIMED_ON_ACCELERATOR = 100_000
TIMED_RUNS = 4  # of which the first compiles
WORTHWHILE = 1.5  # how many times as fast float32 must be, to be worth its lost digits


class Check(NamedTuple):
    """What is compared, the difference, and the most that it may be."""

    what: str
    difference: float
    most: float


class Measured(NamedTuple):
    """How a precision does on the devices."""

    seconds: float
    right: bool  # whether it passes the checks


def devices() -> str:
    """Describe the versions in use, JAX's devices, and where analyses run."""
    lines = "".join(f"  {device.platform} {device.id}: {device.device_kind}\n" for device in all_devices())
    return f"{versions()}\nDevices:\n{lines}Analyses run on {place()}."


def checks() -> Iterator[Check]:
    """Work out numbers of the example trial, each worked out in two ways."""
    rounding = ROUNDING[place().precision]
    trial = example_trial()
    imputed = impute(fit(trial, method=Bayes(IMPUTATIONS)))
    pooled = ancova(imputed).contrast()

    design = np.column_stack([np.ones(len(trial.y)), trial.arm, trial.complete_baseline("The check")])
    last_visit = imputed.means()[:, -1]
    _, arm_effect, _ = np.linalg.lstsq(design, last_visit, rcond=None)[0]
    yield Check("ANCOVA against NumPy's least squares", difference=abs(pooled.estimate - arm_effect), most=rounding)

    likelihood = mmrm(trial).contrast()
    yield Check(
        "Imputation under MAR against MMRM",
        difference=abs(pooled.estimate - likelihood.estimate),
        most=MONTE_CARLO_ERRORS * pooled.mc_estimate,
    )

    delta = Delta(1, arm="Active")
    point = surface(imputed, delta).grid([SHIFT]).to_frame().iloc[0]
    shifted = ancova(imputed, delta=delta.times(SHIFT)).contrast()
    yield Check("A surface against ANCOVA", difference=abs(point.se - shifted.se), most=rounding)

    two_sided = 2 * stdtr(point.df, -abs(point.statistic))
    yield Check("Student's t against SciPy", difference=abs(point.p / two_sided - 1), most=rounding)


def precisions() -> dict[str, Measured]:
    """Return a whole analysis of the example trial, timed in each precision that the devices have."""
    placement = place()
    trial = example_trial()
    method = Bayes(TIMED_ON_CPU if placement.on_cpu else TIMED_ON_ACCELERATOR)
    measured = {}
    for precision in ["float32"] if placement.devices[0].platform == "tpu" else ["float64", "float32"]:
        with settings(precision=precision):
            times = timeit.repeat(lambda: analyze(trial, "J2R", method=method), number=1, repeat=TIMED_RUNS)
            right = all(check.difference <= check.most for check in checks())
        measured[precision] = Measured(seconds=min(times), right=right)
    return measured


def advice(measured: Mapping[str, Measured]) -> str:
    """Return the times, and which precision to use."""
    times = " and ".join(f"{timing.seconds:.3f} s in {precision}" for precision, timing in measured.items())
    return f"An analysis of the example trial takes {times}.\n{_choice(measured)}"


def _choice(measured: Mapping[str, Measured]) -> str:
    if "float64" not in measured:
        return "Use float32, the default here: this device has no float64."
    if not measured["float32"].right:
        return "Use float64, the default: float32 fails the checks on this device."
    gain = measured["float64"].seconds / measured["float32"].seconds
    if gain < WORTHWHILE:
        return f"Use float64, the default: float32 is {gain:.1f} times as fast, which is not worth its lost digits."
    return f'Use float32, which is {gain:.1f} times as fast and passes the checks: pmm.settings(precision="float32").'

"""A generator in words, for the report."""

from simstudy.cohort.rows import listing
from simstudy.simulate.events import Intensities
from simstudy.simulate.hazards import GompertzHazard, Hazard, PiecewiseHazard, WeibullHazard
from simstudy.simulate.observation import Attendance

# The title and text of a column in the table of conditions, and a sentence.
Remark = tuple[str, str, str]


def event_remarks(intensities: Intensities) -> list[Remark]:
    """A remark for each way in which the event times depart from the paper's model."""
    remarks = []
    if intensities.frailty:
        sentence = (
            "An unobserved gamma frailty multiplies a subject's three intensities. True effects "
            "are conditional on it, and the true F01 is averaged over it."
        )
        remarks.append(("Variance of the frailty", f"{intensities.frailty:g}", sentence))
    if intensities.clock == "onset":
        sentence = "Death after illness follows the time since onset."
        remarks.append(("Clock of 1->2", "since onset", sentence))
    if intensities.late_effect != 1:
        sentence = "Every effect is multiplied by a factor from the middle of follow-up on."
        remarks.append(("Factor of late effects", f"{intensities.late_effect:g}", sentence))
    return remarks


def attendance_remarks(attendance: Attendance) -> list[Remark]:
    """A remark for each way in which the visits depart from the paper's."""
    remarks = []
    if attendance.ill_dropout is not None:
        sentence = "The chance of dropping out depends on being ill."
        remarks.append(("Dropout a visit when ill", percent(attendance.ill_dropout), sentence))
    if attendance.sensitivity < 1:
        sentence = "A visit may miss an illness, and is then recorded as a healthy one."
        remarks.append(("Sensitivity of a visit", percent(attendance.sensitivity), sentence))
    return remarks


def incidence_remark(incidences: dict[int, float]) -> Remark:
    """The shares that baselines were solved for, by the transition's place from 0."""
    events = ("fall ill", "die without illness", "die after illness")
    text = ", ".join(f"{percent(share)} {events[h]}" for h, share in incidences.items())
    sentence = "Baseline intensities are scaled to give the stated incidence by the end."
    return "True incidence", text, sentence


def entry_remark(text: str, start: float) -> Remark:
    """What delayed entry means for the truth."""
    sentence = (
        "Training subjects enter late, and only if healthy and alive. Test subjects are all "
        f"followed from time {start:.4g}, and F01 is for someone healthy then."
    )
    return "Entry", text, sentence


def worded(description: dict[str, str], opening: str, remarks: list[Remark]) -> dict:
    """The `description` and `summary` of `Facts`, with each remark added to both."""
    return {
        "description": description | {title: text for title, text, _ in remarks},
        "summary": " ".join([opening, *(sentence for *_, sentence in remarks)]),
    }


def hazard_text(hazard: Hazard) -> str:
    """The family and its parameters."""
    if isinstance(hazard, GompertzHazard):
        return f"Gompertz level {hazard.level:.3g}, slope {hazard.slope:.3g}"
    if isinstance(hazard, PiecewiseHazard):
        pieces = zip(hazard.rates, hazard.starts, strict=True)
        return listing(f"{rate:.3g} from {start:g}" for rate, start in pieces)
    if isinstance(hazard, WeibullHazard):
        return f"Weibull shape {hazard.shape:.3g}, rate {hazard.rate:.3g}"
    return "M-splines"


def percent(share: float) -> str:
    """0.05 as 5%."""
    return f"{100 * share:g}%"

"""Settings in a reader's words. The CSV files and the commands keep them as they are typed."""

import re

# A setting's title, and a phrase for one of its values.
_SETTINGS = {
    "n_train": ("Training subjects", "{} subjects"),
    "n_test": ("Test subjects", "{} test subjects"),
    "seed": ("Seed", "seed {}"),
    "baseline": ("Fitted baseline", "{} baseline"),
    "baseline.knots": ("Knots of the baseline", "knots {}"),
    "scenario.visit_interval": ("Years between visits", "visits every {} years"),
    "scenario.visits": ("Times of the visits", "visits at {}"),
    "scenario.jitter": ("Largest delay of a visit, in years", "visits up to {} years late"),
    "scenario.dropout": ("Probability of dropout at a visit", "dropout {}"),
    "scenario.ill_dropout": ("Probability of dropout at a visit when ill", "dropout when ill {}"),
    "scenario.end": ("Years of follow-up", "{} years of follow-up"),
    "scenario.entry": ("Latest time of entry", "entry up to {}"),
    "scenario.effect_size": (
        "Multiple of the scenario's effects",
        "effects \N{MULTIPLICATION SIGN}{}",
    ),
    "scenario.frailty": ("Variance of the frailty", "frailty variance {}"),
    "scenario.late_effect": (
        "Multiple of the effects in the second half of follow-up",
        "late effects \N{MULTIPLICATION SIGN}{}",
    ),
    "scenario.sensitivity": ("Probability that a visit finds an illness", "sensitivity {}"),
    "scenario.clock": ("Clock of death after illness", "{} clock"),
    "target.ratio": ("True hazard ratio", "hazard ratio {}"),
    "target.covariate": ("Target's covariate", "effect of {}"),
    "target.transition": ("Target's transition", "effect on {}"),
    "covariates.count": ("Number of covariates", "{} covariates"),
    "covariates.correlation": ("Correlation of neighbouring covariates", "correlation {}"),
}
_VALUES = {
    "baseline": {"mspline": "M-spline", "weibull": "Weibull", "gompertz": "Gompertz"},
    "scenario.ill_dropout": {"null": "as when healthy"},
    "target.transition": {"death_after_illness": "death after illness"},
}


def setting_title(name: str) -> str:
    """Such as "Years between visits"."""
    return _SETTINGS[name][0] if name in _SETTINGS else _plain(name)[:1].upper() + _plain(name)[1:]


def value_words(name: str, value: str) -> str:
    """A setting's value, which is given as it is typed."""
    return ({"null": "default"} | _VALUES.get(name, {})).get(value, value)


def setting_phrase(name: str, value: str) -> str:
    """Such as "visits every 2 years"."""
    if name not in _SETTINGS or value_words(name, value) == "default":
        return f"{_plain(name)} = {value_words(name, value)}"
    phrase = _SETTINGS[name][1].format(value_words(name, value))
    return phrase.replace("every 1 years", "every year")


def _plain(name: str) -> str:
    own = re.sub(r"^(scenario|generator|method(\.[^.]+(?=\.))?)\.", "", name)
    return " ".join(re.split("[._]", own.replace("_target_", "class").replace("_source_", "code")))

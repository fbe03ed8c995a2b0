"""Who was diagnosed and who died, from the codes in a table of either layout."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from enum import IntEnum

import numpy as np
import pandas as pd

from simstudy.arrays import Bools, Floats
from simstudy.cohort.outcome import Outcome
from simstudy.cohort.table import Codes
from simstudy.cohort.values import ANSWERS, NO_ANSWER, Column, Doubt, listing, natural, quoted, see
from simstudy.errors import InputError
from simstudy.shell import quote


class State(IntEnum):
    """What a visit finds, in the order of a life."""

    healthy = 0
    alive = 1  # but not examined
    ill = 2
    dead = 3


_MSM = {"healthy": "1", "ill": "2", "dead": "3", "alive": "99"}
_EVENT = {"ill": "a diagnosis", "dead": "death"}
_OPPOSITE = {"ill": "healthy", "dead": "alive"}

# Words never decide how a column is read: they only raise a question, or suggest its answer.
_WORDS = {
    "dead": "dead died death deceased expired event uncensored deces decede decedee mort tot "
    "verstorben gestorben muerto fallecido morto deceduto overleden",
    "alive": "alive living survived survivor surviving censored censor cens cnsr surv lost "
    "vivant vivante vie censure lebend lebt zensiert vivo levend",
    "ill": "ill illness sick disease diseased diagnosed diagnosis dementia demented case event "
    "uncensored positive present relapse relapsed progression malade dement demence krank enfermo",
    "healthy": "healthy well normal control censored censor cnsr negative absent undiagnosed "
    "nondemented sain saine censure gesund zensiert sano",
}
_NEGATION = re.compile("no|non|not|none|never|without|free|sans|pas|kein|nicht")


def _sense(text: str, role: str) -> int:
    """1 if the text reads as the event of `role`, -1 as its absence, and 0 if it cannot be told."""
    if text.casefold() in ANSWERS:
        return 1 if ANSWERS[text.casefold()] else -1
    plain = unicodedata.normalize("NFKD", text.casefold()).encode("ascii", "ignore").decode()
    negated = False
    for word in re.findall("[a-z]+", re.sub(r"([a-z]+)[ _-]free", r"no \1", plain)):
        negated = negated or _NEGATION.fullmatch(word) is not None
        for sign, state in ((1, role), (-1, _OPPOSITE[role])):
            if word in _WORDS[state].split():
                return -sign if negated else sign
    return -1 if negated and not NO_ANSWER.search(text) else 0


def read_events(columns: Mapping[str, Column], codes: Codes) -> tuple[list[Floats], list[str]]:
    """The columns "ill" and "dead" as 1, 0 or NaN, and notes. An error covers both columns."""
    events, notes, questions = [], [], []
    for role, column in columns.items():
        named = getattr(codes, role), getattr(codes, _OPPOSITE[role])
        try:
            happened, more = _coded(column, role, *named) if any(named) else _plain(column, role)
        except InputError as error:
            questions.append(str(error))
        else:
            events.append(np.where(column.missing, np.nan, happened))
            notes += more
    if questions:
        raise InputError("\n".join(questions))
    return events, notes


def _plain(column: Column, role: str) -> tuple[Bools, list[str]]:
    """The events in a column of 0/1 or yes/no, and notes.

    Labels that mean the opposite are refused. A name that suggests the opposite, such as "alive",
    raises a doubt.
    """
    event = _EVENT[role]
    if np.any(np.isnan(column.answers) & ~column.missing):
        column.as_indicators(f"It holds {_tally(column, ~column.missing)}. {_offer(column, role)}")
    names = {code: column.declared.labels.get(code, "") for code in "01"}
    sense = _sense(names["1"], role) - _sense(names["0"], role)
    # Yes and no are read as words, whatever their codes.
    words = {code: text for code, text in names.items() if re.search(r"[^\W\d]", text)}
    worded = bool(words) and not ANSWERS.keys() >= {t.casefold() for t in column.texts if t}
    shown = " and ".join(f"{code} '{text}'" for code, text in words.items())
    if worded and sense < 0:
        raise InputError(
            f"Column '{column.name}' labels {shown}, though 1 is read as {event}. Set "
            f"codes.{role}=0 if the labels are right, or else codes.{role}=1 "
            f"codes.{_OPPOSITE[role]}=0."
        )
    about = f" labels {shown}, and" if worded else ":"
    no, yes = ("false", "true") if column.is_worded and not worded else "01"
    doubt = Doubt(
        f"Column '{column.name}'{about} 1 or yes would be read as {event}. If it means the "
        f"opposite, set codes.{role}={no}; codes.{role}={yes} confirms it."
    )
    is_doubted = sense == 0 if worded else _sense(column.name, role) < 0
    return column.answers == 1, [doubt.about(column.name)] if is_doubted else []


def _coded(
    column: Column, role: str, yes: tuple[str, ...] | None, no: tuple[str, ...] | None
) -> tuple[Bools, list[str]]:
    """The events by the user's codes, `yes` for the event and `no` for its absence; and notes.

    If only one of the two is given, all other values are the other.
    """
    other, present = _OPPOSITE[role], ~column.missing
    event = _named(column, role, yes) if yes else present & ~_named(column, other, no or ())
    rest = present & ~event
    if yes and no:
        column.refuse(event & column.holds(no), f"is in both codes.{role} and codes.{other}")
        column.refuse(rest & ~column.holds(no), f"is in neither codes.{role} nor codes.{other}")
        return event, []
    # The side that was not named: an unknown status, or a word for the named side, is not on it.
    implied, sign = (rest, -1) if yes else (event, 1)
    texts = set(column.texts[implied])
    words = [text for text in texts if text.casefold() not in ANSWERS]
    doubtful = [text for text in words if NO_ANSWER.search(text) or _sense(text, role) == -sign]
    side = other if yes else role
    column.refuse(
        np.isin(column.texts, doubtful),
        f"would count as {side}",
        f"It holds {_tally(column, present)}. Put each value in codes.{role} or codes.{other}, or "
        f"in 'missing_codes.{column.name}=[...]'.",
    )
    if len(texts) < 2 or all(_sense(text, role) == sign for text in texts):
        return event, []
    counted = f"Column '{column.name}': {_tally(column, implied)} would all count as {side}"
    doubt = Doubt(f"{counted}. Listing them in codes.{side} confirms it.")
    return event, [doubt.about(column.name)]


def _named(column: Column, role: str, values: tuple[str, ...]) -> Bools:
    """The rows with these values. A code that a column of several values lacks is refused."""
    rows = column.holds(values)
    if not rows.any() and column.variety > 1:
        raise InputError(
            f"codes.{role}: column '{column.name}' has no {quoted(values)}. It holds "
            f"{_tally(column, ~column.missing)}."
        )
    return rows


def _tally(column: Column, rows: Bools) -> str:
    """The values in these rows with their counts, for a message."""
    counts = Counter(zip(column.codes[rows], column.texts[rows], strict=True))
    return listing(
        f"{'' if code == text else code + ' '}'{text}' ({count} row{'s' * (count > 1)})"
        for (code, text), count in sorted(counts.items(), key=lambda item: natural(item[0][0]))
    )


def _setting(role: str, values: list[str]) -> str:
    """The setting `codes.ROLE=...` for these values, quoted for a shell."""
    items = [f'"{value}"' if re.search(r"[,'\[\]]", value) else value for value in values]
    single = items == values[:1]
    return quote(f"codes.{role}={items[0] if single else '[' + ','.join(items) + ']'}")


def _offer(column: Column, role: str) -> str:
    """Advice on the setting that would say which values mean the event."""
    levels, event = column.levels, _EVENT[role]
    if likely := [text for text in levels if _sense(text, role) > 0]:
        return f"If {quoted(likely)} means {event}, set {_setting(role, likely)}."
    if len(levels) == 2:
        low, high = (f"{_setting(role, [text])} if '{text}'" for text in levels)
        return f"Set {high} means {event}, or {low} does."
    return f"Set codes.{role} to the value, or the list of values, that means {event}."


def read_findings(columns: Mapping[str, Column], codes: Codes) -> tuple[Floats, list[str]]:
    """A `State` a row, or NaN, from the column "state" or else from "ill" and "dead"; and notes."""
    if "state" in columns:
        return _read_states(columns["state"], codes), []
    (ill, dead), notes = read_events({role: columns[role] for role in _EVENT}, codes)
    subject = pd.Series(columns["id"].identities)
    columns["ill"].refuse(
        (ill == 1) & (dead == 1) & ~subject.isin(subject[(ill == 1) & (dead == 0)]).to_numpy(),
        "has a diagnosis at the time of death",
        "Give the diagnosis a slightly earlier time.",
    )
    return np.where(dead == 1, State.dead, np.where(ill == 1, State.ill, State.healthy)), notes


def _read_states(column: Column, codes: Codes) -> Floats:
    """msm's codes stand for the states that `codes` does not name."""
    # One row of each value is enough, unless something is wrong.
    value = pd.factorize(column.identities, use_na_sentinel=False)[0]
    examples = np.empty(value.max(initial=-1) + 1, dtype=int)
    examples[value] = np.arange(len(value))
    try:
        return _states(column.take(examples), codes)[value]
    except InputError:
        return _states(column, codes)  # so that the error names and counts every row at fault


def _states(column: Column, codes: Codes) -> Floats:
    states = np.full(len(column), np.nan)
    named = {role: values for role, values in codes if values}
    for role, values in named.items():
        rows = column.holds(values)
        column.refuse(rows & ~np.isnan(states), "is in the codes of two states")
        states[rows] = State[role]
    advice = (
        f"It holds {_tally(column, ~column.missing)}. Give each state's value, or list of values, "
        "in codes.healthy, codes.ill, codes.dead and codes.alive (alive but not examined); by "
        "default they are 1, 2, 3 and 99."
    )
    if {"0", "1"} <= set(column.codes) <= {"0", "1", "2", "99", None}:
        advice += (
            " For the paper's numbering, or tmerge's, set codes.healthy=0 codes.ill=1 codes.dead=2."
        )
    for role in _MSM.keys() - named.keys():
        states[column.holds([_MSM[role]]) & np.isnan(states)] = State[role]
    column.refuse(np.isnan(states) & ~column.missing, "has no known state", advice)
    for role in (role for role in _MSM if role not in named):
        rows = states == State[role]
        wrong = [text for text in set(column.texts[rows]) if _contradicts(text, role)]
        column.refuse(rows & np.isin(column.texts, wrong), f"would count as {role}", advice)
    return states


def _contradicts(text: str, role: str) -> bool:
    """Whether a value's label reads as another state than `role`."""
    dead, ill = _sense(text, "dead"), _sense(text, "ill")
    if role == "dead":
        return dead < 0 or (dead == 0 and ill != 0)
    return (dead > 0 and ill <= 0) or ill == {"healthy": 1, "ill": -1}.get(role)


def prevalent_note(outcome: Outcome, rows: pd.Index) -> list[str]:
    """A note that counts the subjects who were ill at entry, if there are any."""
    if not (count := int(outcome.prevalent.sum())):
        return []
    who = "1 subject was" if count == 1 else f"{count} subjects were"
    return [
        f"{who} already ill at entry. Prevalent cases start in state 1, and add to 1->2 only. "
        + see(rows, outcome.prevalent)
    ]

"""What an export's name for a value says of it: voltage or current, magnitude or angle, and which phase or sequence."""

import re
from dataclasses import dataclass
from functools import partial

POSITIVE, OTHER_SEQUENCE = "positive", "other"

_KINDS = {"V": {"v", "u", "voltage", "volt", "volts"}, "I": {"i", "current", "amps"}}
_PARTS = {"mag": {"m", "mag", "magnitude", "pm", "rms"}, "ang": {"ang", "angle", "pa", "phi"}}
# Such as VPM, IPHA, VAPM or VAXPM with a terminal's letter.
# Then VM and VA, whose last letter is the part only if nothing else is.
_WHOLE = re.compile(r"([viu])(?:([abcp012])[d-z]?|l)?ph?([ma])")
_SHORT = re.compile(r"([vi])([ma])")
_PHASED = re.compile(r"([viu])(?:([abc])[ng]?|l([123])[ne]?|(p|pos|ps|\+)|(n|neg|z|ab|bc|ca))")
_SEQUENCE_DIGIT = re.compile(r"(?<![a-z\d])([viu])([012])(?=(?:[a-z]?ph?[ma])?(?![a-z\d]))")
_SEQUENCES = {POSITIVE: {"positive", "pos", "+"}, OTHER_SEQUENCE: {"negative", "neg", "zero", "neutral"}}
_PHASE_IN_WORDS = re.compile(r"\bph(?:ase)? ([abc])\b|\b([abc]) (?:ph|phase|voltage|current)\b|\bl([123])\b")
# Between two phases, or a sequence by its sign.
_NOT_OF_USE = re.compile(r"(?<![a-z\d])(ab|bc|ca|a-b|b-c|c-a|3[vi]0|u(12|23|31)(?= )|[vi]-(?![\w])|-seq)(?![a-z\d])")
_KIND_OF_LETTER = {"v": "V", "u": "V", "i": "I"}


@dataclass(frozen=True)
class PhasorName:
    kind: str  # V or I
    part: str  # mag or ang
    phase: str  # A, B, C, POSITIVE, OTHER_SEQUENCE, or empty if it does not say
    numbers: list[str]  # those that may be buses'


def read_name(name: str, description: str, part_by_unit: str | None) -> PhasorName | None:
    """None if it is no phasor's."""
    # Point ids, Connection Tester's running numbers and voltage levels are not buses.
    name = re.sub(r"^\[.*?\]|(?<=Voltage)\d+|(?<=Current)\d+|(?<=-P[MA])\d+|\d+ ?kV", " ", name)
    name, description = (re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text).lower() for text in (name, description))
    # As in UL1MAG. Micro-PMUs write L1MAG for a voltage, and C1MAG for a current.
    name = re.sub(r"(?<![a-z\d])([viu]?l|c)([123])_?(mag|ang)", partial(_spelled_out, name=name), name)
    is_of_no_use = bool(_NOT_OF_USE.search(f"{name} {description}"))
    # The 1 of V1 is a sequence, unless it is the only number that could be the bus.
    if re.search(r"\d", _SEQUENCE_DIGIT.sub("", name)) and len(set(re.findall(r"\d+", name))) > 1:
        name = _SEQUENCE_DIGIT.sub(_as_letter, name)
    description = _SEQUENCE_DIGIT.sub(_as_letter, description) if not re.search(r"[viu][012]", name) else description
    words = re.findall(r"[viu]?l[123][ne]?(?![a-z\d])|[viu]\+|[a-z]+|\+", f"{name} {description}")
    kinds, parts = ({key for key, known in table.items() if known & set(words)} for table in (_KINDS, _PARTS))
    phases = {key for key, known in _SEQUENCES.items() if known & set(words)}
    phases |= {_phase("".join(match)) for match in _PHASE_IN_WORDS.findall(" ".join(words))}
    own = re.findall("[a-z]+", re.sub(r"\(.*\)", "", name))
    if not parts and own[-1:] == ["a"] and not phases - {POSITIVE}:
        parts, own = {"ang"}, own[:-1]
    # A lone letter is a phase where it follows the kind, as in `Voltage B`. Elsewhere it may be a station's.
    after_kind = re.findall(r"\b(?:voltage|current|[vi]) ([abc])\b", " ".join(own))
    phases = {OTHER_SEQUENCE} if is_of_no_use else phases | set(map(_phase, after_kind))
    # Some relays call the whole phasor VALPM, and say after that which part of it a column has.
    says_part = bool(parts)
    for word in words:
        if whole := _WHOLE.fullmatch(word):
            kinds.add(_KIND_OF_LETTER[whole[1]])
            parts |= set() if says_part else {"mag" if whole[3] == "m" else "ang"}
            phases |= {POSITIVE if whole[2] == "p" else whole[2].upper()} if whole[2] else set()
    parts = parts or ({part_by_unit} if part_by_unit else set())
    for word in words:
        if (short := _SHORT.fullmatch(word)) and (short[2] == "m" or not parts):
            kinds.add(_KIND_OF_LETTER[short[1]])
            parts.add("mag" if short[2] == "m" else "ang")
        elif (phased := _PHASED.fullmatch(word)) and word not in ("in", "up", "un"):
            kinds.add(_KIND_OF_LETTER[phased[1]])
            phases.add(POSITIVE if phased[4] else OTHER_SEQUENCE if phased[5] else _phase(phased[2] or phased[3]))
    if len(kinds) != 1 or len(parts) != 1 or len(phases) > 1:
        return None
    numbers = [str(int(number)) for number in re.findall(r"\d+", re.sub(r"(?<![a-z])[viu]?l[123](?!\d)", "", name))]
    if len(numbers) > 1 and numbers[0] == numbers[1]:
        numbers.pop(0)  # the station's number, repeated in the phasor's label
    return PhasorName(kinds.pop(), parts.pop(), phases.pop() if phases else "", numbers)


def _spelled_out(match: re.Match[str], name: str) -> str:
    says_kind = set(re.findall("[a-z]+", name)) & (_KINDS["V"] | _KINDS["I"])
    letters = {"l": "l" if says_kind else "ul", "c": "il"}.get(match[1], match[1])
    return f"{letters}{match[2]} {match[3]}"


def _as_letter(match: re.Match[str]) -> str:
    """V1 as `vp `, and V0 or V2 as `vneg `. What follows, such as PM, becomes a word of its own."""
    return f"{match[1]}{'p' if match[2] == '1' else 'neg'} "


def _phase(mark: str) -> str:
    return "ABC"[int(mark) - 1] if mark.isdigit() else mark.upper()

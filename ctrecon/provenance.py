"""How a series was made, as facts, and the text in which every format stores them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

Facts = Mapping[str, str]

SIMULATED, MEASURED, IMAGES = "simulated scan", "measured scan", "images"
EXPECTED_ERROR, PLAIN_SPREAD = "expected error", "plain spread"
SCAN_FACTS = {"geometry", "views", "arc_deg", "detectors", "rows", "pitch", "photons", "ideal"}
SCAN_FACTS |= {"source_distance_mm", "detector_distance_mm"}
# A calibration's facts end in where they came from.
CALIBRATED = re.compile(r" \((file|user|data)\)$")


@dataclass(frozen=True)
class Provenance:
    """It has no `version` unless ctrecon made the series. A deviation map says its `map_kind`."""

    version: str = ""
    source: str = ""
    scan: Facts = field(default_factory=dict)
    calibration: Facts = field(default_factory=dict)
    method: Facts = field(default_factory=dict)
    map_kind: str = ""
    warnings: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        """The method, and the views or the task."""
        views = f"{self.scan['views']} views" if "views" in self.scan else ""
        return " ".join(filter(None, [self.method.get("method"), self.method.get("task") or views]))

    @property
    def description(self) -> str:
        """For a viewer's list of series, which may show only its start."""
        mark = "SIMULATED " * (self.source == SIMULATED)
        return mark + f"{self.map_kind} of " * bool(self.map_kind) + self.label

    @property
    def derivation(self) -> str:
        """One line, with what matters most first, since DICOM cuts it at 1024 bytes."""
        facts = {"source": self.source, **self.scan, **self.method, **self.calibration}
        parts = [f"{name} {value}" for name, value in facts.items() if value]
        made = [f"ctrecon {self.version}", *parts, *filter(None, [self.map_kind])]
        return "; ".join(made) if self.version else ""

    @property
    def record(self) -> str:
        return "\n".join([self.derivation, *self.warnings])

    @staticmethod
    def of_record(text: str) -> "Provenance":
        """From a `record` of any release. Another program's text says nothing."""
        derivation, *warnings = filter(None, text.splitlines()) if text.strip() else [""]
        if not derivation.startswith("ctrecon "):
            return Provenance()
        parts = derivation.split("; ")
        map_kind = parts.pop() if parts[-1] in (EXPECTED_ERROR, PLAIN_SPREAD) else ""
        facts = dict(part.partition(" ")[::2] for part in parts)
        version, source = facts.pop("ctrecon"), facts.pop("source", "")
        scan = {name: value for name, value in facts.items() if name in SCAN_FACTS}
        calibration = {name: value for name, value in facts.items() if CALIBRATED.search(value)}
        method = {name: value for name, value in facts.items() if name not in scan | calibration}
        return Provenance(version, source, scan, calibration, method, map_kind, tuple(warnings))

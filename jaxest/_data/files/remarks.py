"""What there is to tell about a file that was read."""

import os
import warnings


class Disagreement(RuntimeWarning):
    """Files hold different values of one column at one time."""


class Remarks:
    """Notes. Those that may mean that the result is not the table wanted are also warnings."""

    def __init__(self, path: str = "") -> None:
        self._prefix = f"{os.path.basename(path)}: " if path else ""
        self.notes: list[str] = []
        self.cautions: list[RuntimeWarning] = []

    def note(self, text: str) -> None:
        self.notes.append(self._prefix + (text[:1].lower() + text[1:] if self._prefix else text))

    def warn(self, text: str, kind: type[RuntimeWarning] = RuntimeWarning) -> None:
        self.note(text)
        self.cautions.append(kind(self.notes[-1]))

    def soften(self, caution: RuntimeWarning, old: str, new: str) -> None:
        """Keep only the note of a warning, in other words."""
        self.cautions.remove(caution)
        self.notes[self.notes.index(str(caution))] = str(caution).replace(old, new)

    def extend(self, other: "Remarks") -> None:
        self.notes += other.notes
        self.cautions += other.cautions

    def issue(self, stacklevel: int) -> None:
        for caution in self.cautions:
            warnings.warn(caution, stacklevel=stacklevel + 1)

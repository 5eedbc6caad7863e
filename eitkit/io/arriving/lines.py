"""Cut the lines of a growing text file into whole frames.

The usual reader does all the reading. It is first tried on the numbers of lines that a frame may
have. Later lines are read behind those first ones, so that it sees the same header and layout.
"""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import product
from operator import eq
from typing import NamedTuple

from eitkit.io import logs
from eitkit.io.arriving.parts import Parts
from eitkit.io.layouts import IN_COLUMNS, SMALLEST_FRAME, FrameCriterion
from eitkit.io.measurement import Measurement

_NUMBER = re.compile(
    r"\d+(?:\.\d*)?(?:[ed][-+]?\d+)?|\b(?:nan|na|n/a|null|none)\b", flags=re.IGNORECASE
)
_COMMENT = ("#", "%", "//")
_MOST_TRIED = 8192  # lines that are looked at to find the layout
_SURE = 4  # frames that show their size; half of one frame may fit another protocol
_WIDEST_ROW = 13  # of a table with one reading in each row


class NotInLinesError(Exception):
    """The frames are columns, so further lines are no further frames."""


class _Shape(NamedTuple):
    """How many numbers a line has, and the letters between them."""

    n_numbers: int
    letters: str

    @classmethod
    def of(cls, line: str) -> "_Shape":
        if line.lstrip("\"' ").startswith(_COMMENT):
            return cls(0, "")
        rest, count = _NUMBER.subn("", line)
        return cls(count, "".join(filter(str.isalpha, rest)))

    def suits(self, line: str) -> bool:
        """Return whether a line holds data like this, even damaged ones, and is no remark."""
        other = _Shape.of(line)
        many = self.n_numbers > 4 and 4 * other.n_numbers >= self.n_numbers + 8
        return other.n_numbers > 0 and (other.letters == self.letters or many)


class Cutter:
    """Turn the lines that come into frames.

    Attributes:
        lines: Those that have not yet been given as frames.
        count: How many frames have been given.
    """

    def __init__(self, parts: Parts) -> None:
        self._parts, self.count = parts, 0
        self.lines: list[str] = []
        self._opening: list[str] = []  # the header and the first frames
        self._n_opening = 0
        self._shape = _Shape(0, "")
        self._length = 0  # of a frame, in lines; 0 where an index tells where it starts
        self._tried: set[tuple[int, ...]] = set()

    def frames(self, lines: list[str], finished: bool) -> Iterator[Measurement]:
        """Take further lines, and yield the frames that are now whole."""
        self.lines += [line for line in lines if not self._length or self._shape.suits(line)]
        if not self._opening and (first := self._opened(finished)) is not None:
            self._parts.accept(first)
            self.count = self._n_opening = first.n_frames
            yield first
        if self._opening:
            for part in self._by_length(finished) if self._length else self._by_index(finished):
                self.count += part.n_frames
                yield part

    def _opened(self, finished: bool) -> Measurement | None:
        """Return the first frames if they are there, and learn from them how to find others."""
        if scans := logs.scans_in(self.lines[:_MOST_TRIED]):
            return self._first_scan(scans[:3], finished)
        header, data = self._header_and_data()
        # The second try is for a damaged first frame.
        for skipped, length, count in product((0, 1), self._likely_lengths(data), (_SURE, 1)):
            start, stop = length * count * skipped, length * count * (skipped + 1)
            if stop > len(data) or (trial := (len(header), start, stop, count)) in self._tried:
                continue
            self._tried.add(trial)
            if (found := self._parts.read_lines(lines := [*header, *data[start:stop]])) is None:
                continue
            if found.n_frames > 1 and any(IN_COLUMNS in note for note in found.notes):
                raise NotInLinesError
            if found.n_frames == count and self._is_whole(found, count == _SURE):
                if skipped and count > 1:  # some of the frames before these may be sound
                    self._parts.n_readings = found.readings.shape[-1]
                    self._tried = {trial}
                    return self._opened(finished)
                self._parts.left_out += ["The first frame is damaged."] * skipped
                self._opening, self.lines, self._length = lines, data[stop:], length
                return found
        if finished and (found := self._parts.read_lines([*header, *data])) is not None:
            self._opening, self.lines, self._length = self.lines, [], len(data)
            return found
        return None

    def _first_scan(self, scans: list[list[int]], finished: bool) -> Measurement | None:
        """Return the first frame of a log with indices, whose first scan may lack its start."""
        for scan in scans[:2]:
            if len(scan) == max(map(len, scans[:2])):
                found = self._parts.read_lines(lines := [self.lines[j] for j in scan])
                if found is not None and self._is_whole(found, finished or len(scans) > 2):
                    self._opening, self.lines = lines, self.lines[scan[-1] + 1 :]
                    return found
        return None

    def _is_whole(self, found: Measurement, is_sure: bool) -> bool:
        """Return whether these are whole frames: if not `is_sure`, by their known size."""
        count = found.readings.shape[-1]
        if found.protocol is None and count != self._parts.n_stated:
            return False
        return is_sure or count == self._parts.n_readings

    def _likely_lengths(self, data: list[str]) -> list[int]:
        """Return the numbers of lines that a frame may have."""
        if not data:
            return []
        counts = [self._parts.n_readings or self._parts.n_stated, *FrameCriterion().counts[::-1]]
        width = self._shape.n_numbers
        # A line may begin with a counter, and a reading may be two numbers.
        ways = product((1, 2), counts, (width, width - 1 or 1))
        lengths = [1] * (width >= SMALLEST_FRAME)
        lengths += [parts * count // own for parts, count, own in ways if not parts * count % own]
        if width < _WIDEST_ROW:  # A, B, M and N come again
            cells = [_NUMBER.findall(line) for line in data[:_MOST_TRIED]]
            lengths += [k for k, own in enumerate(cells) if k and sum(map(eq, own, cells[0])) > 3]
        return list(dict.fromkeys([*lengths, counts[0]]))

    def _header_and_data(self) -> tuple[list[str], list[str]]:
        """Return the lines above the data, and the data. Most numbers are in lines of one shape."""
        shapes = [_Shape.of(line) for line in self.lines[:_MOST_TRIED]]
        totals: Counter[_Shape] = Counter()
        for line, shape in zip(self.lines, shapes, strict=False):
            totals[shape] += shape.n_numbers * (not _only_counts(line)) * (1 + (not shape.letters))
        if not totals.total():
            return [], []
        self._shape = usual = totals.most_common(1)[0][0]
        first = next(
            k
            for k, shape in enumerate(shapes)
            if shape == usual and not _only_counts(self.lines[k])
        )
        # Above it, a line of the same kind is a frame that the start of the log has cut.
        header = [
            ""
            if shape.n_numbers and shape.letters in usual.letters and not _only_counts(line)
            else line
            for line, shape in zip(self.lines[:first], shapes, strict=False)
        ]
        return header, [line for line in self.lines[first:] if usual.suits(line)]

    def _by_length(self, finished: bool) -> Iterator[Measurement]:
        length = self._length
        count = len(self.lines) // length
        while count:
            if (found := self._later(self.lines[: count * length], count)) is not None:
                del self.lines[: count * length]
                yield found
                count = len(self.lines) // length
            elif count > 1:  # the frames before a damaged one are sound
                count //= 2
            elif length == 1 or finished or len(self.lines) >= 2 * length:
                self._leave_out_a_frame()
                count = len(self.lines) // length
            else:
                return

    def _leave_out_a_frame(self) -> None:
        """Go on with the next frame that can be read. The bad one may have lost some lines."""
        length, problem = self._length, re.sub(r"[Ll]ine \d+", "A line", self._parts.problem)
        shifts = (k for k in range(length, 0, -1) if self._later(self.lines[k : k + length], 1))
        del self.lines[: next(shifts, length)]
        self._parts.left_out.append(f"The frame after {self.count} others: {problem}")

    def _by_index(self, finished: bool) -> Iterator[Measurement]:
        scans = logs.scans_in(self.lines)
        if scans and not finished and len(scans[-1]) < len(self._opening):
            del scans[-1]
        if scans:
            end = scans[-1][-1] + 1
            found, self.lines = self._later(self.lines[:end]), self.lines[end:]
            if (lost := len(scans) - (0 if found is None else found.n_frames)) > 0:
                self._parts.left_out.append(
                    f"{lost} scans after {self.count} frames are cut short."
                )
            yield from [] if found is None else [found]

    def _later(self, lines: list[str], count: int | None = None) -> Measurement | None:
        """Return the frames in lines that follow the first ones, if there are so many."""
        found = self._parts.read_lines([*self._opening, *lines])
        if found is None:
            return None
        if (new := found.n_frames - self._n_opening) <= 0 or count not in (None, new):
            self._parts.problem = "It is cut short."
            return None
        return found.part(slice(self._n_opening, None))


def _only_counts(line: str) -> bool:
    """Return whether a line numbers the columns, as a data frame's header does."""
    numbers = _NUMBER.findall(line)
    return len(numbers) > 8 and any(
        numbers == [str(k + first) for k in range(len(numbers))] for first in (0, 1)
    )

"""Write a study as one HTML page, a JSON file and a table of steps."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from eit_meshes import Mesh
from eitkit.common.arrays import Array
from eitkit.io import files
from eitkit.lungs import figures, pages, study_figures, tables
from eitkit.lungs.arrays import IMAGES, write_known
from eitkit.lungs.study import Study

_DPI = 120
# The table's rows: the words, the key in a step's summary, and the number's form.
_ROWS = [
    ("Start, s", "start", "{:.1f}"),
    ("End, s", "end", "{:.1f}"),
    ("PEEP, cmH₂O", "peep", "{:g}"),
    ("Driving pressure", "driving_pressure", "{:g}"),
    ("Breaths per minute", "breaths_per_minute", "{:.1f}"),
    ("Tidal change", "tidal_change", "{:.4f}"),
    ("End-expiratory level", "end_expiratory_level", "{:+.4f}"),
    ("Its change", "end_expiratory_change", "{:+.4f}"),
    ("Compliance", "compliance", "{:.5f}"),
    ("Collapse", "collapse", "{:.0%}"),
    ("Overdistension", "overdistension", "{:.0%}"),
    ("Left share", "left_share", "{:.0%}"),
    ("Front share", "front_share", "{:.0%}"),
    ("Inhomogeneity", "global_inhomogeneity", "{:.2f}"),
    ("Silent, front", "silent_spaces", "{0[front]:.0%}"),
    ("Silent, back", "silent_spaces", "{0[back]:.0%}"),
    ("Pendelluft", "pendelluft", "{:.0%}"),
    ("Expiration τ, s", "time_constant", "{:.2f}"),
]


def write_study(
    study: Study,
    stem: files.PathLike,
    *,
    mesh: Mesh | None = None,
    notes: Sequence[str] = (),
    arrays: bool = False,
) -> list[Path]:
    """Write <stem>.html, <stem>.json and <stem>.csv, and return their paths.

    Args:
        mesh, notes: As for `write_report`.
        arrays: Also write <stem>.npz, with each kind of image stacked over the steps.
    """
    summary = study.summary()
    contents = {
        ".html": _page(study, summary["steps"], mesh, notes),
        ".json": pages.as_json(summary | {"notes": list(notes)}),
        ".csv": tables.of_summaries(summary["steps"]),
    }
    paths = pages.write({Path(f"{stem}{ending}"): text for ending, text in contents.items()})
    if arrays:
        stacks = {k: [getattr(s.analysis, f"{k}_image") for s in study.steps] for k in IMAGES}
        stacks["compliance"] = [step.compliance_image for step in study.steps]
        blank = np.full(study.lung_region.shape, np.nan)
        values = {
            f"{k}_image": [blank if v is None else v for v in own] for k, own in stacks.items()
        }
        paths.append(Path(f"{stem}.npz"))
        write_known(paths[-1], {"lung_region": study.lung_region, **values})
    return paths


def _page(study: Study, rows: list[dict[str, Any]], mesh: Mesh | None, notes: Sequence[str]) -> str:
    steps = study.steps
    findings = [("", finding) for finding in study.findings]
    findings += [(f"{step.name}, ", f) for step in steps for f in step.analysis.findings]
    overview = [pages.tile(partial(study_figures.levels, steps=steps), "The level of each step")]
    if study_figures.is_trial(steps):
        draw = partial(study_figures.trial_curves, steps=steps, crossing=study.crossing_peep)
        overview.append(pages.tile(draw, "Collapse and overdistension against PEEP"))
    course = ""
    if len(study.recordings) < len(steps):
        course = pages.curves(partial(_course, study), 1, 2.8, "The recording, with its steps")
    return pages.page(
        "study.html",
        "Lung study",
        notes,
        extent=f"{len(steps)} steps, with one reference and one lung region",
        findings=pages.on_findings(findings),
        names=pages.listed("ol", [step.name for step in steps]),
        course=course,
        overview="".join(overview),
        table="\n".join(_table(rows)),
        images="\n".join(_images(study, mesh)),
    )


def _course(study: Study, axes: Any) -> None:
    figures.global_curve(ax := axes[0], study.recordings[0])
    for number, step in enumerate(study.steps, 1):
        first, last = step.analysis.times[[0, -1]]
        ax.axvspan(first, last, color="0.9", zorder=0)
        place = {"ha": "center", "va": "top", "transform": ax.get_xaxis_transform()}
        ax.text((first + last) / 2, 0.98, str(number), fontsize="small", **place)


def _table(rows: list[dict[str, Any]]) -> Iterator[str]:
    numbers = "".join(f'<th scope="col">{k}</th>' for k in range(1, len(rows) + 1))
    yield f"<tr><th>Step</th>{numbers}</tr>"
    for name, key, form in _ROWS:
        if any(row[key] is not None for row in rows):
            cells = ("-" if row[key] is None else form.format(row[key]) for row in rows)
            yield f'<tr><th scope="row">{name}</th><td>{"</td><td>".join(cells)}</td></tr>'


def _images(study: Study, mesh: Mesh | None) -> Iterator[str]:
    """Yield a section for each kind of image, with one for each step."""
    steps = study.steps
    kinds: dict[str, list[Array | None]] = {
        "Tidal image": [step.analysis.tidal_image for step in steps],
        "Regional compliance": [step.compliance_image for step in steps],
        "Change of the tidal image": [None, *study.changes("tidal_image")[1:]],
        "Change of the end-expiratory level": [None, *study.changes("end_expiratory_image")[1:]],
    }
    for title, images in kinds.items():
        limit, tiles = study_figures.largest(images), []
        unit = "change per cmH₂O" if "compliance" in title else figures.LABEL
        for number, (step, image) in enumerate(zip(steps, images, strict=True), 1):
            if image is not None:
                name = study_figures.label(number, step)
                draw = partial(
                    figures.change_image,
                    values=image,
                    mesh=mesh,
                    limit=limit,
                    title=name,
                    label=unit,
                )
                tiles.append(pages.tile(draw, f"{title}, {name}", _DPI))
        if tiles:
            yield f'<section><h2>{title}</h2><div class="tiles">{"".join(tiles)}</div></section>'

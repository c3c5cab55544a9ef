"""What "expected" gives: incident F1 on the labelled suites, if an operator marks each false page so.

    python -m tests.benchmarks.expected [SUITE...]

Each file is run once with the default preset, and its incidents are replayed in order. A page that finds no
labelled event becomes a lesson from its last row on. A later incident is judged at its final size. F1 is
pooled within a suite, as in `oddflow benchmark`.
"""

import sys
from collections import Counter, defaultdict

import attrs
import numpy as np

from oddflow._core.contract.messages import Journal
from oddflow._evaluation.measures import count_incidents
from oddflow._evaluation.study import Case, Study, separate_cases, unless_refused
from oddflow._input.frames import as_inputs
from oddflow._input.manifests.loading import load_manifest
from oddflow_plugins.sinks.report import Report
from oddflow_plugins.sinks.report.lessons import Lessons, moves_of
from tests.benchmarks.measure import data_folder

_COUNTS = ("incidents", "incidents_right", "incident_events")


def taught(incidents, basis):
    lessons, marked, replayed = Lessons(Report().expected_margin), [], []
    for incident in sorted(incidents, key=lambda each: each.first_row):
        for earlier in [each for each in marked if each.last_row < incident.first_row]:
            lessons.add(earlier.id, moves_of(earlier))
            marked.remove(earlier)
        replayed.append(attrs.evolve(incident, muted=incident.muted or bool(lessons.covering(incident))))
        alone = count_incidents(basis.truth, replayed[-1:], basis.first_row)
        if alone["incidents"] and not alone["incidents_right"]:
            marked.append(incident)
    return replayed


def f1(counts):
    return 2 * counts["incidents_right"] / (counts["incidents"] + counts["incident_events"])


def main(*suites):
    manifest, totals = load_manifest(None), defaultdict(lambda: (Counter(), Counter()))
    like = Case(as_inputs(data_folder() / "labelled" / "index.csv"), None, None, None, 0, 0, None)
    for case in separate_cases(like, suites):
        study = Study(case, manifest, manifest.settings.warmup, Journal())
        incidents = unless_refused(next(study.attempts([manifest]))).incidents
        for total, given in zip(totals[case.suite], (incidents, taught(incidents, study.basis)), strict=True):
            counts = count_incidents(study.basis.truth, given, study.basis.first_row)
            total.update({name: counts[name] for name in _COUNTS})
    print("| Suite | F1 | F1 when taught | False pages | Events found |\n|---|---|---|---|---|")
    for suite, pair in totals.items():
        false = " to ".join(str(each["incidents"] - each["incidents_right"]) for each in pair)
        found = " to ".join(str(each["incidents_right"]) for each in pair)
        print(f"| {suite} | {f1(pair[0]):.2f} | {f1(pair[1]):.2f} | {false} | {found} |")
    before, after = np.mean([[f1(each) for each in pair] for pair in totals.values()], axis=0)
    print(f"| Mean | {before:.3f} | {after:.3f} | | |")


if __name__ == "__main__":
    main(*sys.argv[1:])

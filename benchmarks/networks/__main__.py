"""Held-out loss of untuned `auto_adamw` beside its peers, and its ablation."""

from benchmarks.networks import ablation, report
from benchmarks.options import parse_folders

data, out = parse_folders(__doc__)
for part in (
    report.against_peers,
    report.open_ended,
    report.settings,
    ablation.report,
    report.wall_times,
):
    print(part(data, out), flush=True)

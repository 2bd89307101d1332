"""Held-out loss of untuned `auto_adamw` beside its peers, its ablation, and its cost."""

from benchmarks.networks import cost, report
from benchmarks.options import parse_folders

data, out = parse_folders(__doc__)
for part in (
    report.against_peers,
    report.larger,
    report.ablation,
    report.time_to_adams_loss,
):
    print(part(data, out), flush=True)
print(cost.report(data))

"""The cost of `auto_adamw` at GPT-2's size, on one device and on eight, and a real run."""

import subprocess
import sys

from benchmarks.options import parse_folders
from benchmarks.real_size import cost, fine_tuning

data, out = parse_folders(__doc__)
print(cost.report(), cost.many_leaves(), sep="\n", flush=True)
# In a process of its own, since the number of devices is fixed at the start.
subprocess.run([sys.executable, "-m", "benchmarks.real_size.sharding"], check=True)
print(fine_tuning.report(data, out))

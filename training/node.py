"""torchrun for one node of a Slurm job, using only what every supported torch has."""

import os
import signal
import sys

from torch.distributed.elastic.multiprocessing import SignalException
from torch.distributed.run import main

STOPPED = 75

# torchrun would die of Slurm's warning and orphan the ranks. SIGTERM it passes on to them.
signal.signal(signal.SIGUSR1, lambda *_: signal.raise_signal(signal.SIGTERM))
# The seconds that they then have to save. Older torch ignores this, and allows 30.
os.environ.setdefault("TORCH_ELASTIC_SHUTDOWN_TIMEOUT", "240")
try:
    main([f"--node-rank={os.environ['SLURM_NODEID']}", *sys.argv[1:]])
except SignalException:
    sys.exit(STOPPED)

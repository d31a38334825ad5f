"""A plugin that lists each step with its rows, and signals its own process after FAULT_AFTER."""

import os
import signal
import sys

from jaxsz.training.feed import Feed

_batches, _taken = Feed.batches, 0


def batches(self, edges, width):
    global _taken
    for index, batch in enumerate(_batches(self, edges, width)):
        for step in range(*edges[index : index + 2]):
            if _taken == int(os.environ.get("FAULT_AFTER", -1)):
                os.kill(os.getpid(), signal.Signals[os.environ["FAULT"]])
            _taken += 1
            print("step", step, "rows", len(self.load(step)["mask"]), file=sys.stderr, flush=True)
        yield batch


Feed.batches = batches

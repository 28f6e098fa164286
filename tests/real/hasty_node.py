"""`tdfs-node` with other waits, so that a test can see a day's forgetting: `hasty_node.py TIMING_JSON OPTIONS...`."""

import json
import sys
from functools import partial

from tdfs import node
from tdfs.limits import Timing

if __name__ == "__main__":
    node.Host = partial(node.Host, timing=Timing(**json.loads(sys.argv.pop(1))))
    node.main()

"""`tdfs-node` with other limits, so that a test need not wait for them: `altered_node.py LIMITS_JSON OPTIONS...`."""

import json
import os
import sys
from pathlib import Path

from tdfs import limits, node
from tdfs.client.session import Session

if __name__ == "__main__":
    for name, value in json.loads(sys.argv.pop(1)).items():
        assert hasattr(limits, name), name
        setattr(limits, name, value)
    # For `Gateway.hurried`: a call to the cluster gets the `--timeout` only while that file exists.
    hurry, patience = Path(os.environ["HURRY"]), float(os.environ["PATIENCE"])
    Session.timeout = property(
        lambda self: self.given_timeout if hurry.exists() else patience,
        lambda self, timeout: setattr(self, "given_timeout", timeout),
    )
    node.main()

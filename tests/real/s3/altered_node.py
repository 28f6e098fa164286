"""`tdfs-node` with other limits, so that a test need not wait for them: `altered_node.py LIMITS_JSON OPTIONS...`."""

import json
import sys

from tdfs import limits, node

if __name__ == "__main__":
    for name, value in json.loads(sys.argv.pop(1)).items():
        assert hasattr(limits, name), name
        setattr(limits, name, value)
    node.main()

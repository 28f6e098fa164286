"""tdfs beside etcd and ZooKeeper, three nodes each on loopback, and further reports on tdfs alone."""

import os
import signal
import sys
from importlib import import_module

from benchmarks.options import parse
from benchmarks.results import Results, save
from benchmarks.systems.base import Failed

# Each is a module of `benchmarks.parts`, whose `run` prints its report and returns its figures.
PARTS = {
    "peers": "every row against every peer that is installed, beside the targets",
    "release": "today's code against the first release",
    "transfer": "a 1 GiB upload and download against the disk's synced rate",
    "s3": "the S3 gateway against Garage, and its memory with an object of 5 GiB",
    "tls": "the cost of TLS",
    "startup": "the time that `tdfs get` takes",
    "aio": "tdfs.aio against the trio client",
    "endurance": "ten minutes of writes",
    "files": "10,000 files against 1,000,000",
    "entries": "a log of 1,000 entries against one of 1,000,000",
    "listings": "listings, listeners and backups after 20,000 deletes, and beside a large directory",
    "bulk": "fsspec's calls on 300 small files, against `upload`",
    "copy": "a copy of 1 GiB within a group and between groups, against an upload",
    "mount": "a mount against the command line, and beside `rclone mount` if that is installed",
    "migration": "the migration of a store of the first release that has 1,000,000 files",
    "slow": "eight clients on the same files against one, with 1 ms to 1 s added to each sync",
    "atomic": "transactions of 1,000 and 10,000 files, killed owners, and an overload",
    "limits": "each limit of docs/guarantees.md, at or just below its value",
    "coordinators": "messages and syncs with 3, 9, 27 and 81 simulated coordinators",
}


def main() -> None:
    options = parse(__doc__, PARTS)
    os.environ.pop("TDFS_TLS", None)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Either way, the servers and their data go.
    try:
        figures = import_module(f"benchmarks.parts.{options.part}").run(options)
    except Failed as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(130)
    if options.json:
        save(options.json, figures)
    if isinstance(figures, Results) and figures.failures:
        sys.exit(1)


if __name__ == "__main__":
    main()

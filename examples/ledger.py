"""A ledger that survives retries: however often an order is sent, and by whichever process, it is entered once.

python examples/ledger.py order-17 250
"""

import json
import sys

import tdfs


def enter(fs: tdfs.sync.Client, ledger: str, order: str, cents: int) -> tdfs.Receipt:
    line = json.dumps({"order": order, "cents": cents}) + "\n"
    while True:
        try:
            return fs.append(ledger, line, create=True, key=order)
        except (tdfs.Unavailable, tdfs.OutcomeUnknown) as error:
            # With a key, it does not matter whether that attempt got through.
            print(f"trying again: {error}", file=sys.stderr)


def main(order: str, cents: str, ledger: str = "ledger.jsonl") -> None:
    with tdfs.sync.connect() as fs:
        try:
            receipt = enter(fs, ledger, order, int(cents))
        except tdfs.KeyReused:
            sys.exit(f"{order} is in the ledger with another amount")
        total = sum(json.loads(line)["cents"] for line in fs.get(ledger).splitlines())
    print(f"{order} is at byte {receipt.offset}, and the total is {total}")


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4):
        sys.exit("usage: ledger.py ORDER CENTS [LEDGER]")
    main(*sys.argv[1:])

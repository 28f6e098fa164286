"""Multi-Paxos for one log of opaque values: pure rules, with no I/O and no clock.

One rule is added to the paper's. A slot is proposed, and accepted, only by those who know that the
slot before it is chosen. So a log has no holes, and an acceptor holds at most one unlearned value.
"""

from tdfs.paxos.acceptor import Acceptor
from tdfs.paxos.messages import (
    START,
    Accept,
    Accepted,
    Ballot,
    Chosen,
    Inherited,
    Learned,
    Prepare,
    Promise,
    Proposal,
    Rejected,
)
from tdfs.paxos.proposer import Proposer, majority

__all__ = [
    "START",
    "Accept",
    "Accepted",
    "Acceptor",
    "Ballot",
    "Chosen",
    "Inherited",
    "Learned",
    "Prepare",
    "Promise",
    "Proposal",
    "Proposer",
    "Rejected",
    "majority",
]

"""Running seeds against one planted bug."""

from tests.proof.checkers import Violation
from tests.sim.invariants import Broken
from tests.sim.planted.bugs import BUGS
from tests.sim.planted.mutation import planted
from tests.sim.simulation import simulate


def hunt(name: str, most: int) -> tuple[str, int, str | None]:
    """Return the bug, the seeds that were tried, and what a check said. A mere crash of the edited code is raised."""
    with planted(BUGS[name]):
        for seed in range(most):
            try:
                simulate(seed)
            except (Violation, Broken) as error:
                return name, seed + 1, str(error)
    return name, most, None

"""Running seeds against one planted bug."""

import traceback
from random import Random

from tests.proof.checkers import Violation
from tests.sim.invariants import Broken
from tests.sim.planted.bugs import BUGS, may_show
from tests.sim.planted.mutation import planted
from tests.sim.scenario import draw
from tests.sim.simulation import simulate


def hunt(name: str, most: int) -> tuple[str, int, str | None]:
    """Return the bug, how far the seeds went, and what a check said. A mere crash of the edited code is raised."""
    with planted(BUGS[name]):
        for seed in range(most):
            try:
                if may_show(name, draw(Random(seed))):
                    simulate(seed)
            except (Violation, Broken) as error:
                return name, seed + 1, str(error)
            except Exception:
                raise RuntimeError(f"{name}: seed {seed} crashed\n{traceback.format_exc()}") from None
    return name, most, None

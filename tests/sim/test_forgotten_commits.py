"""A reader that meets a vote, and looks at the other file only after the commit has been forgotten there.

Few seeds bring this about, so the planted bugs that it shows are tried here too.
"""

from unittest.mock import patch

import pytest

from tdfs.cluster.config import Settings
from tdfs.runtime.events import Event
from tdfs.twopc import Resolver
from tests.sim import engine
from tests.sim.planted.bugs import BUGS
from tests.sim.planted.mutation import planted
from tests.sim.stage import PATIENCE, play, until


def read_slowly_after_a_commit(optimistic):
    seen, real_read_phase = [], Resolver._read_phase

    async def story(stage):
        def forgotten():
            states = [node.parts.replicas[name].state for node in stage.group for name in "ab"]
            return not any(state.lock or state.commits for state in states)

        async def read_phase(resolver, *arguments):
            if engine.CURRENT.get() is process:
                await until(forgotten)
            return await real_read_phase(resolver, *arguments)

        process = engine.Process("u2")
        async with stage.client() as owner, stage.client(PATIENCE, process) as reader:
            for name in "ab":
                await reader.create(name, "old")
            async with owner.transaction("a", "b", optimistic=optimistic) as tx:
                for name in "ab":
                    await tx.put(name, "new")
            engine.CURRENT.set(process)
            with patch.object(Resolver, "_read_phase", read_phase):
                seen.append(await reader.get("a"))
            assert stage.counts[Event.VOTED_FILE_READ] and forgotten()

    play(story, Settings())
    return seen[0]


@pytest.mark.parametrize(
    ("optimistic", "bug"),
    [(False, "answering a read from a verdict"), (True, "a forgotten commit that is taken for a missing vote")],
)
def test_a_forgotten_commit_is_not_hidden_from_a_slow_reader(optimistic, bug):
    assert read_slowly_after_a_commit(optimistic) == b"new"
    with planted(BUGS[bug]):
        assert read_slowly_after_a_commit(optimistic) == b"old"

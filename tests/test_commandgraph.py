"""The command graph orders what depends, overlaps what does not, retries and cancels."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tdfs.commandgraph import CommandGraph, Order, Tree


def graph_of(*commands, cancels=True):
    """A command is a job, a string of one-letter files, and perhaps an order."""
    graph = CommandGraph(cancels=cancels)
    for job, files, *order in commands:
        graph.add(job, tuple(files), *order)
    return graph


def jobs(commands):
    return [command.job for command in commands]


def take_all(graph):
    return list(iter(graph.take, None))


def drain(graph, failing=()):
    """Return the waves of jobs that ran together, and the cause of each cancelled one."""
    waves, cancelled = [], {}
    while wave := take_all(graph):
        waves.append(jobs(wave))
        for command in wave:
            if cause := graph.doomed_by(command):
                cancelled[command.job] = cause
            (graph.fail if cause or command.job in failing else graph.finish)(command)
    return waves, cancelled


def test_commands_on_unrelated_files_overlap():
    graph = graph_of(("a1", "a"), ("b1", "b"), ("a2", "a"), ("both", "ab"), ("c1", "c"))
    assert drain(graph)[0] == [["a1", "b1", "c1"], ["a2"], ["both"]]


@pytest.mark.parametrize("order", [Order.AFTER_ALL, Order.NEEDS_ALL])
def test_a_barrier_runs_alone(order):
    graph = graph_of(("a1", "a"), ("help", ""), ("barrier", "", order), ("b1", "b"), ("ping", ""))
    assert drain(graph)[0] == [["a1", "help"], ["barrier"], ["b1", "ping"]]


def test_a_retried_command_keeps_its_place():
    graph = graph_of(("first", "a"), ("second", "a"))
    graph.retry(graph.take())
    assert drain(graph) == ([["first"], ["second"]], {})


def test_a_failure_cancels_all_that_depends_on_it_and_is_named_as_the_cause():
    graph = graph_of(("bad", "a"), ("b1", "b"), ("both", "ab"), ("b2", "b"), ("c1", "c"))
    assert drain(graph, ["bad"])[1] == {"both": "bad", "b2": "bad"}


def test_a_failure_cancels_what_is_added_after_it_has_ended():
    graph = graph_of(("bad", "a"))
    drain(graph, ["bad"])
    graph.add("later", ("a",))
    assert drain(graph)[1] == {"later": "bad"}


def test_only_a_barrier_that_needs_all_is_cancelled_by_any_failure():
    graph = graph_of(("bad", ""), ("ls", "", Order.AFTER_ALL), ("txstart", "", Order.NEEDS_ALL))
    assert drain(graph, ["bad"])[1] == {"txstart": "bad"}


def test_independent_calls_are_ordered_but_do_not_cancel_each_other():
    graph = graph_of(("bad", "a"), ("next", "a"), cancels=False)
    assert drain(graph, ["bad"]) == ([["bad"], ["next"]], {})


@pytest.mark.parametrize("odd", [("read", "a"), ("write", "ab"), ("write", "a", Order.AFTER_ALL)])
def test_a_batch_ends_before_the_first_command_that_cannot_share_it(odd):
    graph = graph_of(("write 1", "a"), ("write 2", "a"), odd, ("write 3", "a"))
    assert jobs(graph.extend(graph.take(), lambda job: job.startswith("write"))) == ["write 1", "write 2"]


def test_the_rest_of_a_batch_can_be_retried():
    graph = graph_of(("1", "a"), ("2", "a"), ("3", "a"))
    first, second, third = graph.extend(graph.take(), lambda job: True)
    graph.finish(first)
    graph.retry(second)
    graph.retry(third)
    assert drain(graph)[0] == [["2"], ["3"]]


def test_a_long_chain_is_cancelled_without_recursion():
    graph = graph_of(*((f"job {n}", "a") for n in range(5000)))
    assert len(drain(graph, ["job 0"])[1]) == 4999


def test_a_failed_tree_cancels_the_files_under_it_and_no_others():
    graph = graph_of(("bad", [Tree("d/")], Order.AFTER_ALL), ("in", ["d/e/f"]), ("beside", ["d"]), ("like", ["dd/f"]))
    assert drain(graph, ["bad"])[1] == {"in": "bad"}


@pytest.mark.parametrize("failed", ["d/e/f", Tree("d/e/"), Tree("d/"), Tree("d"), Tree("")], ids=repr)
def test_a_tree_is_cancelled_by_a_failure_at_anything_that_it_overlaps(failed):
    graph = graph_of(("bad", [failed], Order.AFTER_ALL), ("tree", [Tree("d/")], Order.AFTER_ALL))
    assert drain(graph, ["bad"])[1] == {"tree": "bad"}


@pytest.mark.parametrize("failed", [["d"], ["dd/f"], [Tree("e/")], [("local", "d/f")], []], ids=repr)
def test_a_tree_runs_after_a_failure_elsewhere(failed):
    graph = graph_of(("bad", failed, Order.AFTER_ALL), ("tree", [Tree("d/")], Order.AFTER_ALL))
    assert drain(graph, ["bad"]) == ([["bad"], ["tree"]], {})


def test_a_cancelled_tree_passes_the_cause_on_to_all_of_its_files():
    graph = graph_of(("bad", ["d/a"]), ("tree", [Tree("d/")], Order.AFTER_ALL), ("sibling", ["d/b"]))
    assert drain(graph, ["bad"])[1] == {"tree": "bad", "sibling": "bad"}


NAMES = ["a", "b", "c", "a/a", "a/b", "a/b/c", "ab"]


def expanded(files):
    return {name for name in NAMES for it in files if (name.startswith(it) if isinstance(it, Tree) else name == it)}


class Script:
    """Runs commands, which are numbered from 0, in a random schedule, and holds the graph to the definitions."""

    def __init__(self, commands, cancels, random):
        self.commands, self.cancels, self.random = commands, cancels, random
        self.graph = CommandGraph(cancels=cancels)
        self.added = 0
        self.batches = []
        self.ended, self.failed = set(), set()

    def shares_a_file(self, earlier, job):
        return bool(expanded(self.commands[earlier][0]) & expanded(self.commands[job][0]))

    def waits_for(self, job):
        def barrier(job):
            return self.commands[job][1] is not Order.FILES

        earlier = set(range(job)) - self.ended
        return {other for other in earlier if barrier(job) or barrier(other) or self.shares_a_file(other, job)}

    def failed_before(self, job):
        needs_all = self.commands[job][1] is Order.NEEDS_ALL
        return {other for other in self.failed if self.cancels and (needs_all or self.shares_a_file(other, job))}

    def add(self):
        job, self.added = self.added, self.added + 1
        if self.random.random() < 0.5:
            command = self.graph.start(job, *self.commands[job])
            assert (command is None) == bool(self.waits_for(job) or self.failed_before(job))
            if command:
                self.batches.append([command])
                return
        self.graph.add(job, *self.commands[job])

    def start_ready(self):
        for first in take_all(self.graph):
            batch = self.graph.extend(first, lambda job: self.random.random() < 0.7)
            for position, command in enumerate(batch):
                assert self.waits_for(command.job) == set(jobs(batch[:position]))
                assert (self.graph.doomed_by(command) is not None) == bool(self.failed_before(command.job))
            self.batches.append(batch)
        running = [job for batch in self.batches for job in jobs(batch)]
        assert len(running) == len(set(running) - self.ended), "a command runs twice"
        for job in set(range(self.added)) - self.ended - set(running):
            assert self.waits_for(job), "a command that could run does not"
        assert len(self.graph) == self.added - len(self.ended)

    def end_a_batch(self):
        retrying = False
        for command in self.batches.pop(self.random.randrange(len(self.batches))):
            retrying = retrying or self.random.random() < 0.2
            if retrying:
                self.graph.retry(command)
                continue
            self.ended.add(command.job)
            if self.failed_before(command.job) or self.random.random() < 0.1:
                self.failed.add(command.job)
                self.graph.fail(command)
            else:
                self.graph.finish(command)


files = st.sampled_from(["a", "a", "a", "b", "b", "c", "ab", "ab", "ba", "bc", "aa", ""]).map(tuple)
orders = st.sampled_from([Order.FILES] * 10 + list(Order))
plain_commands = st.tuples(files, orders)
trees = st.sampled_from(["", "a", "a/", "a/b", "a/b/", "b"]).map(Tree)
names = st.sampled_from(NAMES)
tree_commands = st.tuples(st.tuples(names), orders) | st.tuples(
    st.tuples(trees) | st.tuples(names, trees), st.just(Order.AFTER_ALL)
)


@pytest.mark.parametrize("cancels", [True, False])
@pytest.mark.parametrize("command", [plain_commands, tree_commands], ids=["files", "trees"])
@given(data=st.data(), random=st.randoms(use_true_random=True))
def test_a_command_runs_as_soon_as_all_that_it_depends_on_have_ended_and_no_sooner(cancels, command, data, random):
    commands = data.draw(st.lists(command, min_size=4, max_size=25))
    script = Script(commands, cancels, random)
    while len(script.ended) < len(commands):
        if script.added < len(commands) and (not script.batches or random.random() < 0.7):
            script.add()
        else:
            script.end_a_batch()
        script.start_ready()

"""The client role, and the Python API on top of it.

`api.py`, `files.py` and `stage.py` hold the public classes. Their methods check arguments and pass the work to an
`Executor`, which either commits each operation alone or gathers the operations in a transaction.

    A write:        Files.append -> Executor.write -> AutocommitExecutor.apply -> Scheduler.run -> WriteJob.run
                    -> Writer.send, in `quorum/`
    A read:         Files.get -> Executor.get -> AutocommitExecutor.latest -> Scheduler.run -> ReadJob.run
                    -> read_committed -> Reader.latest, in `quorum/`
    A transaction:  TransactionExecutor.begin -> Owner.lock, which sends each file a `TXStart`
                    TransactionExecutor.apply -> Participant.add, which buffers the write
                    TransactionExecutor.end -> Owner.commit, which sends each file its vote, a `TryTXCommit`
"""

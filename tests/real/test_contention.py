"""Many clients on one file."""

from tests.real import clients
from tests.real.harness import eventually

CLIENTS, RECORDS = 8, 100


def test_each_record_of_eight_appenders_is_there_once_at_the_offset_they_were_told(cluster, name, spawn):
    cluster.tdfs("create", name).ok()
    appenders = [spawn(*clients.command(clients.append, cluster, name, who, RECORDS)) for who in range(CLIENTS)]
    eventually(lambda: all(appender.out for appender in appenders))
    for appender in appenders:
        appender.stdin.close()

    told = []
    for appender in appenders:
        appender.finish().ok()
        own = [(offset, record.encode()) for record, offset in clients.said(appender)[1:]]
        assert len(own) == RECORDS and own == sorted(own)
        told += own
    data = cluster.tdfs("get", name).ok()
    assert data == b"".join(record for _, record in sorted(told))
    assert all(data.startswith(record, offset) for offset, record in told)

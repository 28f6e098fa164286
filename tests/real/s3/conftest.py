import os
from contextlib import ExitStack, closing

import pytest

from tests.real.harness import reserve_ports
from tests.real.s3.gateways import Gateway, new_key


@pytest.fixture(scope="package", autouse=True)
def _no_aws_account(tmp_path_factory):
    """No client finds the user's account, or looks for a metadata service."""
    nothing = str(tmp_path_factory.mktemp("aws") / "missing")
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_CONFIG_FILE", nothing)
        patch.setenv("AWS_SHARED_CREDENTIALS_FILE", nothing)
        yield


@pytest.fixture(scope="session")
def _shared_gateways(_shared_cluster):
    key = new_key(_shared_cluster)
    with reserve_ports() as ports, ExitStack() as stack:
        yield [stack.enter_context(closing(Gateway(_shared_cluster, port, key))) for port in ports[:2]]


@pytest.fixture
def gateways(cluster, _shared_gateways):
    """Two gateways in front of the shared cluster, for the tests that do them no harm."""
    yield _shared_gateways
    for gateway in _shared_gateways:
        assert "Traceback" not in gateway.process.err, gateway.process.err


@pytest.fixture
def gateway(gateways):
    return gateways[0]


@pytest.fixture
def s3(gateway):
    with closing(gateway.client()) as client:
        yield client


@pytest.fixture
def bucket(s3, name):
    s3.create_bucket(Bucket=name)
    return name


@pytest.fixture
def new_gateway():
    """Makes gateways of the test's own. It takes a cluster, a key, and options for `tdfs-node`."""
    with reserve_ports() as ports, ExitStack() as stack:
        free = iter(ports)
        yield lambda cluster, *rest, **how: stack.enter_context(closing(Gateway(cluster, next(free), *rest, **how)))

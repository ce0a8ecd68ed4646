import shutil

import pytest

from rdsim_kernels.cuda import driver, nvrtc
from tests.cuda.stand_in import StandIn


@pytest.fixture(scope="session")
def stand_in(tmp_path_factory):
    """The launcher keeps its addresses, so there is one for the whole process."""
    if not shutil.which("g++"):
        pytest.skip("g++ is not installed")
    return StandIn(tmp_path_factory.mktemp("emulators"))


@pytest.fixture
def emulated(stand_in, monkeypatch, request):
    """The CPU passes for a card, whose kernels run under the address sanitiser or the one that is given."""
    monkeypatch.setattr(driver, "_driver", lambda: stand_in)
    monkeypatch.setattr(driver, "architecture", lambda device: getattr(request, "param", "address"))
    monkeypatch.setattr(nvrtc, "compile_source", stand_in.compile_source)
    monkeypatch.setattr("rdsim._solve.operator.build.is_gpu", lambda device: device is not None)
    stand_in.complaints.clear()
    yield stand_in
    stand_in.stop_emulators()
    assert not stand_in.current, "a context was left current"
    assert not stand_in.complaints

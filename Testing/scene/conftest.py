import pytest

from support.scenes import LEFT, METHODS, RADIUS, RIGHT, Stage, ball, phantom, prepare
from support.threads import earlier_threads  # noqa: F401


@pytest.fixture(params=METHODS)
def method(request):
    return request.param


@pytest.fixture
def engine(pytestconfig):
    """One back end under test. Sessions treat them all alike, so most tests need no more."""
    return pytestconfig.getoption("--backends").split(",")[0]


@pytest.fixture
def stages():
    """Makes stages, and closes them after the test."""
    made = []

    def make(*arguments):
        made.append(Stage(*arguments))
        return made[-1]

    yield make
    for stage in made:
        stage.close()


@pytest.fixture
def stage(stages):
    """Two bright balls, and no segments."""
    return stages(phantom(ball(LEFT, RADIUS), ball(RIGHT, RADIUS)))


@pytest.fixture
def session(stage, method, engine):
    """A started session of each method, for the left ball."""
    session = prepare(stage, method, engine)
    session.start()
    return session

import pytest
from pymc.exceptions import ImputationWarning


def pytest_configure(config):
    category = f"{ImputationWarning.__module__}.ImputationWarning"
    config.addinivalue_line("filterwarnings", f"ignore::{category}")


@pytest.fixture
def warnings_logged(caplog):
    """Return a function that lists the warnings which this package has logged so far."""

    def logged():
        messages = (record.getMessage() for record in caplog.records if record.levelno >= 30)
        return [text for text in messages if "PseudoMarginalMH" in text or "step." in text]

    return logged

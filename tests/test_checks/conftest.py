import pytest


def pytest_collection_modifyitems(items):
    """No warning is ignored in this folder."""
    for item in items:
        if item.path.parent.name == "test_checks":
            item.add_marker(pytest.mark.filterwarnings("error::miwols.MIWOLSWarning"))

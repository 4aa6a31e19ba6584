import pytest


@pytest.fixture
def save(tmp_path):
    """Put text or bytes in a file whose name says nothing of its format."""

    def save(content):
        path = tmp_path / "input.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save
